//! The rows of an index. They lie in segments: a main one, and a few small ones of the rows added since it was built.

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

/// Rows and their graph, which never change and so are shared between clones, and which rows have been removed.
#[derive(Clone, Debug)]
pub(crate) struct Segment {
    pub table: Arc<Table>,
    /// It has no edges if the rows are few, or have only just come.
    pub graph: Arc<Graph>,
    pub removed: Removed,
}

impl Segment {
    /// Checks the rows, and builds nothing.
    pub fn unindexed(table: Table, metric: Metric) -> Result<Self> {
        let check = || Graph::without_edges(&table.values, metric);
        // The core checks rows in parallel only when it is called from a worker, which a scope moves the call to.
        let is_large = table.len() > rnnd_codes::Space::ROWS_PER_TASK;
        let graph =
            if is_large { rnnd_support::Threads::default().run(|| rayon::scope(|_| check()))?.0 } else { check() }?;
        Ok(Self { table: Arc::new(table), graph: Arc::new(graph), removed: Removed::default() })
    }

    /// The same for new `rows`, which are numbered from `first_id` unless they have ids. If they have to be rounded, it
    /// hands them back.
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

    /// A builder of graphs over these rows, for these sample `queries`.
    pub fn builder<'a>(
        &'a self,
        recipe: Recipe,
        queries: &'a [f32],
        monitor: &'a Monitor<'_>,
    ) -> Result<rnnd_build::Builder<'a>> {
        // A graph uses far fewer sample queries than it has rows, and each one given is prepared.
        let (builder, dim) = (monitor.builder(recipe).keys(&self.table.ids), self.graph.dim());
        let builder = builder.held_beside(self.table.text_bytes());
        // Whoever gives up precision for size wants the whole index to be smaller than the rows in `f32`.
        let aim = (size_of::<f32>() * dim).saturating_sub(recipe.store.most_row_bytes(dim));
        let builder = if recipe.store == Store::Exact { builder } else { builder.aim_for_bytes(aim) };
        Ok(builder
            .sample_queries(Matrix::new(&queries[..queries.len().min(self.table.len().saturating_mul(dim))], dim)?))
    }

    /// The same rows, of which none is removed, with a new graph. It takes the `shared` codec if that suits them.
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
        // In the fast layout, reading rows to rerank is up to a third of a search.
        if let (Layout::Fast, Some(table)) = (graph.layout(), Arc::get_mut(&mut self.table)) {
            table.narrow(monitor.spill)?;
        }
        Ok(Self { graph: Arc::new(graph), ..self })
    }

    /// The number of rows that have not been removed.
    pub fn live(&self) -> usize {
        self.table.len() - self.removed.count()
    }

    pub fn live_rows(&self) -> impl Iterator<Item = u32> + Clone {
        (0..self.table.len() as u32).filter(|&row| !self.removed.has(row))
    }

    /// The live row with this id or text key.
    #[inline]
    pub fn find(&self, key: Key<'_>) -> Option<u32> {
        self.table.find(key, |row| !self.removed.has(row))
    }
}
