//! Exact answers by brute force, which serve as the ground truth for tuning and for measuring recall. These scans can
//! take long, so they run under a `Monitor`, through which the caller can cancel them.

use crate::control::Monitor;
use crate::store::{Segment, Table};
use crate::{Answers, Builder, Index, Result, Rows, Search};

impl Monitor<'_> {
    /// Calls `answer` with an exact version of `search`, which stops soon after the monitored work is cancelled.
    pub(crate) fn exact(
        &self,
        search: Search<'_>,
        answer: impl FnOnce(&Search<'_>) -> Result<Answers>,
    ) -> Result<Answers> {
        answer(&search.exact().cancel(&|| self.check().is_err()))
    }
}

impl Index {
    /// Returns the ground truth for `queries`: the answers to `search` by an exact scan, which `monitor` can cancel.
    pub(crate) fn truth(&self, queries: &Rows<'_>, search: Search<'_>, monitor: &Monitor<'_>) -> Result<Answers> {
        monitor.exact(search, |search| self.search_batch(queries, search))
    }
}

impl Builder<'_> {
    /// Returns the true `k` nearest of `rows` to each of the `queries`, by brute force and without building an index.
    /// Use it to get the ground truth for [`Answers::recall`]. The rows get the ids that a build would give them, but
    /// are measured as they are given, whatever [`store`](Self::store) is set.
    ///
    /// # Errors
    ///
    /// Fails as [`build`](Self::build) does for bad rows or when cancelled, and as [`Index::search_batch`] does for bad
    /// queries or a bad `k`.
    pub fn exact_neighbors(&self, rows: Rows<'_>, queries: &Rows<'_>, k: usize) -> Result<Answers> {
        self.control.run(|monitor| {
            let flat =
                Segment::unindexed(Table::new(rows.for_metric(self.metric)?, 0, monitor.spill)?, self.metric.core())?;
            Index::of(flat, self.metric).truth(queries, Search::nearest(k), monitor)
        })
    }
}
