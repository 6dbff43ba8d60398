//! Tests recall on data with awkward distributions, on which a shortcut in the build could silently give a poor graph.

use rnnd::{Metric, Search};

use crate::support::{LAYOUTS, METRICS, Rng, build, build_as, build_shards, find, recall};

type Data = Vec<Vec<f32>>;

const COUNT: usize = 8000;
const QUERIES: usize = 50;
const DIM: usize = 96;
const SHARDS: usize = 6;

/// Asserts that both layouts and a sharded index reach a high recall, that every row is reachable, and that the shards
/// are balanced.
#[track_caller]
fn check_recall_for(metric: Metric, base: &[Vec<f32>], queries: &[Vec<f32>]) {
    for layout in LAYOUTS {
        let index = build_as(layout, metric, base);
        index.verify().unwrap();
        assert_eq!(index.stats().unreachable, 0);
        let recall = recall(&index, base, queries, 10, 200);
        assert!(recall >= 0.98, "{metric}, {layout}: {recall}");
    }
    let sharded = build_shards(metric, base, SHARDS);
    let (recall, largest) =
        (recall(&sharded, base, queries, 10, 200), sharded.shards().iter().map(|shard| shard.len()).max());
    assert!(recall >= 0.98, "{metric}, in shards: {recall}");
    assert!(largest <= Some(base.len() / SHARDS * 3 / 2), "{metric}: a shard has {largest:?} rows");
}

/// Holds some rows of `base` out as queries, and runs [`check_recall_for`] under each of the `metrics`.
#[track_caller]
fn check_recall(metrics: &[Metric], mut base: Data) {
    let mut rng = Rng(3);
    let queries: Data = (0..QUERIES).map(|_| base.swap_remove(rng.below(base.len()))).collect();
    metrics.iter().for_each(|&metric| check_recall_for(metric, &base, &queries));
}

fn sheet() -> Data {
    Rng(1).sheet(COUNT, DIM)
}

/// Replaces every value by `change(row, column, value)`.
fn mapped(data: Data, mut change: impl FnMut(usize, usize, f32) -> f32) -> Data {
    data.into_iter()
        .enumerate()
        .map(|(row, values)| values.into_iter().enumerate().map(|(at, value)| change(row, at, value)).collect())
        .collect()
}

#[test]
fn plain_data_of_any_dimension() {
    for dim in [1, 2, 3, 17, 100, 200, 401] {
        check_recall(if dim == 1 { &METRICS[..1] } else { &METRICS }, Rng(1).sheet(5000, dim));
    }
}

#[test]
fn far_clusters() {
    for clusters in [8, 100, 700] {
        let centers = Rng(2).noise(clusters, DIM);
        check_recall(&METRICS[..2], mapped(sheet(), |row, at, value| value + 30.0 * centers[row % clusters][at]));
    }
}

#[test]
fn clusters_at_several_scales() {
    let centers = Rng(2).noise(16, DIM);
    check_recall(
        &[Metric::L2],
        mapped(sheet(), |row, at, value| centers[row % 16][at] + value * 0.1f32.powi(row as i32 % 4)),
    );
}

#[test]
fn copies_of_the_mean() {
    check_recall(&METRICS, mapped(sheet(), |row, _, value| if row % 3 == 0 { 0.01 } else { value }));
}

#[test]
fn near_copies() {
    let (originals, mut rng) = (Rng(1).sheet(40, DIM), Rng(5));
    check_recall(
        &[Metric::L2],
        mapped(
            sheet(),
            |row, at, value| if row % 2 == 0 { value } else { originals[row % 80 / 2][at] + 1e-4 * rng.normal() },
        ),
    );
}

#[test]
fn every_copy_is_returned_in_order_of_id() {
    let originals = Rng(1).sheet(300, 24);
    let base: Data = (0..300 * 20).map(|row| originals[row % 300].clone()).collect();
    let hits = find(&build(Metric::L2, &base), &originals[7], Search::nearest(20).beam(20));
    assert!(hits.iter().map(|hit| hit.id).eq((7..6000).step_by(300)));
}

#[test]
fn one_huge_row() {
    check_recall(&METRICS, mapped(sheet(), |row, _, value| if row == 17 { 1e9 * value } else { value }));
}

#[test]
fn one_huge_column() {
    check_recall(&[Metric::L2], mapped(sheet(), |_, at, value| if at == 5 { 1e3 * value } else { value }));
    check_recall(&[Metric::L2], mapped(sheet(), |row, at, value| if at == 5 { 1e6 * (row % 3) as f32 } else { value }));
}

