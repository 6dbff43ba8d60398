//! `rnnd.pairs`, `rnnd.duplicates` and `rnnd.knn_graph`.

#![expect(clippy::too_many_arguments, reason = "they are Python's keyword arguments")]

use std::ops::ControlFlow;

use numpy::PyArray1;
use numpy::prelude::*;
use pyo3::exceptions::PyMemoryError;
use pyo3::prelude::*;
use pyo3::types::PyTuple;
use rnnd::{Builder, ElementType, Error, Index, MeasuredRecall, Metric, Pair, Rows, Verdict};
use rnnd_support::{collect, reserve};

use crate::arrays::{Array, shaped};
use crate::calling::{call, helper};
use crate::error::{Raised, Result, count, invalid, optional_count};
use crate::watching::{Watch, watched};

type Object<'a, 'py> = &'a Bound<'py, PyAny>;

/// The arguments that every join has, out of Python's hands.
struct Join {
    own: Array,
    other: Option<Array>,
    metric: Metric,
    recall: Option<f64>,
    seed: u64,
    threads: Option<usize>,
}

impl Join {
    fn new(
        (vectors, other): (Object<'_, '_>, Option<Object<'_, '_>>),
        metric: &str,
        (recall, exact): (Option<f64>, bool),
        seed: u64,
        threads: Option<i64>,
    ) -> Result<Self> {
        let metric = metric.parse::<Metric>()?;
        let mut own = Array::under(metric, vectors, None)?;
        if exact && recall.is_some_and(|recall| recall != 1.0) {
            return Err(invalid("give either exact or a recall"));
        }
        // Moving both sets by one origin changes no Euclidean distance, and keeps `f32` from blurring near rows.
        let origin = own.lost_offset().filter(|_| metric == Metric::L2);
        let moved = |rows| match origin.as_deref() {
            Some(origin) => Array::converted(rows, Some(ElementType::F32), None, Some(origin)),
            None => Array::under(metric, rows, None),
        };
        if origin.is_some() {
            own = moved(vectors)?;
        }
        let other = other.map(moved).transpose()?;
        std::iter::once(&own).chain(&other).try_for_each(|set| set.warn_of_offset(vectors.py()))?;
        Ok(Self {
            own,
            other,
            metric,
            recall: recall.or(exact.then_some(1.0)),
            seed,
            threads: optional_count("threads", threads)?,
        })
    }

    /// The two sets of a join within a radius.
    fn sets(&self) -> Result<(Rows<'_>, Option<Rows<'_>>)> {
        if std::iter::once(&self.own).chain(&self.other).any(|set| set.is_single) {
            return Err(invalid("the vectors need two axes: a row for each, and a column for each value"));
        }
        Ok((self.own.rows()?, self.other.as_ref().map(Array::rows).transpose()?))
    }

    fn builder<'a>(&self, watch: &'a Watch) -> Builder<'a> {
        let builder =
            self.threads.into_iter().fold(Index::builder().metric(self.metric).seed(self.seed), Builder::threads);
        watch.builder(self.recall.into_iter().fold(builder, Builder::recall))
    }
}

/// The `arrays` as a tuple, or the only one by itself. If there is a `recall`, it comes last in a tuple.
fn result<'py>(
    py: Python<'py>,
    mut arrays: Vec<Bound<'py, PyAny>>,
    recall: Option<MeasuredRecall>,
) -> Result<Bound<'py, PyAny>> {
    arrays.extend(recall.map(|measured| pyo3::types::PyFloat::new(py, measured.recall).into_any()));
    Ok(if arrays.len() == 1 { arrays.remove(0) } else { PyTuple::new(py, arrays)?.into_any() })
}

