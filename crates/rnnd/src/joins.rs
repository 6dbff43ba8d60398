//! The *joins*, which compare a set of rows with itself or with another set and return no index: near pairs, duplicates
//! and the k-nearest-neighbour graph. The methods here convert rows and settings, and `rnnd-build` does the work.

use std::ops::ControlFlow;

use rayon::prelude::*;
use rnnd_graph::{Graph, Matrix, Scope, Scratch};
use rnnd_support::{collect, random};

use crate::control::{Monitor, Recipe};
use crate::store::Table;
use crate::{Answers, Builder, Duplicates, Effort, Hit, MeasuredRecall, Pair, Result, Rows};

/// The settings that only joins have.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct JoinSettings<'a> {
    recall: Option<f64>,
    priority: &'a [f64],
    most_pairs: Option<u64>,
}

/// The joins compare a set of rows with itself or with another set. They use the builder's metric, seed, threads,
/// `progress` and `cancel`, and give the same result on any number of threads. `pairs` and `duplicates` also keep to a
/// memory limit.
impl<'a> Builder<'a> {
    /// Sets the share of the true pairs, duplicates or neighbours that a join must find: over 0, and at most 1. The
    /// default is 0.99 for [`pairs`](Self::pairs) and [`duplicates`](Self::duplicates), and 0.95 for
    /// [`knn_graph`](Self::knn_graph).
    ///
    /// A join checks a sample of rows by brute force, and works harder until the sample shows this recall. A recall of
    /// 1 makes the join exact, at a cost that grows with the square of the number of rows.
    pub fn recall(mut self, recall: f64) -> Self {
        self.join.recall = Some(recall);
        self
    }

    /// Gives each row a priority. Of two near rows, [`duplicates`](Self::duplicates) prefers to keep the one with the
    /// higher priority. If the priorities are equal, or none are given, it prefers the earlier row.
    pub fn priority(mut self, priority: &'a [f64]) -> Self {
        self.join.priority = priority;
        self
    }

    /// Makes [`pairs`](Self::pairs) fail with [`Error::OutOfMemory`](crate::Error::OutOfMemory) as soon as it finds
    /// more than `count` pairs, or its sample predicts more than twice that many. That protects a caller who collects
    /// all the pairs in memory.
    pub fn most_pairs(mut self, count: u64) -> Self {
        self.join.most_pairs = Some(count);
        self
    }

    /// Finds the pairs of `rows` whose distance is at most `radius`, which is a squared distance under L2. If `other`
    /// is given, each pair instead has one row from `rows` and one from `other`. Returns the recall that was measured
    /// on a sample.
    ///
    /// Each pair that is found is given to `receive` once, as the positions of its two rows. The pairs come in batches,
    /// one batch at a time and from any thread, so they need not all fit in memory. They are not sorted, but their
    /// order is the same in every run.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    /// use rnnd::{Index, Rows};
    ///
    /// let mut found = Vec::new();
    /// Index::builder().pairs(&Rows::new(&[0.0, 5.0, 1.0, 9.0], 1)?, None, 1.0, |pairs| {
    ///     found.extend(pairs.iter().map(|pair| (pair.left, pair.right)));
    ///     ControlFlow::Continue(())
    /// })?;
    /// assert_eq!(found, [(0, 2)]);
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails under inner product, for a radius that is negative or not finite, for a recall that is out of range, for
    /// rows that cannot be measured (as when one holds NaN or infinity, or its norm is over `limits::MAX_LENGTH`), and
    /// for two sets of different dimensions. It also fails if it exceeds [`most_pairs`](Self::most_pairs) or a memory
    /// limit. If `receive` breaks off or `cancel` returns true, the error is
    /// [`Error::Cancelled`](crate::Error::Cancelled).
    pub fn pairs(
        &self,
        rows: &Rows<'_>,
        other: Option<&Rows<'_>>,
        radius: f32,
        receive: impl FnMut(&[Pair]) -> ControlFlow<()> + Send,
    ) -> Result<MeasuredRecall> {
        self.control.run(|monitor| {
            let builder = self.join_builder(monitor, rows, other);
            self.with_matrices(rows, other, |rows, other| Ok(builder.pairs(&rows, other.as_ref(), radius, receive)?))
        })
    }

    /// Decides which of `rows` to keep, so that no two kept rows are within `radius` of each other. Every dropped row
    /// is within `radius` of a kept row that ranks before it by [`priority`](Self::priority), or of a row of `other`.
    /// The radius is inclusive, and is a squared distance under L2. If `other` is given, the rows within the radius of
    /// any row of `other` are dropped first.
    ///
    /// The cost grows with the number of rows, not with the number of near pairs. The join is approximate: a missed
    /// pair can leave a duplicate in, but a row is never dropped without a row within the radius to stand for it.
    ///
    /// ```
    /// use rnnd::Verdict::{DuplicateOf, Kept};
    /// use rnnd::{Index, Rows};
    ///
    /// let duplicates = Index::builder().duplicates(&Rows::new(&[0.0, 1.0, 2.0], 1)?, None, 1.0)?;
    /// assert!(duplicates.iter().eq([Kept, DuplicateOf(0), Kept]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails as [`pairs`](Self::pairs) does, except that `most_pairs` does not apply. It also fails if a priority is
    /// NaN, or if priorities are given but not one for each row.
    pub fn duplicates(&self, rows: &Rows<'_>, other: Option<&Rows<'_>>, radius: f32) -> Result<Duplicates> {
        self.control.run(|monitor| {
            let builder = self.join_builder(monitor, rows, other);
            self.with_matrices(rows, other, |rows, other| Ok(builder.duplicates(&rows, other.as_ref(), radius)?))
        })
    }

