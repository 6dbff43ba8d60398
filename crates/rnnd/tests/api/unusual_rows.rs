//! Tests that small groups of unusual rows are found, and that a group with poor recall is reported even where the mean
//! recall is good.

use rnnd::{Index, Layout, Metric, RowGroup, Search, Store};

use crate::support::{LAYOUTS, Rng, build_as, distance, recall_among, rows};

/// Returns synthetic rows in pairs that lie far from all other rows. Few edges lead to such pairs.
fn far_pairs(count: usize, dim: usize) -> Vec<Vec<f32>> {
    let (mut rng, centers) = (Rng(2), Rng(1).noise(count / 2, dim));
    let mut near = |center: &Vec<f32>| Vec::from_iter(center.iter().map(|value| value + 0.1 * rng.normal()));
    centers.iter().chain(&centers).map(&mut near).collect()
}

/// Returns the share of the `queries` for which a search with the narrowest beam finds the row whose id is the query's
/// position.
fn share_found(index: &Index, queries: &[Vec<f32>]) -> f64 {
    let answers = index.search_batch(&rows(queries), &Search::nearest(1).beam(1)).unwrap();
    (0..).zip(answers.iter()).filter(|(id, hits)| hits[0].id == *id).count() as f64 / queries.len() as f64
}

#[test]
fn every_row_finds_itself_with_any_beam_and_so_do_most_near_copies() {
    let (base, mut rng) = (far_pairs(5000, 64), Rng(3));
    let mut moved_by = |noise: f32| {
        let mut moved = base.clone();
        moved.iter_mut().flatten().for_each(|value| *value += noise * rng.normal());
        moved
    };
    let (near_copies, others) = (moved_by(0.002), moved_by(0.4));
    for (layout, metric) in LAYOUTS.into_iter().flat_map(|layout| [(layout, Metric::L2), (layout, Metric::Cosine)]) {
        let mut bytes = Vec::new();
        build_as(layout, metric, &base).write_to(&mut bytes).unwrap();
        let index = Index::from_bytes(&bytes).unwrap();
        let [own, near, other] = [&base, &near_copies, &others].map(|queries| share_found(&index, queries));
        assert!(own == 1.0 && near > 0.95 && other < 0.7, "{layout} {metric}: {own} {near} {other}");
    }
}

#[test]
fn a_build_reports_its_worst_rows_and_warns_only_if_they_fare_badly() {
    let good = build_as(Layout::Fast, Metric::L2, &Rng(1).sheet(5000, 64));
    let stats = good.stats();
    assert_eq!((stats.self_recall, stats.worst_group.map(|worst| worst.recall)), (Some(1.0), Some(1.0)));
    assert_eq!(good.warnings(), [""; 0]);
    assert_eq!(build_as(Layout::Fast, Metric::L2, &Rng(1).sheet(500, 64)).stats().worst_group, None);

    // With so few edges and rounds, the paper preset's graph falls apart. The build's self-check notices that, but does
    // not repair graphs of that preset.
    let starved = Index::builder().preset(rnnd::Preset::Paper).start_degree(1).reverse_degree(1).repeats(1).updates(1);
    let mut bytes = Vec::new();
    starved.build(rows(&Rng(1).noise(5000, 64))).unwrap().write_to(&mut bytes).unwrap();
    let bad = Index::from_bytes(&bytes).unwrap();
    let (worst, warnings) = (bad.stats().worst_group.unwrap(), bad.warnings());
    assert!(worst.recall < 0.9 && worst.recall <= bad.stats().self_recall.unwrap(), "{worst:?}");
    let [warning] = &warnings[..] else { panic!("{warnings:?}") };
    assert!(
        [&format!("{} rows", worst.group), "the key", "wider beam"].iter().all(|part| warning.contains(part)),
        "{warning}"
    );
}

#[test]
fn tuning_reports_the_queries_that_fare_worst() {
    let mut index = build_as(Layout::Fast, Metric::L2, &Rng(1).sheet(8000, 100));
    let mut queries = Rng(2).sheet(300, 100);
    queries.extend(Rng(3).noise(10, 100));
    let tuning = index.tune(0.9, 10, Some(&rows(&queries))).unwrap();
    let worst = tuning.worst_group.unwrap();
    assert!(worst.group != RowGroup::Ordinary && worst.size == 10 && worst.recall <= tuning.recall, "{tuning:?}");
}

#[test]
fn rounding_that_harms_one_row_in_a_hundred_is_warned_of() {
    let mut base = Rng(1).sheet(6000, 64);
    let (center, mut rng) = (base[0].clone(), Rng(2));
    let plain = Index::builder().store(Store::EightBit).build(rows(&base)).unwrap();
    base.extend((0..60).map(|_| Vec::from_iter(center.iter().map(|value| value + 0.004 * rng.normal()))));
    let index = Index::builder().store(Store::EightBit).build(rows(&base)).unwrap();
    let rounding = index.rounding().unwrap();
    assert!(recall_among(&index, &base, &base[6000..], 10, Search::nearest(10), |_| true) < 0.9);
    assert!(rounding.recall_loss() < 0.02 && rounding.worst_recall_loss() > 0.07, "{rounding:?}");
    assert_eq!((plain.warnings().len(), index.warnings().len()), (0, 1));
}

#[test]
fn a_range_search_keeps_the_rows_exactly_at_the_radius() {
    let mut rng = Rng(1);
    let base = Vec::from_iter((0..8000).map(|_| Vec::from_iter((0..22).map(|_| rng.below(2) as f32))));
    let within = |query: &Vec<f32>| base.iter().filter(|row| distance(Metric::L2, query, row) <= 4.0).count();
    let truth: usize = base[..100].iter().map(within).sum();
    for layout in LAYOUTS {
        let answers =
            build_as(layout, Metric::L2, &base).search_batch(&rows(&base[..100]), &Search::within(4.0)).unwrap();
        let found: usize = answers.iter().map(<[_]>::len).sum();
        assert!(100 * found >= 99 * truth && found <= truth, "{layout}: {found} of {truth}");
    }
}
