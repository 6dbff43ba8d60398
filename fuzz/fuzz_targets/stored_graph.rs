//! Fuzzes opening and searching arbitrary bytes as a stored graph. The input's checksums are recomputed first, so that
//! damage reaches the code behind them. The seed corpus is the test fixtures of the graph format.

#![no_main]

#[path = "../../crates/rnnd/tests/api/damage.rs"]
#[allow(dead_code)]
mod damage;

use rnnd_graph::{BorrowedGraph, Matrix, RowSet, Scratch, Search};
use rnnd_support::Buffer;

/// A stored graph has no rows, so the target makes up as many as the graph claims, and two queries. It skips a graph
/// that would need more than this many values.
const MOST_VALUES: usize = 1 << 15;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut bytes = Buffer::copied(data).unwrap();
    damage::repair_checksums(bytes.as_mut().unwrap());
    let Ok(graph) = BorrowedGraph::new(&bytes) else { return };
    let (len, dim) = (graph.len(), graph.dim());
    if (len + 2) * dim > MOST_VALUES {
        return;
    }
    let values = Vec::from_iter((0..(len + 2) * dim).map(|at| (at * at % 101) as f32 - 50.0));
    let all = Matrix::new(&values, dim).unwrap();
    let (rows, queries) = (all.rows(0..len).unwrap(), all.rows(len..len + 2).unwrap());
    let some = [2, 9, 70].map(|every| graph.filter(RowSet::from_fn(len, |row| row % every == 0).unwrap()).unwrap());
    let (three, is_rare, mut scratch) = (Search::nearest(3).beam(4), |row| row % 40 == 0, Scratch::default());
    let others = [three, three.exact(), three.filter(&is_rare), Search::within(9e3).beam(8)];
    for search in others.into_iter().chain(some.iter().map(|filter| three.only(filter))) {
        let check =
            |_, found: rnnd_graph::Found<'_>| assert!(found.neighbors().all(|found| (found.row as usize) < len));
        graph.search_batch(rows, queries, &search, &mut scratch, check).unwrap();
    }
    let _ = (graph.verify(rows), graph.to_csr(), graph.stats(), graph.stored_size());
});
