//! Running a batch of queries: preparing its filters, and splitting it, either into groups for parallel threads or into
//! consecutive parts so that it can be cancelled. The batch searches and the tuning of both `Index` and `ShardedIndex`
//! use it.

use std::time::Duration;

use rayon::prelude::*;
use rnnd_support::{Stopwatch, Threads};

use crate::control::Monitor;
use crate::{Answers, Index, Result, Rows, Search};

/// Splits `count` queries into groups of at most `most`, answers the groups in parallel, and joins their answers in
/// order. `answer(first, len, answers)` must append the answers to the `len` queries from position `first` on.
pub(crate) fn in_groups(
    count: usize,
    most: usize,
    answer: impl Fn(usize, usize, &mut Answers) -> Result<()> + Sync,
) -> Result<Answers> {
    let task = |first: usize, size: usize| {
        let mut answers = Answers::default();
        answer(first, size.min(count - first), &mut answers).map(|()| answers)
    };
    if count <= 1 {
        return task(0, count);
    }
    let all = || {
        let size = most.min(count.div_ceil(rayon::current_num_threads()));
        Answers::join((0..count).into_par_iter().step_by(size).with_max_len(1).map(|first| task(first, size)).collect())
    };
    Threads::default().run(all)?.0
}

impl Monitor<'_> {
    /// Calls `answer` on consecutive parts of `queries`, and joins the answers. The parts are kept brief, because
    /// cancellation is checked only between them.
    pub(crate) fn in_parts(
        &self,
        queries: &Rows<'_>,
        answer: impl Fn(&Rows<'_>) -> Result<Answers>,
    ) -> Result<Answers> {
        /// Each part is four times as large as the one before, for as long as a part takes less time than this.
        const BRIEF: Duration = Duration::from_millis(50);
        let (mut parts, mut first, mut size) = (Vec::new(), 0, 4 * rayon::current_num_threads());
        while first < queries.len() {
            self.check()?;
            let clock = Stopwatch::start();
            parts.push(answer(&queries.part(first, size)).map_err(|error| error.offset(first)));
            first += size;
            size *= if clock.elapsed() < BRIEF { 4 } else { 1 };
        }
        Answers::join(parts)
    }
}

impl Search<'_> {
    /// Gets ready for a batch of this many `queries`, and fails if `only_each` does not have one filter for each. A
    /// filter caches the rows that it allows, and this brings each cache up to date with `parts`, which is one index or
    /// all the shards of one. Otherwise every thread would repeat that update.
    pub(crate) fn prepare(&self, parts: &[Index], queries: usize) -> Result<()> {
        self.check_count(queries)?;
        self.only
            .into_iter()
            .chain(self.only_each.unwrap_or_default())
            .try_for_each(|filter| filter.prepare(parts, self.cancel.unwrap_or(&|| false)))
    }
}