#[test]
fn a_common_offset() {
    check_recall(&[Metric::L2], mapped(sheet(), |_, _, value| value + 1e5));
}

#[test]
fn heavy_tails() {
    let scales = Rng(4).noise(COUNT, 1);
    check_recall(&METRICS, mapped(sheet(), |row, _, value| value * (2.0 * scales[row][0]).exp()));
}

#[test]
fn extreme_scales() {
    for scale in [1e-36, 1e-25, 1e-12, 1e12, 1e16] {
        check_recall(&METRICS, mapped(Rng(1).sheet(3000, 24), |_, _, value| value * scale));
    }
    let scale = |row: usize| 10f32.powi(row as i32 % 75 - 38);
    check_recall(&[Metric::Cosine], mapped(Rng(1).sheet(3000, 24), |row, _, value| value * scale(row)));
}

#[test]
fn queries_outside_the_data() {
    let (base, queries) = (sheet(), mapped(Rng(8).sheet(QUERIES, DIM), |_, _, value| 6.0 * value));
    let recalls = [200, 800].map(|beam| recall(&build(Metric::L2, &base), &base, &queries, 10, beam));
    assert!(recalls[0] >= 0.95 && recalls[1] >= 0.99, "{recalls:?}");
}

#[test]
fn far_clusters_of_noise() {
    let centers = Rng(2).noise(200, DIM);
    check_recall(
        &[Metric::L2],
        mapped(Rng(1).noise(20_000, DIM), |row, at, value| value + 100.0 * centers[row / 100][at]),
    );
}

#[test]
fn queries_between_tight_clusters_on_a_map() {
    let (towns, offsets) = (Rng(2).noise(300, 2), Rng(1).noise(50_000, 2));
    let (base, queries) = (
        mapped(offsets, |row, at, value| 50.0 * towns[row % 300][at] + value / 50.0),
        mapped(Rng(3).noise(300, 2), |_, _, value| 50.0 * value),
    );
    for layout in LAYOUTS {
        let recall = recall(&build_as(layout, Metric::L2, &base), &base, &queries, 10, 96);
        assert!(recall >= 0.98, "{layout}: {recall}");
    }
}

#[test]
fn a_grid_full_of_ties() {
    check_recall(&[Metric::L2], (0..COUNT).map(|row| vec![(row % 100) as f32, (row / 100) as f32]).collect());
}

#[test]
fn sparse_rows() {
    let mut rng = Rng(6);
    let row = |_| {
        let (mut row, topic) = (vec![0.0; 300], rng.below(290));
        (0..4).for_each(|_| row[topic + rng.below(10)] = rng.normal().abs());
        row
    };
    check_recall(&METRICS, (0..COUNT).map(row).collect());
}

#[test]
fn a_star_around_one_hub() {
    let spoke = |at: usize| (0..700).map(|axis| if axis == at { 1.0 + at as f32 / 1e3 } else { 0.0 }).collect();
    let base: Data = (0..=700).map(spoke).collect();
    check_recall_for(Metric::L2, &base, &base[..QUERIES]);
}

#[test]
fn zero_rows_are_at_distance_one_under_cosine() {
    check_recall(&METRICS[1..], mapped(sheet(), |row, _, value| if row % 10 == 0 { 0.0 } else { value }));
    let base: Data = (0..500).map(|row| if row == 3 { vec![0.0; 2] } else { vec![1.0, row as f32 / 500.0] }).collect();
    let index = build(Metric::Cosine, &base);
    let hit = index.search(&[-1.0, 0.0], 1).unwrap()[0];
    assert_eq!((hit.id, hit.distance, index.build_report().unwrap().zero_rows), (3, 1.0, 1));
}

#[test]
fn tiny_inputs_are_exact() {
    for count in [1, 2, 3, 9, 21, 33, 65, 130] {
        let (base, queries) = (Rng(1).noise(count, 8), Rng(2).noise(5, 8));
        METRICS.into_iter().for_each(|metric| assert_eq!(recall(&build(metric, &base), &base, &queries, 10, 200), 1.0));
    }
}

#[test]
fn a_wide_beam_takes_recall_to_one() {
    let (base, queries) = (Rng(1).noise(6000, 128), Rng(2).noise(20, 128));
    METRICS
        .into_iter()
        .for_each(|metric| assert_eq!(recall(&build(metric, &base), &base, &queries, 10, 3000), 1.0, "{metric}"));
}
