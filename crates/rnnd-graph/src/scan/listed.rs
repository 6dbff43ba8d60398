//! An exact scan of some rows for others of the same rows, which joins use as their brute force.

use rnnd_codes::Space;
use rnnd_distance::{Matrix, Result};
use rnnd_support::{ExactFloats, filled, reserve};

use super::{BLOCK, Scan, TILED_FROM, Tiles};
use crate::search::{Goal, Neighbor, Query, Selection};

/// The working memory of such a scan, and its last answers.
#[derive(Debug, Default)]
pub struct ListScan {
    queries: Vec<Query>,
    block: Vec<u32>,
}

impl ListScan {
    /// Answers the `goal` for each of the rows `asking`, among the rows `listed`. Ties come in order of `keys`, or of row
    /// if there are none. The scan ends early, with meaningless answers, at the first row that it `may_read` no longer.
    pub fn run(
        &mut self,
        space: Space<'_>,
        (asking, listed): (&[u32], &[u32]),
        goal: Goal,
        keys: &[u64],
        may_read: impl Fn(u32) -> bool,
    ) -> Result<()> {
        let (_floats, mut values) = (ExactFloats::enter(), filled(asking.len().min(BLOCK) * space.rows.dim(), 0.0)?);
        let more = asking.len().saturating_sub(self.queries.len());
        reserve(&mut self.queries, more)?;
        self.queries.resize_with(asking.len(), Query::default);
        for (queries, rows) in self.queries.chunks_mut(BLOCK).zip(asking.chunks(BLOCK)) {
            space.rows.widen_all(space.isa, rows, &mut values);
            for (at, query) in queries.iter_mut().enumerate() {
                query.set(space.isa, space.metric, Matrix::new(&values, space.rows.dim())?, at, goal)?;
                query.restart(goal);
            }
        }
        let selection = Selection { keys, ..Selection::default() };
        let scan = Scan { space, parts: None, selection: &selection, allowed: listed.len() as f64 };
        let is_open = |query: &Query| !query.is_zero(space.metric);
        let is_tiled = self.queries.iter().filter(|query| is_open(query)).count() >= TILED_FROM.0;
        let tiled = is_tiled.then(|| Tiles::new(space, &self.queries, is_open)).transpose()?;
        let rows = listed.iter().copied().take_while(|&row| may_read(row));
        scan.offer_rows(&mut self.queries, tiled, rows, &mut self.block)?;
        Ok(self.queries.iter_mut().try_for_each(|query| query.best.finish())?)
    }

    /// What each asking row found, from near to far.
    pub fn answers(&self) -> impl ExactSizeIterator<Item = impl ExactSizeIterator<Item = Neighbor> + Clone> {
        self.queries.iter().map(|query| query.best.neighbors())
    }
}
