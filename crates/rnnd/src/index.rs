//! The index, and what it says about itself.

use std::fmt;

use rnnd_build::Method;
use rnnd_distance::Buffer;

use crate::network::{Network, Recipe};
use crate::search::Defaults;
use crate::table::Table;
use crate::{BuildReport, Builder, ElementType, Metric, Preset};

/// Rows, and a graph that finds the ones nearest to a query.
///
/// Searches take `&self` and can run on many threads at once. Changes take `&mut self`; a server puts the index
/// behind a `RwLock`, or builds a new one and swaps it in.
pub struct Index {
    pub(crate) table: Table,
    pub(crate) network: Network,
    pub(crate) recipe: Recipe,
    pub(crate) defaults: Defaults,
    pub(crate) report: Option<BuildReport>,
    /// The file that the index reads in place, until it has been verified.
    pub(crate) unverified: Option<Buffer<u8>>,
}

impl Index {
    /// Starts a build, with the L2 metric and the fast preset.
    pub fn builder<'a>() -> Builder<'a> {
        Builder::default()
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.table.live()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Values in a row.
    pub fn dim(&self) -> usize {
        self.table.matrix.dim()
    }

    /// How distance is measured.
    pub fn metric(&self) -> Metric {
        self.table.metric
    }

    /// The type that rows are stored in.
    pub fn element_type(&self) -> ElementType {
        ElementType::of(self.table.matrix.kind())
    }

    /// How the graph was built.
    pub fn preset(&self) -> Preset {
        if self.recipe.method == Method::Fast { Preset::Fast } else { Preset::Paper }
    }

    /// The beam that a search for `k` neighbours uses unless told otherwise; see [`tune`](Self::tune).
    pub fn default_beam(&self, k: usize) -> usize {
        self.defaults.beam_for(k)
    }

    /// The instruction set in use: `avx512`, `avx2`, `neon` or `scalar`. The variable `RNND_ISA` can force one.
    pub fn isa(&self) -> &'static str {
        self.table.isa.name()
    }

    /// What the build cost; `None` for an index that was loaded.
    pub fn build_report(&self) -> Option<&BuildReport> {
        self.report.as_ref()
    }

    /// Every row's id, in the order that rows were added.
    pub fn ids(&self) -> impl Iterator<Item = u64> {
        self.table.live_rows().map(|row| self.table.id(row))
    }

    /// Whether a row has this id.
    pub fn contains(&self, id: u64) -> bool {
        self.table.row_of(id).is_some()
    }

    /// The values of the row with this id.
    pub fn get(&self, id: u64) -> Option<Vec<f32>> {
        self.table.row_of(id).map(|row| self.table.raw().to_vec(row))
    }

    /// The label of the row with this id, if it has one.
    pub fn label(&self, id: u64) -> Option<&str> {
        if self.table.labels.len() == 0 { None } else { self.table.labels.get(self.table.row_of(id)? as usize) }
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Index({} x {} {}, {})", self.len(), self.dim(), self.element_type(), self.metric())
    }
}
