//! `rnnd.pairs`, `rnnd.duplicates` and `rnnd.knn_graph`: the *joins*, which compare vectors with each other and need no
//! index.
//!
//! Each converts its arguments, runs the join of *the library* (the `rnnd` crate) on a worker thread that Ctrl-C can
//! cancel, and returns NumPy arrays.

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
use crate::counts::{count, optional_count};
use crate::error::{Raised, Result, invalid};
use crate::watching::{Watch, watched};

type Object<'a, 'py> = &'a Bound<'py, PyAny>;

/// The arguments that every join has, converted so that the worker thread can use them without the GIL.
struct Join {
    /// The argument `vectors`.
    own: Array,
    other: Option<Array>,
    metric: Metric,
    /// The recall to reach, which is 1 for an exact join. `None` leaves the library's default.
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
        let mut own = Array::for_metric(metric, vectors, None)?;
        if exact && recall.is_some_and(|recall| recall != 1.0) {
            return Err(invalid("give either exact or a recall"));
        }
        // Under L2, if the rows of `vectors` lie so far from the origin that rounding to `f32` blurs near ones, both
        // sets are converted with the mean of those rows subtracted. A common shift changes no Euclidean distance.
        let origin = own.lost_offset().filter(|_| metric == Metric::L2);
        let moved = |rows| match origin.as_deref() {
            Some(origin) => Array::converted(rows, Some(ElementType::F32), None, Some(origin)),
            None => Array::for_metric(metric, rows, None),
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

    /// Returns the rows of `vectors` and of `other`, for `pairs` and `duplicates`. A single vector is refused.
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

/// Packs a join's return value: the `arrays`, followed by the measured `recall` if there is one. Several values make a
/// tuple, and a single value is returned by itself.
fn result<'py>(
    py: Python<'py>,
    mut arrays: Vec<Bound<'py, PyAny>>,
    recall: Option<MeasuredRecall>,
) -> Result<Bound<'py, PyAny>> {
    arrays.extend(recall.map(|measured| pyo3::types::PyFloat::new(py, measured.recall).into_any()));
    Ok(if arrays.len() == 1 { arrays.remove(0) } else { PyTuple::new(py, arrays)?.into_any() })
}

/// Finds the pairs of vectors whose distance is at most `radius`.
///
/// By default the search is approximate. It checks a sample of rows by brute force, and works harder until that sample
/// shows the requested recall. The result is the same on any number of threads.
///
/// Args:
///     vectors: A matrix with a vector in each row, in any form that `rnnd.build` takes except a path.
///     radius: The greatest distance of a pair. Under "l2" it is a squared distance.
///     metric: "l2", "cosine", or for bits "hamming" or "jaccard". "euclidean" is another name for "l2", and is squared
///         too.
///     other: A second matrix. With it, each pair has one row of `vectors` and one row of `other`.
///     recall: The fraction of the true pairs to find: above 0, and at most 1. The default is 0.99.
///     exact: Whether to find every pair, at a cost that grows with the square of the number of rows.
///     return_recall: Whether to append to the result the recall that the sample showed.
///     seed: The seed of the random choices.
///     threads: The number of threads. The default is `rnnd.get_threads()`.
///     progress: True for a progress bar, or a function that is called with the fraction done.
///
/// Returns:
///     `(left, right, distances)`: three arrays with an entry for each pair, sorted by `left` and then by `right`.
///     `left` and `right` are row numbers, with `left < right`. With `other`, `left` is a row of `vectors` and `right`
///     a row of `other`. Under "l2" the distances are squared.
///
/// Raises:
///     ValueError: If the vectors are not a matrix of finite numbers (or of bits), the two sets differ in dimension,
///         the radius is negative or not finite, the metric is "ip" or unknown, or `recall` is out of range or is below
///         1 together with `exact`.
///     MemoryError: If the pairs would not fit in memory. A group of n near rows makes about n²/2 pairs;
///         `rnnd.duplicates` does not list them.
///
/// Example:
/// ```python
/// left, right, distances = rnnd.pairs([[0], [5], [1], [9]], radius=1)  # [0], [2], [1.0]
/// ```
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
    /// The memory to allow for each pair: 12 bytes as the library reports it, 20 in the three result arrays, which
    /// exist at the same time, and a margin for the rows and the join itself.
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

/// Decides which vectors to keep so that no two kept ones are within `radius` of each other.
///
/// Rows are taken in order, or from the highest `priority` down. A row is kept unless a row that was kept before it is
/// within the radius. So every dropped row is near a kept one (or near a row of `other`), and a chain of small steps
/// does not collapse into one group. The cost grows with the number of rows, and not with the number of near pairs. By
/// default the search is approximate, and a near pair that it misses can leave both rows kept.
///
/// Args:
///     priority: A number, string or date for each row. A row with a higher priority is taken first, and so is kept in
///         preference to a near row with a lower one. Rows with equal priorities are taken in order.
///     other: A second matrix, such as a test set. The rows within the radius of any of its rows are dropped first.
///
/// The other arguments are as in `pairs`, so under "l2" the radius is a squared distance. A lower `recall` can leave
/// duplicates in, but never drops a row that has no near row.
///
/// Returns:
///     An array with an entry for each row: the number of the kept row that it duplicates, or its own number if it is
///         kept. A row that is dropped for being near row `j` of `other` gets `~j`, which is `-j - 1`. With
///         `return_recall`, the result is `(array, recall)`.
///
/// Raises:
///     ValueError: If the priorities are not one for each row, cannot be ordered or have a missing value, or for the
///         causes that `pairs` lists.
///
/// Example:
/// ```python
/// vectors = np.array([[0.0], [1.0], [2.0]])
/// stands_for = rnnd.duplicates(vectors, radius=1)  # [0, 0, 2]
/// unique = vectors[stands_for == np.arange(len(vectors))]
/// ```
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

/// Finds the `k` nearest rows to every row of `vectors`, in the form that UMAP's `precomputed_knn` takes.
///
/// For `UMAP.transform` to work on new rows too, use `rnnd.umap.precomputed_knn`.
///
/// Args:
///     k: The number of neighbours, counting the row itself. It is from 1 to the number of rows.
///     metric: "euclidean", "cosine", or for bits "hamming" or "jaccard". Unlike elsewhere in rnnd, Euclidean distances
///         are not squared here, even under the name "l2".
///     recall: The fraction of the true neighbours to find. The default is 0.95.
///
/// The other arguments are as in `pairs`.
///
/// Returns:
///     `(indices, distances)`: int32 row numbers and float32 distances, each of the shape `(len(vectors), k)`. Each row
///     lists itself first, and then the others from near to far. `return_recall` appends the measured recall.
///
/// Raises:
///     ValueError: If `k` or `recall` is out of range, `recall` is below 1 together with `exact`, the metric is "ip" or
///         unknown, or the vectors are not rows of finite numbers (or of bits).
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
        // The library leaves each row itself out, and refuses a request for 0 neighbours.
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