/// All pairs of rows whose distance is at most `radius`, as `(left, right, distances)`, in order of `left` and then of
/// `right`. Those are row numbers, and `left` is the lower. With `other`, the pairs are of a row of `vectors` on the left
/// and a row of `other` on the right.
///
/// `metric` is "l2" or "cosine", or for bits "hamming" or "jaccard". Under "l2", also if it is called "euclidean", the radius and the distances are squared,
/// as an index's are.
///
/// A sample of rows is checked by brute force, and the work goes on until that shows the `recall`, which is 0.99 by
/// default. `return_recall` adds what it showed to the result. `exact` misses nothing. The result is the same on any
/// number of `threads`. `progress` is True for a bar, or a function of the share done.
///
/// A group of n near rows makes n²/2 pairs. If the pairs would not fit in memory, this raises MemoryError.
#[pyfunction]
#[pyo3(signature = (vectors, radius, metric="l2", *, other=None, recall=None, exact=false, return_recall=false, seed=0, threads=None, progress=None))]
pub fn pairs<'py>(
    vectors: Object<'_, 'py>,
    radius: f32,
    metric: &str,
    other: Option<Object<'_, 'py>>,
    recall: Option<f64>,
    exact: bool,
    return_recall: bool,
    seed: u64,
    threads: Option<i64>,
    progress: Option<Object<'_, 'py>>,
) -> Result<Bound<'py, PyAny>> {
    /// A pair is held as it was found and in the three arrays at once, and the rows and the join need room too.
    const BYTES_PER_PAIR: u64 = 48;
    let (py, join) = (vectors.py(), Join::new((vectors, other), metric, (recall, exact), seed, threads)?);
    let most_pairs: Option<u64> = call(&helper(py, "rnnd._memory", "items_that_fit")?, (BYTES_PER_PAIR,))?.extract()?;
    let (own, other) = join.sets()?;
    let find = |watch: &Watch| {
        let (builder, mut found, mut room) = (join.builder(watch), Vec::<Pair>::new(), Ok(()));
        let builder = most_pairs.into_iter().fold(builder, Builder::most_pairs);
        let outcome = builder.pairs(&own, other.as_ref(), radius, |pairs| {
            room = reserve(&mut found, pairs.len()).map(|()| found.extend(pairs));
            if room.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        let recall = room.map_err(Error::from).and(outcome)?;
        found.sort_unstable_by_key(|pair| u64::from(pair.left) << 32 | u64::from(pair.right));
        let column = |row_of: fn(&Pair) -> u32| collect(found.iter().map(|pair| i64::from(row_of(pair))));
        Ok((
            column(|pair| pair.left)?,
            column(|pair| pair.right)?,
            collect(found.iter().map(|pair| pair.distance))?,
            recall,
        ))
    };
    let (left, right, distances, recall) = watched(py, progress, |watch| {
        find(watch).map_err(|error| match error {
            Error::OutOfMemory { .. } => Raised(PyMemoryError::new_err(
                "the pairs do not fit in memory; choose a smaller radius, or use rnnd.duplicates, which does not list them",
            )),
            error => error.into(),
        })
    })?;
    let shape = [left.len()];
    let arrays = vec![shaped(py, left, &shape)?, shaped(py, right, &shape)?, shaped(py, distances, &shape)?];
    result(py, arrays, return_recall.then_some(recall))
}

/// For each row, the number of the kept row that stands for it, which for a kept row is its own. So
/// `vectors[result == np.arange(len(vectors))]` has no duplicates.
///
/// A row is kept unless a kept row that goes before it is within `radius`. Rows go in order, or from the highest
/// `priority` down; that has a number, text or date for each row. A chain of small steps is thus not one group. The
/// cost grows with the rows, and not with their pairs.
///
/// With `other`, such as a test set, the rows within the radius of any of its rows are dropped first. Each of those gets
/// the negative number `~row`, where `row` is such a row of `other`.
///
/// The other arguments are those of `pairs`, so under "l2" the radius is squared. A lower recall only leaves more
/// duplicates in.
#[pyfunction]
#[pyo3(signature = (vectors, radius, metric="l2", *, priority=None, other=None, recall=None, exact=false, return_recall=false, seed=0, threads=None, progress=None))]
pub fn duplicates<'py>(
    vectors: Object<'_, 'py>,
    radius: f32,
    metric: &str,
    priority: Option<Object<'_, 'py>>,
    other: Option<Object<'_, 'py>>,
    recall: Option<f64>,
    exact: bool,
    return_recall: bool,
    seed: u64,
    threads: Option<i64>,
    progress: Option<Object<'_, 'py>>,
) -> Result<Bound<'py, PyAny>> {
    let (py, join) = (vectors.py(), Join::new((vectors, other), metric, (recall, exact), seed, threads)?);
    let (own, other) = join.sets()?;
    let ranks =
        priority.map(|priority| call(&helper(py, "rnnd._arrays", "as_ranks")?, (priority, own.len()))).transpose()?;
    let ranks = ranks
        .map_or(Ok(Vec::new()), |ranks| ranks.cast::<PyArray1<f64>>().map_err(invalid)?.to_vec().map_err(invalid))?;
    let duplicates = watched(py, progress, |watch| {
        Ok(join.builder(watch).priority(&ranks).duplicates(&own, other.as_ref(), radius)?)
    })?;
    let stands_for = (0..).zip(duplicates.iter()).map(|(row, verdict)| match verdict {
        Verdict::DuplicateOf(kept) => i64::from(kept),
        Verdict::NearOther(near) => !i64::from(near),
        _ => row,
    });
    result(
        py,
        vec![shaped(py, collect(stands_for)?, &[own.len()])?],
        return_recall.then(|| duplicates.measured_recall()),
    )
}

