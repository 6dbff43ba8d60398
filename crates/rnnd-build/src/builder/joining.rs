//! The [`Builder`]'s calls that run joins: near pairs, duplicates and the k-nearest-neighbour graph.
//!
//! They check the arguments and the rows, and hand the work to `crate::joins`.

use std::ops::ControlFlow;

use rnnd_distance::internal::{in_range, same_dim};
use rnnd_distance::{Error, ErrorKind, Result};
use rnnd_graph::MAX_K;
use rnnd_graph::internal::CheckedRows;

use super::{Builder, SharedSource};
use crate::joins::{self, Job, TwoSets};
use crate::{Duplicates, KnnGraph, MeasuredRecall, Pair};

/// The default recall of the joins within a radius, which are pairs and duplicates.
const RADIUS_RECALL: f64 = 0.99;
/// The default recall of the k-NN graph.
const KNN_RECALL: f64 = 0.95;

/// Joins compare rows with each other, and need no graph. They use the builder's metric, seed and threads, and its
/// `progress`, `cancel` and `costs` functions. A join gives the same result on any number of threads. The `pairs`
/// and `duplicates` joins also keep to a [`memory`](Self::memory) limit, but `knn_graph` may exceed it.
impl<'a> Builder<'a> {
    /// Sets the share of the true answers that a join must find, which must be over 0 and at most 1. The default is
    /// 0.99 for [`pairs`](Self::pairs) and [`duplicates`](Self::duplicates), and 0.95 for
    /// [`knn_graph`](Self::knn_graph).
    ///
    /// A join checks a sample of rows by brute force, and works harder until the sample shows this recall. A recall of
    /// 1 makes the join exact, at a cost that grows with the square of the number of rows.
    pub fn recall(self, recall: f64) -> Self {
        Self { recall: Some(recall), ..self }
    }

    /// Sets a priority for each row. Of two near rows, [`duplicates`](Self::duplicates) prefers to keep the one with
    /// the higher priority. If their priorities are equal, or none are set, it prefers the earlier row.
    pub fn priority(self, priority: &'a [f64]) -> Self {
        Self { priority, ..self }
    }

    /// Makes [`pairs`](Self::pairs) fail with [`Error::OutOfMemory`] as soon as it has found more than `count` pairs.
    /// This protects a caller that collects all pairs in memory. By default there is no limit.
    ///
    /// A join that checks a sample of rows also fails, before it reports any pair, if the sample predicts more than
    /// twice `count` pairs. A join that uses brute force from the start takes no sample.
    pub fn most_pairs(self, count: u64) -> Self {
        Self { most_pairs: Some(count), ..self }
    }

    /// Finds the pairs of `rows` whose distance is at most `radius`. Under L2 the radius is a squared distance. If an
    /// `other` set is given, each pair instead has one row from `rows` and one from `other`. Some pairs may be missed
    /// unless the [`recall`](Self::recall) is 1. Returns the recall that was measured on a sample.
    ///
    /// Each pair is given to `receive` once. Pairs come in batches, so they need not all fit in memory. `receive` is
    /// called from any thread, but never from two at once. The pairs are not sorted, but their order is the same in
    /// every run.
    ///
    /// ```
    /// use std::ops::ControlFlow;
    /// use rnnd_graph::Matrix;
    ///
    /// let (rows, mut found) = (Matrix::new(&[0.0f32, 5.0, 1.0, 9.0], 1)?, Vec::new());
    /// rnnd_build::Builder::new().pairs(&rows, None, 1.0, |pairs| {
    ///     found.extend(pairs.iter().map(|pair| (pair.left, pair.right)));
    ///     ControlFlow::Continue(())
    /// })?;
    /// assert_eq!(found, [(0, 2)]);
    /// # Ok::<(), rnnd_build::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// - [`Error::Invalid`] if the metric is inner product, if the radius is negative or not finite, if the
    ///   [`recall`](Self::recall) is out of range, or if the metric is Hamming or Jaccard and the rows are not bytes.
    /// - [`Error::NotFinite`] or [`Error::TooLong`] if one of `rows` holds NaN or infinity, or has a norm over
    ///   1e18 under any metric but cosine. Such a row in `other` gives [`Error::Invalid`].
    /// - [`Error::Dimension`] if the two sets differ in dimension.
    /// - [`Error::Cancelled`] if `receive` returns [`ControlFlow::Break`].
    /// - [`Error::OutOfMemory`] if there are more pairs than [`most_pairs`](Self::most_pairs) allows.
    ///
    /// Like [`build_from`](Self::build_from), it also fails if a read fails, if memory or threads cannot be had, or if
    /// it is cancelled. If there is no `other` set, it also fails if the builder's keys or sample queries do not fit
    /// `rows`, although it uses neither.
    pub fn pairs<S: SharedSource + ?Sized>(
        &self,
        rows: &S,
        other: Option<&S>,
        radius: f32,
        mut receive: impl FnMut(&[Pair]) -> ControlFlow<()> + Send,
    ) -> Result<MeasuredRecall, S::Error> {
        joins::check_radius(self.metric, radius)?;
        let (first_set, most) = (other.map(|_| rows.len()), self.most_pairs.unwrap_or(u64::MAX));
        self.join(rows, other, RADIUS_RECALL, |job| joins::pairs(job, radius, first_set, most, &mut receive))
    }

