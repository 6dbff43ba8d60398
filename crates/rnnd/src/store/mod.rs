//! The rows of an index. They lie in segments: a main one, and a few small ones of the rows added since it was built.

mod key_map;
mod narrow;
mod removed;
mod table;
mod texts;

use std::sync::Arc;

use rnnd_build::internal::{Monitor, Recipe, SampleQueries};
use rnnd_graph::Layout;
use rnnd_graph::internal::{Codec, Parts};

pub(crate) use self::key_map::KeyMap;
#[cfg(feature = "files")]
pub(crate) use self::key_map::hash;
pub(crate) use self::removed::Removed;
pub(crate) use self::table::Table;
pub(crate) use self::texts::Texts;
use crate::{Key, Result};

/// Rows and their graph, which never change and so are shared between clones, and which rows have been removed.
#[derive(Clone, Debug)]
pub(crate) struct Segment {
    pub table: Arc<Table>,
    /// `None` for a few rows, which are scanned.
    pub graph: Option<Arc<Parts>>,
    pub removed: Removed,
}

impl Segment {
    pub fn unindexed(table: Table) -> Self {
        Self { table: Arc::new(table), graph: None, removed: Removed::default() }
    }

    /// The same rows, of which none is removed, with a new graph. It takes the `shared` codec if that suits them.
    pub fn indexed(
        mut self,
        recipe: Recipe,
        queries: &SampleQueries,
        shared: Option<&Arc<Codec>>,
        monitor: &Monitor<'_>,
    ) -> Result<Self> {
        let graph = recipe.build(self.table.space(), queries, shared, |_| true, |row| self.table.id(row), monitor)?;
        // In the fast layout, reading rows to rerank is up to a third of a search.
        if let (Layout::Fast, Some(table)) = (graph.layout(), Arc::get_mut(&mut self.table)) {
            table.narrow(monitor.spill)?;
        }
        Ok(Self { graph: Some(Arc::new(graph)), ..self })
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
