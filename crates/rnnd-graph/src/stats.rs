//! Statistics of a graph's structure for reports: the sizes of its layers, its degrees, and any unreachable rows.
//!
//! A graph is a stack of layers, as in HNSW. A *row* is one of the user's vectors, and equal rows share one vertex.

use rnnd_distance::Result;
use rnnd_support::{Threads, collect, filled};

use crate::graph::Graph;

/// The statistics that [`Graph::stats`] returns. Degrees are those of the bottom layer, which holds all vertices.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stats {
    /// The number of vertices in each layer, from the bottom up.
    pub layers: Vec<usize>,
    /// A histogram: `out_degrees[d]` is the number of vertices that have `d` outgoing edges.
    pub out_degrees: Vec<usize>,
    /// A histogram: `in_degrees[d]` is the number of vertices that have `d` incoming edges.
    pub in_degrees: Vec<usize>,
    /// The row numbers of the vertices to which no path leads from the top layer, where searches start. There are none
    /// unless the graph's bytes are damaged.
    pub unreachable: Vec<u32>,
}

impl Graph {
    /// Computes the graph's statistics in a pass over all its edges, on the current rayon pool. A graph without edges
    /// has one layer, and empty histograms.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out, or if the system will not start a thread.
    pub fn stats(&self) -> Result<Stats> {
        let Some(parts) = &self.parts else { return Ok(Stats { layers: vec![self.len()], ..Stats::default() }) };
        let (layers, vertices) = (&parts.layers, 0..parts.rows.len() as u32);
        let mut in_degrees = filled(vertices.len(), 0)?;
        let targets = vertices.clone().flat_map(|vertex| layers.bottom.padded_targets(vertex));
        targets.filter(|target| vertices.contains(target)).for_each(|&target| in_degrees[target as usize] += 1);
        let reach = Threads::default().run(|| layers.reach())?.0?;
        let lost = vertices.clone().filter(|&vertex| !reach.has(vertex));
        Ok(Stats {
            layers: (0..=layers.upper.len()).map(|level| layers.layer(level).vertices()).collect(),
            out_degrees: histogram(vertices.map(|vertex| layers.bottom.neighbors(vertex).len()))?,
            in_degrees: histogram(in_degrees.iter().copied())?,
            unreachable: collect(
                lost.flat_map(|vertex| parts.copies(parts.first_row(vertex, self.len()))).take(self.len()),
            )?,
        })
    }
}

fn histogram(degrees: impl Iterator<Item = usize> + Clone) -> Result<Vec<usize>> {
    let mut counts = filled(degrees.clone().max().map_or(0, |most| most + 1), 0)?;
    degrees.for_each(|degree| counts[degree] += 1);
    Ok(counts)
}
