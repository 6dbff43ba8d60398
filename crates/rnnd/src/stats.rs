//! The shape of an index's graph.

use crate::Index;

/// Figures about an index. Degrees are those of the bottom layer, whose vertices are the distinct rows.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// The number of vertices in each layer, from the bottom up.
    pub layers: Vec<usize>,
    /// At each position, the number of vertices with that many out-edges.
    pub out_degrees: Vec<usize>,
    /// At each position, the number of vertices with that many in-edges.
    pub in_degrees: Vec<usize>,
    /// The mean number of out-edges.
    pub mean_out_degree: f64,
    /// Rows that no search could reach. It is zero unless a mapped file is damaged.
    pub unreachable: usize,
    /// Removed rows that take up room until the next rebuild.
    pub removed: usize,
    /// Bytes in the code that stands in for a row during a search.
    pub code_bytes: usize,
    /// The size of the index, in memory and saved.
    pub bytes: u64,
    /// The default beam.
    pub beam: usize,
    /// The default degree limit, if there is one.
    pub max_degree: Option<usize>,
}

impl Index {
    /// Measures the graph, which takes a pass over all of it.
    pub fn stats(&self) -> Stats {
        let (graph, network) = (&self.network.graph, &self.network);
        let vertices = 0..graph.bottom.vertices() as u32;
        let mut in_degrees = vec![0; vertices.len()];
        for &target in graph.bottom.targets().iter().filter(|&&target| vertices.contains(&target)) {
            in_degrees[target as usize] += 1;
        }
        let reach = graph.reach();
        let lost = vertices.clone().filter(|&vertex| !reach.has(vertex));
        let lost_rows =
            lost.flat_map(|vertex| network.copies(network.row(vertex, self.table.len()))).take(self.table.len());
        Stats {
            layers: (0..=graph.upper.len()).map(|level| graph.layer(level).vertices()).collect(),
            out_degrees: histogram(vertices.clone().map(|vertex| graph.bottom.neighbors(vertex).len())),
            mean_out_degree: in_degrees.iter().sum::<usize>() as f64 / vertices.len().max(1) as f64,
            in_degrees: histogram(in_degrees.into_iter()),
            unreachable: lost_rows.filter(|&row| !self.table.is_removed(row)).count(),
            removed: self.table.removed_count,
            code_bytes: network.vertices.quantizer.stride(),
            bytes: self.file_size(),
            beam: self.defaults.beam,
            max_degree: self.defaults.max_degree,
        }
    }
}

fn histogram(degrees: impl Iterator<Item = usize>) -> Vec<usize> {
    let mut counts = Vec::new();
    for degree in degrees {
        counts.resize(counts.len().max(degree + 1), 0);
        counts[degree] += 1;
    }
    counts
}
