//! The storage of an index's rows. An index is a list of `Segment`s: a main one from its last full build, and a few
//! small ones with the rows added since. Builds and changes make segments, and searches read them.
//!
//! A segment's `Table` holds the rows' values, numeric ids, text keys (unique names) and labels (texts that rows may
//! share). A *live* row is one that has not been removed. A `Spill` argument says where large arrays are allocated: on
//! the heap, or under a memory limit in temporary files.

mod key_map;
mod labels;
mod narrow;
mod removed;
mod round;
mod table;
mod texts;
mod values;

use std::sync::Arc;

use rnnd_graph::{Graph, Layout, Matrix, Metric, SharedCodec};
use rnnd_support::Spill;

pub(crate) use self::key_map::{KeyMap, hash};
pub(crate) use self::labels::Labels;
pub(crate) use self::narrow::exact_bf16;
pub(crate) use self::removed::Removed;
pub(crate) use self::round::{Rounder, squared_distance};
pub(crate) use self::table::Table;
pub(crate) use self::texts::Texts;
pub(crate) use self::values::Values;
use crate::control::{Monitor, Recipe};
use crate::rounding::Originals;
use crate::{Key, Result, Rows, Store};

/// A table of rows, the graph over them, and the set of rows that have been removed. The table and the graph never
/// change, so clones of an index share them.
#[derive(Clone, Debug)]
pub(crate) struct Segment {
    pub table: Arc<Table>,
    /// The graph has no edges if it has yet to be built, or if the segment holds only a few added rows. A search then
    /// scans the rows.
    pub graph: Arc<Graph>,
    pub removed: Removed,
}

impl Segment {
    /// Makes a segment whose graph has no edges. Fails if `metric` refuses one of the rows, as when it holds NaN or
    /// infinity, or its norm is over the limit.
    pub fn unindexed(table: Table, metric: Metric) -> Result<Self> {
        let check = || Graph::without_edges(&table.values, metric);
        // `rnnd-graph` checks the rows in parallel only when it is called on a rayon worker thread, and `rayon::scope`
        // moves the call to one.
        let is_large = table.len() > rnnd_codes::Space::ROWS_PER_TASK;
        let graph =
            if is_large { rnnd_support::Threads::default().run(|| rayon::scope(|_| check()))?.0 } else { check() }?;
        Ok(Self { table: Arc::new(table), graph: Arc::new(graph), removed: Removed::default() })
    }

    /// Makes a segment without edges from incoming `rows`, which are numbered from `first_id` unless they have ids. If
    /// the index's `Store` (its storage precision) rounds the rows, the unrounded rows are returned too, for measuring
    /// the loss of recall.
    pub fn of_rows<'a>(
        mut rows: Rows<'a>,
        first_id: u64,
        rounder: Rounder<'_>,
        spill: Spill<'_>,
    ) -> Result<(Self, Option<Originals<'a>>)> {
        if !rounder.store.rounds(rows.matrix().kind(), rows.dim()) {
            return Ok((Self::unindexed(Table::new(rows, first_id, spill)?, rounder.metric)?, None));
        }
        let (values, moves) = rounder.round(&rows, spill)?;
        let segment = Self::unindexed(Table::with_values(&mut rows, first_id, values, spill)?, rounder.metric)?;
        let table = Arc::clone(&segment.table);
        Ok((segment, Some(Originals { rows, table, error: moves.relative_sum, moves: moves.each })))
    }

    /// Returns a builder of graphs over this segment's rows, with the index's build settings in `recipe`. It fits those
    /// graphs to `queries`, the caller's sample of real queries, which may be empty.
    pub fn builder<'a>(
        &'a self,
        recipe: Recipe,
        queries: &'a [f32],
        monitor: &'a Monitor<'_>,
    ) -> Result<rnnd_build::Builder<'a>> {
        // The builder gets at most as many sample queries as there are rows. It would use far fewer still, but it
        // spends time on preparing every query that it is given.
        let (builder, dim) = (monitor.builder(recipe).keys(&self.table.ids), self.graph.dim());
        let builder = builder.held_beside(self.table.text_bytes());
        // A user who gives up precision for size wants the whole index to be smaller than the rows in `f32`. So the
        // graph aims to fit in the bytes that rounding saves on each row.
        let aim = (size_of::<f32>() * dim).saturating_sub(recipe.store.most_row_bytes(dim));
        let builder = if recipe.store == Store::Exact { builder } else { builder.aim_for_bytes(aim) };
        Ok(builder
            .sample_queries(Matrix::new(&queries[..queries.len().min(self.table.len().saturating_mul(dim))], dim)?))
    }

    /// Builds a graph for this segment, which must have no removed rows. The graph compresses its rows with the
    /// `shared` codec (the trained quantiser) of another graph, if that codec suits them.
    pub fn indexed(
        mut self,
        recipe: Recipe,
        queries: &[f32],
        shared: Option<&SharedCodec>,
        monitor: &Monitor<'_>,
    ) -> Result<Self> {
        let builder = shared.into_iter().fold(self.builder(recipe, queries, monitor)?, rnnd_build::Builder::codec);
        let graph = builder.rebuild(&self.graph, &self.table.values)?;
        drop(builder);
        // A search finds candidates on compressed rows, and then reads the best ones' full rows for exact distances.
        // If the graph has `Layout::Fast`, that reading takes up to a third of the search. So the rows are stored in a
        // smaller type, if that changes no value and nothing else shares the table.
        if let (Layout::Fast, Some(table)) = (graph.layout(), Arc::get_mut(&mut self.table)) {
            table.narrow(monitor.spill)?;
        }
        Ok(Self { graph: Arc::new(graph), ..self })
    }

    /// Returns the number of rows that have not been removed.
    pub fn live(&self) -> usize {
        self.table.len() - self.removed.count()
    }

    pub fn live_rows(&self) -> impl Iterator<Item = u32> + Clone {
        (0..self.table.len() as u32).filter(|&row| !self.removed.has(row))
    }

    /// Returns the number of the live row that has this id or text key.
    #[inline]
    pub fn find(&self, key: Key<'_>) -> Option<u32> {
        self.table.find(key, |row| !self.removed.has(row))
    }
}
