//! The graph's invariants on rows of bits, among which ties and copies are the rule.

#![no_main]

use rnnd_build::{Builder, Schedule};
use rnnd_graph::{Matrix, Metric, Scratch, Search, on_calling_thread};
use rnnd_support::random;

/// The largest sizes stand for these numbers of rows, from which a build has leaders and checks itself.
const LARGE_COUNTS: [usize; 2] = [705, 1100];
const MOST_ROWS: usize = 150;

/// Rows that repeat the `pattern`, each with up to `flips` of its bits flipped. Rows with one flip are all equally far apart.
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
