//! Joins, which need no index: near pairs, duplicates and the k-nearest-neighbour graph.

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

/// Joins take the metric, the seed, and the settings for threads and watching, and give the same result on any number of
/// threads. Pairs and duplicates also keep to a memory limit.
impl<'a> Builder<'a> {
    /// The recall that a join must reach: over 0, and at most 1. The default is 0.99 for [`pairs`](Self::pairs) and
    /// [`duplicates`](Self::duplicates), and 0.95 for [`knn_graph`](Self::knn_graph).
    ///
    /// A join checks a sample of rows by brute force, and works harder until the sample shows this recall. A recall of 1
    /// makes the join exact, at a cost that grows with the square of the number of rows.
    pub fn recall(mut self, recall: f64) -> Self {
        self.join.recall = Some(recall);
        self
    }

    /// A number for each row, by which [`duplicates`](Self::duplicates) keeps the higher of two near rows. Among equal
    /// priorities, and without any, it keeps the earlier row.
    pub fn priority(mut self, priority: &'a [f64]) -> Self {
        self.join.priority = priority;
        self
    }

    /// Makes [`pairs`](Self::pairs) fail with [`Error::OutOfMemory`](crate::Error::OutOfMemory) as soon as it finds more
    /// than `count` pairs, or its sample shows that it would. That suits a caller who collects them all.
    pub fn most_pairs(mut self, count: u64) -> Self {
        self.join.most_pairs = Some(count);
        self
    }

    /// Finds the pairs of `rows` whose distance is at most `radius`, which is a squared distance under L2. With an `other`
    /// set, it finds the pairs of one of `rows` and one of those instead. Returns the recall that a sample showed.
    ///
    /// Each pair is given to `receive` once, by the positions of its rows. The batches come one at a time from any thread, so
    /// the pairs need not fit in memory. Their order is not sorted, but is the same in every run.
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
    /// It fails under inner product, for a radius that is negative or not finite, for rows that cannot be measured, and for
    /// two sets of different dimensions. If `receive` breaks off, the error is [`Error::Cancelled`](crate::Error::Cancelled).
    pub fn pairs(
        &self,
        rows: &Rows<'_>,
        other: Option<&Rows<'_>>,
        radius: f32,
        receive: impl FnMut(&[Pair]) -> ControlFlow<()> + Send,
    ) -> Result<MeasuredRecall> {
        self.control.run(|monitor| {
            let builder = self.joiner(monitor, rows, other);
            self.with_matrices(rows, other, |rows, other| Ok(builder.pairs(&rows, other.as_ref(), radius, receive)?))
        })
    }

    /// Decides which of `rows` to keep, so that no two kept rows are within `radius` of each other, and every dropped row is
    /// within `radius` of a kept one that goes before it by [`priority`](Self::priority). The radius is inclusive, and is a
    /// squared distance under L2. With an `other` set, the rows that are within the radius of any of those are dropped first.
    ///
    /// The cost grows with the rows, however many pairs they make. A missed pair can leave a duplicate in, but every
    /// dropped row is within the radius of what stands for it.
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
    /// It fails as [`pairs`](Self::pairs) does, and for priorities that are NaN or are not one for each row.
    pub fn duplicates(&self, rows: &Rows<'_>, other: Option<&Rows<'_>>, radius: f32) -> Result<Duplicates> {
        self.control.run(|monitor| {
            let builder = self.joiner(monitor, rows, other);
            self.with_matrices(rows, other, |rows, other| Ok(builder.duplicates(&rows, other.as_ref(), radius)?))
        })
    }

    /// The k-nearest-neighbour graph, as UMAP and clustering use it: for each row in order, the `k` nearest other rows, or
    /// all others if those are fewer. [`Answers::measured_recall`] tells what a sample showed.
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
    /// It fails if `k` is zero or huge, for repeated keys, and for rows that cannot be measured.
    pub fn knn_graph(&self, rows: Rows<'_>, k: usize) -> Result<Answers> {
        let mut rows = rows.for_metric(self.metric)?;
        self.control.run(|monitor| {
            let ids = Table::checked_ids(&mut rows)?;
            let graph = self.joiner(monitor, &rows, None).keys(&ids).knn_graph(&rows.matrix(), k)?;
            let mut answers = Answers::with_capacity(rows.len(), graph.iter().map(<[_]>::len).sum())?;
            graph.iter().try_for_each(|list| answers.push(list.iter().copied().map(Hit::of), Effort::default()))?;
            Ok(answers.with_recall(graph.measured_recall()))
        })
    }

    fn joiner<'m>(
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

    /// Lends `job` the two sets of a join, as the core measures them under this builder's metric.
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

/// For up to `count` of the `rows` drawn at random, the position of each and its nearest other row, by brute force. The
/// `other` rows count too, and their ids go on from the positions of the `rows`.
pub fn nearest_of_sample(
    builder: &Builder<'_>,
    rows: &Rows<'_>,
    other: Option<&Rows<'_>>,
    count: usize,
) -> Result<Vec<(usize, Hit)>> {
    /// Queries in a parallel task: enough for the scan to multiply them as a matrix.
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
