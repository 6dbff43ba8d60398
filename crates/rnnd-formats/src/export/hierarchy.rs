//! Presents rnnd's layered graph as an HNSW graph, for the hnswlib and Faiss writers.
//!
//! HNSW has one node per row (indexed vector). rnnd has one vertex for a row and all its exact copies, and under cosine
//! or inner product it has no vertex for a zero vector. This module gives each of those rows a node too. The rows of a
//! vertex form a chain, in which each links to the next and also to the vertex's neighbours. Only the first row of a
//! chain can be on an upper level.

use rnnd::__private::View;
use rnnd_graph::CsrLayer;

use crate::Result;
use crate::error::refuse;

/// This value in place of a next row marks the end of a chain.
const NONE: u32 = u32::MAX;

/// An HNSW graph whose nodes and links are identified by row number.
pub(super) struct Hierarchy<'a> {
    pub view: &'a View,
    /// The graph's layers, from the bottom up. Layer `l` is HNSW's level `l`.
    layers: Vec<CsrLayer<'a>>,
    /// All rows in the order of their vertices. rnnd numbers near vertices close together, so this order does the same
    /// for near rows.
    pub order: Vec<u32>,
    /// For each row, its vertex in the bottom layer, and the next row in that vertex's chain or `NONE`.
    vertex_and_next: Vec<(u32, u32)>,
    /// The row that searches start from, which is on the top level.
    pub entry: u32,
    /// The largest number of links that a node may have on any level. hnswlib and Faiss store lists of this fixed size.
    pub capacity: usize,
}

/// Lists the rows that `vertex` of `layer` has edges to.
fn targets<'a>(layer: &CsrLayer<'a>, vertex: usize) -> impl Iterator<Item = u32> + use<'a> {
    let rows = layer.rows;
    layer.targets[layer.offsets[vertex] as usize..layer.offsets[vertex + 1] as usize]
        .iter()
        .map(move |&at| rows[at as usize])
}

impl<'a> Hierarchy<'a> {
    pub fn new(view: &'a View) -> Result<Self> {
        let (graph, layers) = (view.graph(), view.csr().layers());
        let Some(&entry) = layers[layers.len() - 1].rows.first() else {
            refuse!("an index with no rows, or only zero ones, has no graph to export");
        };
        let mut vertex_and_next = vec![(NONE, NONE); graph.len()];
        view.csr().copies().iter().for_each(|&[row, next]| vertex_and_next[row as usize].1 = next);
        let mut order = Vec::with_capacity(graph.len());
        for (vertex, &first) in (0..).zip(layers[0].rows) {
            let start = order.len();
            order.extend(std::iter::successors(Some(first), |&row| {
                Some(vertex_and_next[row as usize].1).filter(|&next| next != NONE)
            }));
            // Zero rows have no vertex, so they join the chain of the entry vertex, as if they were its copies.
            order.extend(if first == entry { graph.zero_rows() } else { &[] });
            for (at, &row) in order.iter().enumerate().skip(start) {
                vertex_and_next[row as usize] = (vertex, order.get(at + 1).copied().unwrap_or(NONE));
            }
        }
        let degrees =
            layers.iter().flat_map(|layer| layer.offsets.array_windows().map(|[start, end]| (end - start) as usize));
        let capacity = degrees.fold(graph.max_degree(), usize::max);
        Ok(Self { view, layers, order, vertex_and_next, entry, capacity })
    }

    /// Returns the position of `row` in the upper layer `level`, or `None` if the row is not in that layer. A binary
    /// search by bottom-layer vertex finds it, because upper layers keep the order of the bottom layer.
    fn position_in_layer(&self, row: u32, level: usize) -> Option<usize> {
        let (rows, vertex) = (self.layers.get(level)?.rows, |row: &u32| self.vertex_and_next[*row as usize].0);
        rows.binary_search_by_key(&vertex(&row), vertex).ok().filter(|&at| rows[at] == row)
    }

    /// Returns the highest level that `row` is on, where the bottom level is 0.
    pub fn level(&self, row: u32) -> usize {
        (1..).take_while(|&level| self.position_in_layer(row, level).is_some()).count()
    }

    /// Returns the rows that `row` links to on `level`.
    pub fn links(&self, row: u32, level: usize) -> Vec<u32> {
        if level > 0 {
            return self
                .position_in_layer(row, level)
                .into_iter()
                .flat_map(|at| targets(&self.layers[level], at))
                .collect();
        }
        // The link to the next row of the chain comes first, and may push the last neighbour out of a full list. The
        // last row of the chain has no such link, so every neighbour stays reachable through it.
        let (vertex, next) = self.vertex_and_next[row as usize];
        let next = Some(next).filter(|&next| next != NONE);
        next.into_iter().chain(targets(&self.layers[0], vertex as usize)).take(self.capacity).collect()
    }
}
