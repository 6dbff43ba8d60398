//! Adding, removing and replacing.

use rnnd::{Metric, Search};

use crate::support::{METRICS, Rng, build, recall, recall_among, rows};

#[test]
fn random_changes_agree_with_a_plain_map() {
    for seed in 0..12 {
        let mut rng = Rng(seed);
        crate::model::run(250, &mut || rng.below(256) as u8);
    }
}

#[test]
fn rows_added_one_by_one_are_found_without_a_rebuild() {
    let (base, queries) = (Rng(1).sheet(6000, 32), Rng(2).sheet(100, 32));
    for metric in METRICS {
        let mut index = build(metric, &base[..4000]);
        let landmarks = index.stats().layers[1];
        base[4000..].chunks(1).for_each(|row| index.add(rows(row)).unwrap());
        index.verify().unwrap();
        assert_eq!(index.stats().layers[..2], [6000, landmarks]);
        assert!(
            recall(&index, &base, &queries, 10, 40) >= recall(&build(metric, &base), &base, &queries, 10, 40) - 0.02,
            "{metric}"
        );
    }
}

#[test]
fn churn_costs_neither_recall_nor_memory() {
    let (mut base, queries, mut rng) = (Rng(1).sheet(5000, 32), Rng(2).sheet(300, 32), Rng(3));
    let mut index = build(Metric::L2, &base);
    let first_size = index.stats().bytes;
    for round in 0..52 {
        let ids: Vec<u64> = (0..100).map(|at| (at * 50 + round % 50) as u64).collect();
        let fresh = rng.sheet(ids.len(), 32);
        index.replace(rows(&fresh).ids(ids.clone()).unwrap()).unwrap();
        ids.into_iter().zip(fresh).for_each(|(id, row)| base[id as usize] = row);
        assert!(index.stats().bytes < first_size * 14 / 10 && index.stats().unreachable == 0);
    }
    index.rebuild().unwrap();
    assert_eq!(index.stats().removed, 0);
    assert!(
        recall(&index, &base, &queries, 10, 30) >= recall(&build(Metric::L2, &base), &base, &queries, 10, 30) - 0.01
    );
}

#[test]
fn removing_a_whole_neighbourhood_leaves_full_answers() {
    let (base, queries) = (Rng(1).sheet(5000, 32), Rng(2).sheet(1, 32));
    let mut index = build(Metric::L2, &base);
    let gone: Vec<u64> = index.search(&queries[0], 900).unwrap().iter().map(|hit| hit.id).collect();
    assert_eq!((index.remove(gone.clone()).unwrap(), index.stats().removed), (900, 900));
    assert_eq!(recall_among(&index, &base, &queries, 10, Search::nearest(10), |id| !gone.contains(&id)), 1.0);
}

#[test]
fn a_removed_id_is_never_handed_out_again() {
    let base = Rng(1).sheet(4, 8);
    let mut index = build(Metric::L2, &base[..3]);
    index.remove([2]).unwrap();
    index.add(rows(&base[3..])).unwrap();
    assert!(index.ids().eq([0, 1, 3]));
}
