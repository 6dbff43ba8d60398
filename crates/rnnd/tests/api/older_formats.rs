//! Tests that tuned indexes from earlier releases still reach the recall that they had then, with the same beams.

use rnnd::{Index, Rows, Search};
use rnnd_support::random;

use crate::files::fixture_path;
use crate::support::bytes;

/// Each fixture's format version, name and recalls. A fixture holds 700 synthetic rows of 16 values, and was tuned to a
/// recall of 0.97. The four figures are the recall@10 that the release which wrote it had on [`queries`]: with the
/// stored beam, and with beams of 10, 16 and 24.
const FIXTURES: [(u32, &str, [f64; 4]); 4] = [
    (1, "tuned", [0.9694, 0.5334, 0.6618, 0.7842]),
    (1, "tuned-removed", [0.9696, 0.6828, 0.7726, 0.8418]),
    (2, "tuned-fast", [0.9680, 0.5924, 0.6998, 0.8092]),
    (2, "tuned-lean", [0.9640, 0.5684, 0.6812, 0.7932]),
];

fn queries() -> Rows<'static> {
    Rows::owned(Vec::from_iter((0..500 * 16).map(|at| (random::mix(2, at) % 101) as f32 - 50.0)), 16).unwrap()
}

#[test]
fn a_stored_or_given_beam_finds_what_it_found_then_and_after_a_save() {
    for (version, name, recalls) in FIXTURES {
        let opened = Index::load(fixture_path(version, name)).unwrap();
        let (saved, ten) = (Index::from_bytes(&bytes(&opened)).unwrap(), Search::nearest(10));
        let truth = opened.search_batch(&queries(), &ten.exact()).unwrap();
        for (search, then) in [ten, ten.beam(10), ten.beam(16), ten.beam(24)].iter().zip(recalls) {
            let [now, later] = [&opened, &saved].map(|index| index.search_batch(&queries(), search).unwrap());
            let recall = now.recall(&truth, 10);
            // The upper limit shows that the search still uses the graph, and does not pass by scanning all rows.
            assert!((then - 0.005..then + 0.06).contains(&recall), "{version} {name} {search:?}: {recall} for {then}");
            assert!(now.iter().eq(later.iter()));
        }
    }
}
