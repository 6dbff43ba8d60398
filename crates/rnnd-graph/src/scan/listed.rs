//! An exact scan in which both the queries and the candidates are listed rows of one matrix. The joins in `rnnd-build`,
//! which find the neighbours of every row, use it as their brute-force search.

use rnnd_codes::Space;
use rnnd_distance::{Matrix, Result};
use rnnd_support::{ExactFloats, filled, reserve};

use super::{BLOCK, Scan, TILED_FROM, Tiles};
use crate::search::{Goal, Neighbor, Query, Selection};

/// The reusable working memory of such a scan, which also holds the answers of the last run.
#[derive(Debug, Default)]
pub struct ListScan {
    queries: Vec<Query>,
    block: Vec<u32>,
}

impl ListScan {
    /// Uses each of `query_rows` as a query, and searches the rows in `listed` for the k nearest or for those within a
    /// radius, as `goal` says. `space` holds the matrix and its metric. Ties are broken by `keys`, which holds a number
    /// for each row of the matrix, or by row number if `keys` is empty.
    ///
    /// The scan stops at the first listed row for which `may_read` returns false. The answers are then meaningless.
    pub fn run(
        &mut self,
        space: Space<'_>,
        (query_rows, listed): (&[u32], &[u32]),
        goal: Goal,
        keys: &[u64],
        may_read: impl Fn(u32) -> bool,
    ) -> Result<()> {
        let (_floats, mut values) =
            (ExactFloats::enter(), filled(query_rows.len().min(BLOCK) * space.rows.dim(), 0.0)?);
        let more = query_rows.len().saturating_sub(self.queries.len());
        reserve(&mut self.queries, more)?;
        self.queries.resize_with(query_rows.len(), Query::default);
        for (queries, rows) in self.queries.chunks_mut(BLOCK).zip(query_rows.chunks(BLOCK)) {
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

    /// Returns the neighbours that the last run found for each of its query rows, each list from near to far.
    pub fn answers(&self) -> impl ExactSizeIterator<Item = impl ExactSizeIterator<Item = Neighbor> + Clone> {
        self.queries.iter().map(|query| query.best.neighbors())
    }
}
