//! The builder's joins: near pairs, duplicates and the k-nearest-neighbour graph.

use std::ops::ControlFlow;

use rnnd_distance::internal::{in_range, same_dim};
use rnnd_distance::{Error, ErrorKind, Result};
use rnnd_graph::MAX_K;
use rnnd_graph::internal::CheckedRows;

use super::{Builder, SharedSource};
use crate::joins::{self, Job, TwoSets};
use crate::{Duplicates, KnnGraph, MeasuredRecall, Pair};

/// The recalls that joins reach unless another is asked for.
const RADIUS_RECALL: f64 = 0.99;
const KNN_RECALL: f64 = 0.95;

/// Joins need no graph. They take the metric, the seed, and the settings for threads and watching, and give the same
/// result on any number of threads. Pairs and duplicates also keep to a [`memory`](Self::memory) limit.
impl<'a> Builder<'a> {
    /// The recall that a join must reach: over 0, and at most 1. The default is 0.99 for [`pairs`](Self::pairs) and
    /// [`duplicates`](Self::duplicates), and 0.95 for [`knn_graph`](Self::knn_graph).
    ///
    /// A join checks a sample of rows by brute force, and works harder until the sample shows this recall. A recall of 1
    /// makes the join exact, at a cost that grows with the square of the number of rows.
    pub fn recall(self, recall: f64) -> Self {
        Self { recall: Some(recall), ..self }
    }

    /// A number for each row, by which [`duplicates`](Self::duplicates) keeps the higher of two near rows. Among equal
    /// priorities, and without any, it keeps the earlier row.
    pub fn priority(self, priority: &'a [f64]) -> Self {
        Self { priority, ..self }
    }

    /// Makes [`pairs`](Self::pairs) fail with [`Error::OutOfMemory`] as soon as it finds more than `count` pairs, or its
    /// sample shows that it would. That suits a caller who collects them all.
    pub fn most_pairs(self, count: u64) -> Self {
        Self { most_pairs: Some(count), ..self }
    }

    /// Finds the pairs of `rows` whose distance is at most `radius`, which is a squared distance under L2. With an `other`
    /// set, it finds the pairs of one of `rows` and one of those instead. Returns the recall that a sample showed.
    ///
    /// Each pair is given to `receive` once, in batches that come one at a time from any thread, so the pairs need not fit in
    /// memory. Their order is not sorted, but is the same in every run.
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
    /// It fails under inner product, for a radius that is negative or not finite, for rows that cannot be measured, and for
    /// two sets of different dimensions. If `receive` breaks off, the error is [`Error::Cancelled`].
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

    /// Decides which of `rows` to keep, so that no two kept rows are within `radius` of each other, and every dropped row is
    /// within `radius` of a kept one that goes before it by [`priority`](Self::priority). The radius is inclusive, and is a
    /// squared distance under L2. With an `other` set, the rows that are within the radius of any of those are dropped first.
    ///
    /// The cost grows with the rows, however many pairs they make. A missed pair can leave a duplicate in, but every
    /// dropped row is within the radius of what stands for it.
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
    /// It fails as [`pairs`](Self::pairs) does, and for priorities that are NaN or are not one for each row.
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

    /// Finds each row's `k` nearest other rows, or all others if those are fewer. Ties come in order of [`keys`](Self::keys).
    ///
    /// # Errors
    ///
    /// It fails if `k` is zero or huge, and for rows that cannot be measured.
    pub fn knn_graph<S: SharedSource + ?Sized>(&self, rows: &S, k: usize) -> Result<KnnGraph, S::Error> {
        in_range("k", k, MAX_K - 1)?;
        self.join(rows, None, KNN_RECALL, |job| joins::knn_graph(job, k, self.keys))
    }

    /// Checks the `rows`, and runs `work` on them and any `other` rows, which are numbered on from them.
    fn join<S: SharedSource + ?Sized, T: Send>(
        &self,
        rows: &S,
        other: Option<&S>,
        usual_recall: f64,
        work: impl FnOnce(Job<'_>) -> Result<T> + Send,
    ) -> Result<T, S::Error> {
        let (recall, own) = (joins::checked_recall(self.recall, usual_recall)?, rows.len());
        let name_other_row = |error: Error| match error {
            Error::NotFinite { row, column, value } if row >= own => ErrorKind::Mismatch
                .invalid(format!("in the other set, {}", Error::NotFinite { row: row - own, column, value })),
            Error::TooLong { row } if row >= own => {
                ErrorKind::Mismatch.invalid(format!("in the other set, {}", Error::TooLong { row: row - own }))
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
