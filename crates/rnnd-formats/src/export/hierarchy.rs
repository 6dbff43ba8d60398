//! An index's graph as HNSW has it: a node per row, each with links on the levels that it reaches.

use rnnd::__private::View;
use rnnd_graph::CsrLayer;

use crate::Result;
use crate::error::refuse;

/// Ends a chain of rows.
const NONE: u32 = u32::MAX;

/// Links are given as rows.
pub(super) struct Hierarchy<'a> {
    pub view: &'a View,
    layers: Vec<CsrLayer<'a>>,
    /// All rows, with near ones together.
    pub order: Vec<u32>,
    /// Each row's vertex, and the row after it among those that hang on that vertex.
    places: Vec<(u32, u32)>,
    /// The row that searches start from.
    pub entry: u32,
    /// The most links on any level.
    pub capacity: usize,
}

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
        let mut places = vec![(NONE, NONE); graph.len()];
        view.csr().copies().iter().for_each(|&[row, next]| places[row as usize].1 = next);
        let mut order = Vec::with_capacity(graph.len());
        for (vertex, &first) in (0..).zip(layers[0].rows) {
            let start = order.len();
            order.extend(std::iter::successors(Some(first), |&row| {
                Some(places[row as usize].1).filter(|&next| next != NONE)
            }));
            // Zero rows have no vertex, so they hang on the entry's as its copies would.
            order.extend(if first == entry { graph.zero_rows() } else { &[] });
            for (at, &row) in order.iter().enumerate().skip(start) {
                places[row as usize] = (vertex, order.get(at + 1).copied().unwrap_or(NONE));
            }
        }
        let degrees =
            layers.iter().flat_map(|layer| layer.offsets.array_windows().map(|[start, end]| (end - start) as usize));
        let capacity = degrees.fold(graph.max_degree(), usize::max);
        Ok(Self { view, layers, order, places, entry, capacity })
    }

    /// The row's number in an upper layer, if it is there. Those keep the bottom layer's order.
    fn landmark(&self, row: u32, level: usize) -> Option<usize> {
        let (rows, vertex) = (self.layers.get(level)?.rows, |row: &u32| self.places[*row as usize].0);
        rows.binary_search_by_key(&vertex(&row), vertex).ok().filter(|&at| rows[at] == row)
    }

    /// The highest level that a row is on.
    pub fn level(&self, row: u32) -> usize {
        (1..).take_while(|&level| self.landmark(row, level).is_some()).count()
    }

    /// A row's links on one of its levels.
    pub fn links(&self, row: u32, level: usize) -> Vec<u32> {
        if level > 0 {
            return self.landmark(row, level).into_iter().flat_map(|at| targets(&self.layers[level], at)).collect();
        }
        // Copies form a chain. Where that takes a link's place, the last copy still has them all.
        let (vertex, next) = self.places[row as usize];
        let next = Some(next).filter(|&next| next != NONE);
        next.into_iter().chain(targets(&self.layers[0], vertex as usize)).take(self.capacity).collect()
    }
}
