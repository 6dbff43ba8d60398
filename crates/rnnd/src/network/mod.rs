//! The graph over a table, with the codes that searches walk on.

use rnnd_build::{Copies, Method, Monitor, Vertices};
use rnnd_distance::codes::{self, Codes, Training};
use rnnd_distance::{Buffer, Points};
use rnnd_graph::Graph;

use crate::error::Lift;
use crate::table::Table;
use crate::{Metric, Result};

/// How a network is built, kept so that a rebuild does the same.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Recipe {
    pub method: Method,
    pub seed: u64,
}

/// Every row is either among `zeros` or in the chain of copies of one vertex.
#[derive(Debug)]
pub(crate) struct Network {
    pub graph: Graph,
    pub vertices: Vertices,
    /// Each row's next copy, in order of id; empty while no row has one.
    pub next_copy: Buffer<u32>,
    /// The rows that have no point, in order of id. As vertices they would be near everything.
    pub zeros: Buffer<u32>,
    /// Under inner product, each vertex's length; its code holds only its direction.
    pub lengths: Buffer<f32>,
    /// The number of rows at the last build.
    pub built_rows: usize,
}

impl Network {
    pub fn build(table: &Table, recipe: Recipe, monitor: &Monitor<'_>) -> Result<Self> {
        Self::build_without(table, &[], recipe, monitor)
    }

    /// A network in which no walk finds the sorted rows `left_out`.
    pub fn build_without(
        table: &Table,
        left_out: &[u32],
        Recipe { method, seed }: Recipe,
        monitor: &Monitor<'_>,
    ) -> Result<Self> {
        let copies = Self::find_copies(table, left_out, monitor)?;
        let (vertices, graph) =
            rnnd_build::build(table.graph_points(), &copies.firsts, method, seed, monitor).lift()?;
        let mut zeros: Vec<u32> = (0..table.scales.len() as u32).filter(|&row| table.is_zero(row)).collect();
        zeros.sort_unstable_by_key(|&row| table.id(row));
        let (zeros, lengths) = (Buffer::sharing(zeros), Buffer::default());
        let mut network = Self { graph, vertices, next_copy: copies.next, zeros, lengths, built_rows: table.len() };
        if table.metric == Metric::InnerProduct {
            network.code_directions(table, seed, monitor)?;
        }
        Ok(network)
    }

    pub fn find_copies(table: &Table, left_out: &[u32], monitor: &Monitor<'_>) -> Result<Copies> {
        let included = |row| !table.is_zero(row) && left_out.binary_search(&row).is_err();
        Copies::find(table.measured_points(), included, |row| table.id(row), monitor).lift()
    }

    /// Replaces the build's codes by ones from which a dot product can be told.
    fn code_directions(&mut self, table: &Table, seed: u64, monitor: &Monitor<'_>) -> Result<()> {
        let scales = Table::admit_all(table.isa, Metric::Cosine, &table.matrix)?;
        let (points, rows) = (Points { scales: Some(&scales), ..table.raw() }, &self.vertices.rows);
        self.vertices.quantizer = codes::train(points, rows, Training { seed, may_project: false }).lift()?;
        self.vertices.codes = Codes::encode(&self.vertices.quantizer, points, rows, &|| monitor.cancelled()).lift()?;
        self.lengths = Buffer::from_fn(rows.len(), |vertex| (1.0 / scales[rows[vertex] as usize]) as f32).lift()?;
        Ok(())
    }

    /// The first row of a vertex. A mapped file may hold anything, so it is kept in range.
    #[inline(always)]
    pub fn row(&self, vertex: u32, rows: usize) -> u32 {
        self.vertices.rows[vertex as usize].min(rows as u32 - 1)
    }

    /// A row and the copies after it.
    #[inline(always)]
    pub fn copies(&self, row: u32) -> impl Iterator<Item = u32> + Clone {
        chain(&self.next_copy, row)
    }
}

/// A row and its successors in `next`. It ends even if a mapped file holds a cycle.
#[inline(always)]
pub(crate) fn chain(next: &[u32], row: u32) -> impl Iterator<Item = u32> + Clone {
    let successor = |&row: &u32| next.get(row as usize).copied().filter(|&row| (row as usize) < next.len());
    std::iter::successors(Some(row), successor).take(next.len().max(1))
}

#[cfg(test)]
mod fixtures;
