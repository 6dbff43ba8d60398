//! An index's graph as HNSW has it: a node per row, each with links on the levels that it reaches.

use rnnd::__private::View;
use rnnd_graph::internal::NONE;

use crate::Result;
use crate::error::refuse;

/// Links are given as rows.
pub(super) struct Hierarchy<'a> {
    pub view: &'a View,
    /// All rows, with near ones together.
    pub order: Vec<u32>,
    /// Each row's vertex, and the row after it among those that hang on that vertex.
    places: Vec<(u32, u32)>,
    /// Each vertex's first row.
    firsts: Vec<u32>,
    /// The row that searches start from.
    pub entry: u32,
    /// The most links on any level.
    pub capacity: usize,
}

impl<'a> Hierarchy<'a> {
    pub fn new(view: &'a View) -> Result<Self> {
        let graph = view.graph();
        let vertices = 0..graph.bottom.vertices() as u32;
        if vertices.is_empty() {
            refuse!("an index with no rows, or only zero ones, has no graph to export");
        }
        let entry = graph.upper.last().map_or(0, |top| top.vertices[0]);
        // Zero rows have no vertex, so they hang on the entry's as its copies would.
        let rows_of = |vertex| {
            view.rows(vertex).chain(view.zeros().iter().copied().take(if vertex == entry { usize::MAX } else { 0 }))
        };
        let order: Vec<u32> = vertices.clone().flat_map(rows_of).collect();
        let mut places = vec![(NONE, NONE); order.len()];
        for vertex in vertices.clone() {
            for (row, next) in rows_of(vertex).zip(rows_of(vertex).skip(1).chain([NONE])) {
                places[row as usize] = (vertex, next);
            }
        }
        let firsts: Vec<u32> = vertices.flat_map(|vertex| view.rows(vertex).next()).collect();
        let capacity = (0..=graph.upper.len()).map(|level| graph.layer(level).width()).max().unwrap_or(0);
        Ok(Self { view, order, places, entry: firsts[entry as usize], firsts, capacity })
    }

    /// The row's number in an upper layer, if it is there.
    fn landmark(&self, row: u32, level: usize) -> Option<u32> {
        let vertex = self.places[row as usize].0;
        let landmarks = self.view.graph().upper.get(level - 1).filter(|_| self.firsts[vertex as usize] == row)?;
        landmarks.vertices.binary_search(&vertex).ok().map(|at| at as u32)
    }

    /// The highest level that a row is on.
    pub fn level(&self, row: u32) -> usize {
        (1..).take_while(|&level| self.landmark(row, level).is_some()).count()
    }

    /// A row's links on one of its levels.
    pub fn links(&self, row: u32, level: usize) -> Vec<u32> {
        let graph = self.view.graph();
        if let Some(landmarks) = level.checked_sub(1).map(|at| &graph.upper[at]) {
            let neighbors = self.landmark(row, level).map_or(&[][..], |at| landmarks.layer.neighbors(at));
            return neighbors.iter().map(|&at| self.firsts[landmarks.vertices[at as usize] as usize]).collect();
        }
        // Copies form a chain. Where that takes a link's place, the last copy still has them all.
        let (vertex, next) = self.places[row as usize];
        let neighbors = graph.bottom.neighbors(vertex).iter().map(|&vertex| self.firsts[vertex as usize]);
        Some(next).filter(|&next| next != NONE).into_iter().chain(neighbors).take(self.capacity).collect()
    }
}