    /// Builds the k-nearest-neighbour graph that UMAP and clustering use. For each row in order, the answers hold the
    /// `k` nearest other rows, or all the others if there are fewer. A hit's id is the one [given](Rows::ids) to its
    /// row, or else the row's position in `rows`. [`Answers::measured_recall`] gives the recall that was measured on a
    /// sample.
    ///
    /// ```
    /// # use rnnd::{Index, Rows};
    /// let graph = Index::builder().knn_graph(Rows::new(&[0.0, 1.0, 5.0, 7.0], 1)?, 1)?;
    /// assert!(graph.iter().map(|hits| hits[0].id).eq([1, 0, 3, 2]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if `k` is 0 or at least [`MAX_K`](crate::limits::MAX_K), for a recall that is out of range, for repeated
    /// keys, and for rows that cannot be measured, as when one holds NaN. It also fails if it is cancelled or memory
    /// runs out.
    pub fn knn_graph(&self, rows: Rows<'_>, k: usize) -> Result<Answers> {
        let mut rows = rows.for_metric(self.metric)?;
        self.control.run(|monitor| {
            let ids = Table::checked_ids(&mut rows)?;
            let graph = self.join_builder(monitor, &rows, None).keys(&ids).knn_graph(&rows.matrix(), k)?;
            let mut answers = Answers::with_capacity(rows.len(), graph.iter().map(<[_]>::len).sum())?;
            graph.iter().try_for_each(|list| answers.push(list.iter().copied().map(Hit::of), Effort::default()))?;
            Ok(answers.with_recall(graph.measured_recall()))
        })
    }

    /// Returns a builder of `rnnd-build` with this builder's join settings. The text keys and labels of both sets count
    /// towards its memory limit.
    fn join_builder<'m>(
        &'m self,
        monitor: &'m Monitor<'_>,
        rows: &Rows<'_>,
        other: Option<&Rows<'_>>,
    ) -> rnnd_build::Builder<'m> {
        let JoinSettings { recall, priority, most_pairs } = self.join;
        let builder = monitor.builder(Recipe { seed: self.seed, ..Recipe::default() }).metric(self.metric.core());
        let builder = builder.priority(priority).held_beside(rows.text_bytes() + other.map_or(0, Rows::text_bytes));
        let builder = most_pairs.into_iter().fold(builder, rnnd_build::Builder::most_pairs);
        recall.into_iter().fold(builder, rnnd_build::Builder::recall)
    }

    /// Calls `job` with the values of both sets. Under Hamming and Jaccard distance, `i8` is first converted to `u8`.
    fn with_matrices<T>(
        &self,
        rows: &Rows<'_>,
        other: Option<&Rows<'_>>,
        job: impl FnOnce(Matrix<'_>, Option<Matrix<'_>>) -> Result<T>,
    ) -> Result<T> {
        let measurable = |set| Rows::part(set, 0, usize::MAX).for_metric(self.metric);
        let (rows, other) = (measurable(rows)?, other.map(measurable).transpose()?);
        job(rows.matrix(), other.as_ref().map(Rows::matrix))
    }
}

/// Draws up to `count` of the `rows` at random, and finds the nearest other row of each by brute force. Returns each
/// drawn row's position with that hit. The command line uses these distances to help choose a radius.
///
/// A hit's id is a position in `rows`. The rows of `other` can be hits too, and are numbered on from `rows.len()`.
///
/// # Errors
///
/// Fails if a row cannot be measured, if the two sets differ in dimension, or if memory runs out.
pub fn nearest_of_sample(
    builder: &Builder<'_>,
    rows: &Rows<'_>,
    other: Option<&Rows<'_>>,
    count: usize,
) -> Result<Vec<(usize, Hit)>> {
    /// The number of queries in a parallel task: enough for the scan to run as a matrix product.
    const TASK: usize = 256;
    let measurable = |set| Rows::part(set, 0, usize::MAX).for_metric(builder.metric);
    let (rows, other) = (&measurable(rows)?, other.map(measurable).transpose()?);
    let other = other.as_ref();
    let (metric, sample) = (builder.metric.core(), collect(random::sample(builder.seed, rows.len(), count))?);
    let sets =
        std::iter::once(rows).chain(other).map(|set| Ok((Graph::without_edges(&set.matrix(), metric)?, set.matrix())));
    let sets = sets.collect::<Result<Vec<_>>>()?;
    let parts = sample.par_chunks(TASK).map(|sample| {
        let (values, mut scratch) =
            (collect(sample.iter().filter_map(|&row| rows.get(row)).flatten())?, Scratch::default());
        let mut queries = scratch.start(metric, Matrix::new(&values, rows.dim())?, &rnnd_graph::Search::nearest(2))?;
        sets.iter().try_for_each(|(graph, set)| queries.search(graph, set, &Scope::default()))?;
        let nearest = sample.iter().zip(queries.found()).filter_map(|(&row, found)| {
            found.neighbors().find(|neighbor| neighbor.key != row as u64).map(|nearest| (row, Hit::of(nearest)))
        });
        Ok(collect(nearest)?)
    });
    Ok(parts.collect::<Result<Vec<_>>>()?.concat())
}
