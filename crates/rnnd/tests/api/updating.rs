//! Tests adding, removing and replacing rows, and that recall, memory and tuning hold up through such changes.

use rnnd::{Error, Index, Metric, Rebuilds, Rows, Search};

use crate::support::{METRICS, Rng, build, bytes, recall, recall_among, rows};

#[test]
fn random_changes_agree_with_a_plain_map() {
    for seed in 0..18 {
        let mut rng = Rng(seed);
        crate::model::run(200, &mut || rng.below(256) as u8);
    }
}

#[test]
fn rows_added_one_by_one_are_found_without_a_rebuild() {
    let (base, queries) = (Rng(1).sheet(6000, 32), Rng(2).sheet(100, 32));
    for metric in METRICS {
        let mut index = build(metric, &base[..4000]);
        index.set_rebuilds(Rebuilds::OnRequest);
        base[4000..].chunks(1).for_each(|row| index.add(rows(row)).unwrap());
        index.verify().unwrap();
        assert!(index.stats().recent == 2000 && index.rebuild_is_due());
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
    let gone: Vec<u64> = index.search(&queries[0], 800).unwrap().iter().map(|hit| hit.id).collect();
    assert_eq!((index.remove(gone.clone()).unwrap(), index.stats().removed), (800, 800));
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

#[test]
fn rows_that_drift_away_are_found_as_well_as_the_first() {
    let (mut base, mut drift) = (Rng(1).noise(14_000, 32), vec![0.0; 32]);
    for (row, step) in base.iter_mut().zip(Rng(2).noise(14_000, 32)) {
        drift.iter_mut().zip(step).for_each(|(drift, step)| *drift += step / 4.0);
        row.iter_mut().zip(&drift).for_each(|(value, drift)| *value += drift);
    }
    let mut index = build(Metric::L2, &base[..8000]);
    base[8000..].chunks(300).for_each(|batch| index.add(rows(batch)).unwrap());
    let queries = Vec::from_iter(base[8000..].iter().step_by(60).cloned());
    assert!(recall_among(&index, &base, &queries, 10, Search::nearest(10), |_| true) >= 0.99);
}

#[test]
fn a_tuned_recall_lasts_through_growth_merges_and_saves() {
    let (base, queries) = (Rng(1).noise(24_000, 20), Rng(2).noise(300, 20));
    let mut small = build(Metric::L2, &base[..400]);
    small.tune(0.95, 10, None).unwrap();
    let (mut grown, mut put_off) = (rnnd::Index::from_bytes(&bytes(&small)).unwrap(), small.clone());
    put_off.set_rebuilds(Rebuilds::OnRequest);
    grown.add(rows(&base[400..])).unwrap();
    put_off.add(rows(&base[400..])).unwrap();
    small.merge(&rnnd::Index::builder().build(rows(&base[400..]).ids(400..24_000).unwrap()).unwrap()).unwrap();
    for index in [grown, put_off, small] {
        assert_eq!(index.tuned_recall(), Some((0.95, 10)));
        assert!(recall_among(&index, &base, &queries, 10, Search::nearest(10), |_| true) >= 0.93);
    }
}

#[test]
fn an_index_of_placeholder_zeros_gets_a_graph_as_they_are_replaced() {
    let base = Rng(1).sheet(20_000, 16);
    let mut index = build(Metric::Cosine, &vec![vec![0.0; 16]; 100_000]);
    (0..)
        .step_by(1000)
        .zip(base.chunks(1000))
        .for_each(|(first, batch)| index.replace(rows(batch).ids(first..first + 1000).unwrap()).unwrap());
    let effort = index.search_counted(&base[5], &Search::nearest(10).beam(20), &mut Vec::new()).unwrap();
    assert!(effort.distance_evals < 4000, "{effort:?}");
}

#[test]
fn a_change_runs_on_the_threads_chosen_and_a_cancelled_one_changes_nothing() {
    let base = Rng(1).sheet(3000, 16);
    let mut index = rnnd::Index::builder().threads(1).build(rows(&base[..2000])).unwrap();
    let before = bytes(&index);
    assert!(matches!(index.changes().cancel(|| true).add(rows(&base[2000..])), Err(Error::Cancelled)));
    assert!(bytes(&index) == before);
    let threads = std::sync::Mutex::new(Vec::new());
    index
        .changes()
        .progress(|_| threads.lock().unwrap().push(rayon::current_num_threads()))
        .add(rows(&base[2000..]))
        .unwrap();
    assert_eq!(threads.into_inner().unwrap().into_iter().max(), Some(1));
}

#[test]
fn merging_an_empty_index_keeps_the_element_type() {
    let values = [1.0, 2.0].map(rnnd::bf16::from_f32);
    let mut index = Index::builder().build(Rows::new(&values, 2).unwrap()).unwrap();
    index.merge(&Index::builder().build(Rows::new(&[0.0f32; 0], 2).unwrap()).unwrap()).unwrap();
    assert_eq!(index.element_type(), rnnd::ElementType::Bf16);
}
