//! Fuzzes building and searching a graph on rows of packed bits, among which tied distances and equal rows are common.
//! The graph must pass `verify`, and a search must return enough rows, in order, and none nearer than an exact
//! search's.

#![no_main]

use rnnd_build::{Builder, Schedule};
use rnnd_graph::{Matrix, Metric, Scratch, Search, on_calling_thread};
use rnnd_support::random;

/// The size bytes 255 and 254 select these numbers of rows. At 705 a build starts to partition the rows around sampled
/// centres, and at 1,100 it also searches for its own rows to check the graph.
const LARGE_COUNTS: [usize; 2] = [705, 1100];
const MOST_ROWS: usize = 150;

/// Returns `count` rows of `dim` bytes that repeat `pattern`, each with up to `flips` random bits flipped. Equal rows
/// that each get one flip are all equally far apart, which makes many ties.
fn rows_of_bits(count: usize, dim: usize, flips: usize, pattern: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::from_iter((0..count * dim).map(|at| pattern[at % pattern.len()]));
    for flip in 0..count * flips {
        let bit = random::below(0, flip as u64, 8 * dim);
        bytes[flip / flips * dim + bit / 8] ^= 1 << (bit % 8);
    }
    bytes
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[size, width, mode, seed], pattern @ [_, ..])) = data.split_first_chunk() else { return };
    let count = LARGE_COUNTS.get(usize::from(!size)).copied().unwrap_or(usize::from(size) % MOST_ROWS);
    let (dim, metric) = (1 + usize::from(width % 20), if mode & 1 == 0 { Metric::Hamming } else { Metric::Jaccard });
    let bytes = rows_of_bits(count, dim, usize::from(mode >> 2) % 4, pattern);
    let (rows, mut builder) = (Matrix::new(&bytes, dim).unwrap(), Builder::new().metric(metric).seed(seed.into()));
    if mode & 2 != 0 && count < MOST_ROWS {
        builder = builder.paper(Schedule::new(4, 8, 2, 2).unwrap());
    }
    let graph = on_calling_thread(|| builder.build(rows).and_then(|graph| graph.verify(rows).map(|()| graph)))
        .unwrap()
        .unwrap();
    let (query, mut scratch) =
        (Vec::from_iter((0..dim).map(|at| f32::from(pattern[at % pattern.len()]))), Scratch::default());
    let mut distances = |search| {
        Vec::from_iter(
            graph.search(rows, &query, &search, &mut scratch).unwrap().neighbors().map(|found| found.distance),
        )
    };
    let (found, truth) = (distances(Search::nearest(5).beam(8)), distances(Search::nearest(5).exact()));
    assert!(
        found.len() == count.min(5)
            && found.is_sorted()
            && found.iter().zip(&truth).all(|(found, truth)| found >= truth)
    );
});