    /// Decides which of `rows` to keep, so that no two kept rows are within `radius` of each other. Every dropped row
    /// is within `radius` of a kept row that goes before it by [`priority`](Self::priority), or of a row of `other`.
    ///
    /// The radius is inclusive, and is a squared distance under L2. If an `other` set is given, those of `rows` that
    /// are within the radius of any row of `other` are dropped first.
    ///
    /// A large group of near-copies is cheap, because the pairs within it are not all listed. A pair that the join
    /// misses can leave a duplicate among the kept rows. But a row is never dropped unless it is within the radius of
    /// the row that its [`Verdict`](crate::Verdict) names.
    ///
    /// ```
    /// use rnnd_build::Verdict::{DuplicateOf, Kept};
    ///
    /// let rows = rnnd_graph::Matrix::new(&[0.0f32, 1.0, 2.0], 1)?;
    /// let duplicates = rnnd_build::Builder::new().duplicates(&rows, None, 1.0)?;
    /// assert!(duplicates.iter().eq([Kept, DuplicateOf(0), Kept]));
    /// # Ok::<(), rnnd_build::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// It fails if a priority is NaN, or if priorities are set but there is not one for each of `rows`. Otherwise it
    /// fails as [`pairs`](Self::pairs) does, apart from the errors that come from `receive` and `most_pairs`.
    pub fn duplicates<S: SharedSource + ?Sized>(
        &self,
        rows: &S,
        other: Option<&S>,
        radius: f32,
    ) -> Result<Duplicates, S::Error> {
        joins::check_radius(self.metric, radius)?;
        let own = rows.len();
        self.join(rows, other, RADIUS_RECALL, |job| joins::duplicates(job, radius, own, self.priority))
    }

    /// Finds each row's `k` nearest other rows, or all other rows if there are fewer than `k`. Rows at equal distances
    /// come in order of their [`keys`](Self::keys). Some true neighbours may be missed unless the
    /// [`recall`](Self::recall) is 1.
    ///
    /// ```
    /// let rows = rnnd_graph::Matrix::new(&[0.0f32, 5.0, 1.0, 7.0], 1)?;
    /// let graph = rnnd_build::Builder::new().knn_graph(&rows, 1)?;
    /// assert!(graph.iter().map(|neighbors| neighbors[0].row).eq([2, 3, 0, 1]));
    /// # Ok::<(), rnnd_build::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// It fails with [`Error::Invalid`] if `k` is zero or at least [`MAX_K`], or if the [`recall`](Self::recall) is out
    /// of range. Like [`build_from`](Self::build_from), it also fails for invalid rows or keys, if a read fails, if
    /// memory or threads cannot be had, or if it is cancelled.
    pub fn knn_graph<S: SharedSource + ?Sized>(&self, rows: &S, k: usize) -> Result<KnnGraph, S::Error> {
        in_range("k", k, MAX_K - 1)?;
        self.join(rows, None, KNN_RECALL, |job| joins::knn_graph(job, k, self.keys))
    }

    /// Checks the recall and the rows, and runs `work` on the chosen threads. `work` sees one set of rows, in which any
    /// `other` rows are numbered from `rows.len()` on.
    fn join<S: SharedSource + ?Sized, T: Send>(
        &self,
        rows: &S,
        other: Option<&S>,
        usual_recall: f64,
        work: impl FnOnce(Job<'_>) -> Result<T> + Send,
    ) -> Result<T, S::Error> {
        let (recall, own) = (joins::checked_recall(self.recall, usual_recall)?, rows.len());
        let name_other_row = |error: Error| match error {
            Error::NotFinite { row, column, value } if row >= own => ErrorKind::Value
                .invalid(format!("in the other set, {}", Error::NotFinite { row: row - own, column, value })),
            Error::TooLong { row } if row >= own => {
                ErrorKind::Value.invalid(format!("in the other set, {}", Error::TooLong { row: row - own }))
            }
            error => error,
        };
        let job = |rows: rnnd_codes::RowAccess<'_>, monitor: &crate::Monitor<'_>| {
            let checked = CheckedRows::new(self.metric, rows).map_err(name_other_row)?;
            work(Job { space: checked.space(rows)?, recall, seed: self.recipe.seed, monitor })
        };
        let Some(second) = other else { return self.run(rows, self.metric, |rows, _, monitor| job(rows, monitor)) };
        same_dim(rows.dim(), second.dim())?;
        rnnd_codes::RowAccess::shared(&TwoSets { first: rows, second }, |rows| {
            self.control.run(rows, |monitor| job(rows, monitor))
        })
    }
}
