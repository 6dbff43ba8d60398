//! Tests the recall and the cost of searches that span several graphs: an index with recently added rows, which get a
//! small graph of their own, and an index in shards.

use rnnd::__private::Searchable;
use rnnd::{Index, Metric, Rebuilds, Search};

use crate::support::{LAYOUTS, Rng, build, build_as, build_shards, bytes, recall, rows};

/// Returns how many distances it takes to search for all the `queries`.
fn distances(index: &impl Searchable, queries: &[Vec<f32>], beam: usize) -> f64 {
    index.search_batch(&rows(queries), &Search::nearest(10).beam(beam)).unwrap().distance_evals() as f64
}

#[test]
fn a_recent_graph_costs_little() {
    let (base, queries) = (Rng(1).sheet(14_000, 300), Rng(2).sheet(100, 300));
    for layout in LAYOUTS {
        let (mut index, fresh) = (build_as(layout, Metric::L2, &base[..12_100]), build_as(layout, Metric::L2, &base));
        index.add(rows(&base[12_100..])).unwrap();
        assert_eq!(index.stats().recent, 1900);
        let index = Index::from_bytes(&bytes(&index)).unwrap();
        assert!(recall(&index, &base, &queries, 10, 24) >= recall(&fresh, &base, &queries, 10, 24) - 0.01);
        let ratio = distances(&index, &queries, 24) / distances(&fresh, &queries, 24);
        assert!(ratio < 1.5, "{layout}: {ratio}");
    }
}

#[test]
fn recent_rows_that_the_codec_does_not_suit_get_their_own() {
    let moved = |rows: Vec<Vec<f32>>, scale: f32, offset: f32| {
        Vec::from_iter(rows.iter().map(|row| Vec::from_iter(row.iter().map(|value| value * scale + offset))))
    };
    for (scale, offset) in [(1.0, 50.0), (1e-3, 0.0), (40.0, 0.0)] {
        let base = [Rng(1).sheet(6000, 200), moved(Rng(2).sheet(3000, 200), scale, offset)].concat();
        let mut index = Index::builder().rebuilds(Rebuilds::OnRequest).build(rows(&base[..6000])).unwrap();
        index.add(rows(&base[6000..])).unwrap();
        let queries = [moved(Rng(3).sheet(50, 200), scale, offset), Rng(4).sheet(50, 200)].concat();
        assert!(recall(&index, &base, &queries, 10, 96) >= 0.99, "{scale} {offset}");
    }
}

#[test]
fn a_later_shard_is_left_when_it_cannot_better_the_answer() {
    let (base, queries) = (Rng(1).sheet(32_000, 200), Rng(2).sheet(100, 200));
    let (sharded, whole) = (build_shards(Metric::L2, &base, 16), build(Metric::L2, &base));
    assert!(recall(&sharded, &base, &queries, 10, 40) >= 0.97);
    let ratio = distances(&sharded, &queries, 40) / distances(&whole, &queries, 40);
    assert!(ratio < 2.0, "{ratio}");
}