/// Each row's `k` nearest rows, itself first, as `(indices, distances)`: what UMAP's `precomputed_knn` takes. For
/// `UMAP.transform` to work too, use `rnnd.umap.precomputed_knn`.
///
/// `metric` is "euclidean", "cosine", "hamming" or "jaccard". Unlike an index's, these Euclidean distances are not squared, also if the metric
/// is called "l2". The `recall` is 0.95 by default, and the other arguments are those of `pairs`.
#[pyfunction]
#[pyo3(signature = (vectors, k=15, metric="euclidean", *, recall=None, exact=false, return_recall=false, seed=0, threads=None, progress=None))]
pub fn knn_graph<'py>(
    vectors: Object<'_, 'py>,
    k: i64,
    metric: &str,
    recall: Option<f64>,
    exact: bool,
    return_recall: bool,
    seed: u64,
    threads: Option<i64>,
    progress: Option<Object<'_, 'py>>,
) -> Result<Bound<'py, PyAny>> {
    let (py, join) = (vectors.py(), Join::new((vectors, None), metric, (recall, exact), seed, threads)?);
    let (k, len) = (count("k", k)?, join.own.rows()?.len());
    if join.metric == Metric::InnerProduct {
        return Err(invalid("under inner product a row is not its own nearest; choose euclidean or cosine"));
    }
    if !(1..=len).contains(&k) {
        return Err(invalid(format!("k counts the row itself, so it must be from 1 to the {len} rows, but is {k}")));
    }
    let (indices, distances, recall) = watched(py, progress, |watch| {
        let others = join.builder(watch).knn_graph(join.own.rows()?, (k - 1).max(1))?;
        let length = |distance: f32| if join.metric == Metric::L2 { distance.sqrt() } else { distance.max(0.0) };
        let (mut indices, mut distances) = (Vec::new(), Vec::new());
        reserve(&mut indices, len.saturating_mul(k))?;
        reserve(&mut distances, len.saturating_mul(k))?;
        for (row, hits) in (0..).zip(others.iter()) {
            indices.extend(std::iter::once(row).chain(hits[..k - 1].iter().map(|hit| hit.id as i32)));
            distances.extend(std::iter::once(0.0).chain(hits[..k - 1].iter().map(|hit| length(hit.distance))));
        }
        Ok((indices, distances, others.measured_recall()))
    })?;
    result(
        py,
        vec![shaped(py, indices, &[len, k])?, shaped(py, distances, &[len, k])?],
        recall.filter(|_| return_recall),
    )
}
