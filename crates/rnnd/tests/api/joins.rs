//! Tests the joins: finding all near pairs, finding duplicates, and building the k-NN graph. Exact joins are checked
//! against brute force in `f64`, and approximate joins against exact ones.
//!
//! An approximate join compares rows only within *leaves*, which are small overlapping clusters, and adds *rounds* of
//! further leaves until it reaches its recall.

use std::collections::HashSet;
use std::ops::ControlFlow;
use std::sync::Mutex;

use rnnd::{Builder, Duplicates, Error, Index, MeasuredRecall, Metric, Rows, Search, Verdict};

use crate::mixtures::{random_rows, seeds};
use crate::support::{METRICS, Rng, build_shards, distance, rows};

const RADIUS: f32 = 0.05;

/// Returns synthetic rows in random order. A third of them are perturbed copies of others, some within [`RADIUS`] of
/// their original and some beyond it. A few are exact copies or zero.
fn corpus(count: usize) -> Vec<Vec<f32>> {
    let mut rng = Rng(1);
    let mut all = rng.sheet(count * 2 / 3, 24);
    all.iter_mut().flatten().for_each(|value| *value *= 0.25);
    all.extend(vec![vec![0.0; 24]; 3]);
    while all.len() < count {
        let (original, step) = (rng.below(count / 10), rng.below(8) as f32 / 100.0);
        all.push(all[original].iter().map(|value| value + step * rng.normal()).collect());
    }
    (1..count).for_each(|at| all.swap(at, rng.below(at + 1)));
    all
}

type Join<'a> = dyn Fn(Builder<'_>) -> rnnd::Result<()> + 'a;
type Pairs = Vec<(u32, u32, f32)>;

fn pairs(
    builder: &Builder<'_>,
    own: &Rows<'_>,
    other: Option<&Rows<'_>>,
    radius: f32,
) -> rnnd::Result<(Pairs, MeasuredRecall)> {
    let mut all = Vec::new();
    let recall = builder.pairs(own, other, radius, |pairs| {
        all.extend(pairs.iter().map(|pair| (pair.left, pair.right, pair.distance)));
        ControlFlow::Continue(())
    })?;
    Ok((all, recall))
}

/// Returns the share of the `exact` pairs that were `found`. Panics unless each found pair is one of the exact pairs,
/// has the same distance, and was found only once.
fn share_found(found: &Pairs, exact: &Pairs) -> f64 {
    let [ours, theirs] =
        [found, exact].map(|pairs| HashSet::<_>::from_iter(pairs.iter().map(|&(a, b, gap)| (a, b, gap.to_bits()))));
    assert!(ours.len() == found.len() && ours.is_subset(&theirs));
    (found.len() + 1) as f64 / (exact.len() + 1) as f64
}

/// Returns the recall of a search for duplicates, `dropped / (dropped + missed)`, where an exact join of the kept rows
/// counts the missed ones. Panics unless every dropped row lies within the radius of the row that its verdict names,
/// and that row is either in the `other` set or earlier and kept.
fn share_dropped(found: &Duplicates, metric: Metric, (own, other): (&[Vec<f32>], &[Vec<f32>]), radius: f32) -> f64 {
    let (verdicts, mut kept) = (Vec::from_iter(found.iter()), Vec::new());
    for (row, &verdict) in verdicts.iter().enumerate() {
        let near = match verdict {
            Verdict::DuplicateOf(by) => {
                assert!((by as usize) < row && verdicts[by as usize] == Verdict::Kept);
                &own[by as usize]
            }
            Verdict::NearOther(by) => &other[by as usize],
            _ => {
                kept.push(own[row].clone());
                continue;
            }
        };
        assert!(distance(metric, &own[row], near) <= 1.01 * f64::from(radius) + 1e-12);
    }
    let other = (!other.is_empty()).then(|| rows(other));
    let again = Index::builder().metric(metric).recall(1.0).duplicates(&rows(&kept), other.as_ref(), radius).unwrap();
    let (dropped, missed) = (own.len() - kept.len(), again.iter().filter(|&verdict| verdict != Verdict::Kept).count());
    (dropped + 1) as f64 / (dropped + missed + 1) as f64
}

#[test]
fn exact_joins_match_brute_force_with_the_radius_included() {
    // Whole numbers make many distances equal to the radius, and let `f32` compute all distances exactly.
    let mut rng = Rng(1);
    let all = Vec::from_iter((0..3600).map(|_| Vec::from_iter((0..5).map(|_| rng.below(9) as f32))));
    let priority = Vec::from_iter((0..3400).map(|_| rng.below(3) as f64));
    let ((own, other), exact) = (all.split_at(3400), Index::builder().recall(1.0).priority(&priority));
    let gap = |a: &[f32], b: &[f32]| Some(distance(Metric::L2, a, b) as f32).filter(|&gap| gap <= 2.0);

    for (rights, is_between) in [(own, false), (other, true)] {
        let candidates =
            (0..own.len()).flat_map(|a| (if is_between { 0 } else { a + 1 }..rights.len()).map(move |b| (a, b)));
        let expected =
            Vec::from_iter(candidates.filter_map(|(a, b)| Some((a as u32, b as u32, gap(&own[a], &rights[b])?))));
        let (found, recall) = pairs(&exact, &rows(own), is_between.then(|| rows(other)).as_ref(), 2.0).unwrap();
        assert!(share_found(&found, &expected) == 1.0 && recall.is_exact && expected.len() > 300);
    }

    let (mut order, mut expected, mut kept) =
        (Vec::from_iter(0..own.len()), vec![Verdict::Kept; own.len()], Vec::new());
    order.sort_by_key(|&row| -priority[row] as i64);
    for row in order {
        let in_other = other.iter().position(|by| gap(&own[row], by).is_some());
        match (in_other, kept.iter().copied().find(|&by: &usize| gap(&own[row], &own[by]).is_some())) {
            (Some(by), _) => expected[row] = Verdict::NearOther(by as u32),
            (_, Some(by)) => expected[row] = Verdict::DuplicateOf(by as u32),
            _ => kept.push(row),
        }
    }
    assert!(exact.duplicates(&rows(own), Some(&rows(other)), 2.0).unwrap().iter().eq(expected));
}

#[test]
fn joins_on_leaves_reach_their_recall_and_are_the_same_on_any_thread_count() {
    let all = corpus(16_000);
    for (metric, (own, other)) in [(Metric::L2, all.split_at(all.len())), (Metric::Cosine, all.split_at(9000))] {
        let (builder, other_rows) = (|| Index::builder().metric(metric), (!other.is_empty()).then(|| rows(other)));
        let join = |builder: Builder<'_>| {
            let duplicates = builder.duplicates(&rows(own), other_rows.as_ref(), RADIUS).unwrap();
            (pairs(&builder, &rows(own), other_rows.as_ref(), RADIUS).unwrap(), duplicates)
        };
        let (((found, recall), duplicates), ((exact, _), _)) =
            (join(builder().threads(1)), join(builder().recall(1.0)));
        assert!(
            !recall.is_exact && recall.checked > 100 && share_found(&found, &exact) >= 0.99,
            "{metric}: {recall:?}"
        );
        assert!(
            !duplicates.measured_recall().is_exact && share_dropped(&duplicates, metric, (own, other), RADIUS) >= 0.99
        );
        assert!(join(builder().threads(3)) == ((found, recall), duplicates));
    }
}

#[test]
fn rows_without_structure_get_more_rounds_and_an_honest_recall() {
    let base = rows(&Rng(1).noise(20_000, 32));
    let (exact, _) = pairs(&Index::builder().recall(1.0), &base, None, 20.0).unwrap();
    for target in [0.5, 0.9] {
        let (found, measured) = pairs(&Index::builder().recall(target), &base, None, 20.0).unwrap();
        let share = share_found(&found, &exact);
        assert!((target..0.999).contains(&share) && (share - measured.recall).abs() < 0.06, "{share} {measured:?}");
    }
}

#[test]
fn many_easy_duplicates_do_not_hide_missed_leaks() {
    let mut rng = Rng(1);
    // A leak is a row of `own` that is near a row of `other`. There are 1000 leaks just inside the radius, and 8000
    // very close duplicates within `own`.
    let (mut own, mut other) = (rng.noise(12_000, 32), rng.noise(5000, 32));
    let mut moved = |row: &Vec<f32>, length: f32| {
        let step = rng.noise(1, 32).remove(0);
        let scale = length / step.iter().map(|value| value * value).sum::<f32>().sqrt();
        Vec::from_iter(row.iter().zip(step).map(|(value, step)| value + scale * step))
    };
    other.splice(..1000, own[11_000..].iter().map(|row| moved(row, 3.4)));
    own.extend(Vec::from_iter(own[..8000].iter().map(|row| moved(row, 0.05))));
    let duplicates = Index::builder().duplicates(&rows(&own), Some(&rows(&other)), 12.0).unwrap();
    let caught =
        duplicates.iter().skip(11_000).take(1000).filter(|verdict| matches!(verdict, Verdict::NearOther(_))).count();
    assert!(caught >= 990 && !duplicates.measured_recall().is_exact, "{caught}");
}

#[test]
fn a_clump_that_is_larger_than_any_leaf_is_one_group_and_has_all_its_pairs() {
    let (mut rng, mut all) = (Rng(2), corpus(16_000));
    for row in all.iter_mut().skip(5).step_by(10) {
        *row = Vec::from_iter((0..24).map(|_| 3.0 + 0.01 * rng.normal()));
    }
    let duplicates = Index::builder().duplicates(&rows(&all), None, RADIUS).unwrap();
    assert!(duplicates.iter().skip(15).step_by(10).all(|verdict| verdict == Verdict::DuplicateOf(5)));
    let (found, recall) = pairs(&Index::builder(), &rows(&all), None, RADIUS).unwrap();
    let in_clump = found.iter().filter(|pair| pair.0 % 10 == 5).count();
    assert!(in_clump * 100 >= 99 * 1600 * 1599 / 2 && !recall.is_exact && !duplicates.measured_recall().is_exact);
    let refusal = pairs(&Index::builder().most_pairs(100_000), &rows(&all), None, RADIUS).unwrap_err();
    assert!(matches!(refusal, Error::OutOfMemory { .. }));
}

#[test]
fn a_long_chain_keeps_every_row_that_no_kept_row_reaches() {
    let line = Vec::from_iter((0..12_000).map(|step| vec![step as f32, 0.0]));
    let duplicates = Index::builder().duplicates(&rows(&line), None, 39.0 * 39.0).unwrap();
    let expected =
        (0..12_000).map(|row| if row % 40 == 0 { Verdict::Kept } else { Verdict::DuplicateOf(row / 40 * 40) });
    assert!(duplicates.iter().eq(expected) && !duplicates.measured_recall().is_exact);
}

#[test]
fn joins_of_random_mixtures_reach_their_recall() {
    for seed in seeds(0..6) {
        let mut rng = Rng(seed);
        let (dim, metric) = (rng.pick(&[12, 48, 160]), rng.pick(&[Metric::L2, Metric::Cosine]));
        let (all, builder) =
            (random_rows(&mut rng, 8000, dim), || Index::builder().metric(metric).seed(seed).most_pairs(1 << 19));
        let [graph, truth] = [0.95, 1.0].map(|recall| builder().recall(recall).knn_graph(rows(&all), 10).unwrap());
        assert!(graph.recall(&truth, 10) >= 0.94, "seed {seed}: {}", graph.recall(&truth, 10));

        let mut nearest_distances = Vec::from_iter(truth.iter().map(|hits| hits[0].distance));
        let radius =
            *nearest_distances.select_nth_unstable_by(all.len() * rng.pick(&[2, 20, 90]) / 100, f32::total_cmp).1;
        let share =
            share_dropped(&builder().duplicates(&rows(&all), None, radius).unwrap(), metric, (&all, &[]), radius);
        assert!(share >= 0.98, "seed {seed}: {share} of the duplicates");
        if let Ok((exact, _)) = pairs(&builder().recall(1.0), &rows(&all), None, radius) {
            let share = share_found(&pairs(&builder(), &rows(&all), None, radius).unwrap().0, &exact);
            assert!(share >= 0.98, "seed {seed}: {share} of the pairs");
        }
    }
}

#[test]
fn the_knn_graph_matches_brute_force() {
    let (mut sheet, centers) = (Rng(1).sheet(12_000, 24), Rng(2).noise(600, 24));
    sheet.extend_from_within(..100);
    // These clusters have fewer than k rows each, so following each row's nearest neighbours alone does not lead out of
    // them.
    let islands: Vec<Vec<f32>> =
        (0..6000).map(|row| sheet[row].iter().zip(&centers[row % 600]).map(|(a, b)| a + 50.0 * b).collect()).collect();
    sheet[61].fill(0.0);
    let cases = METRICS.map(|metric| (&sheet, metric, 0.95)).into_iter();
    for (base, metric, target) in
        cases.chain([(&islands, Metric::L2, 0.95), (&sheet, Metric::L2, 0.99), (&sheet, Metric::Cosine, 1.0)])
    {
        let graph = Index::builder().metric(metric).recall(target).threads(3).knn_graph(rows(base), 15).unwrap();
        let mut found = 0;
        for (row, hits) in graph.iter().enumerate().step_by(61) {
            let to = |other: usize| distance(metric, &base[row], &base[other]);
            let mut all: Vec<f64> = (0..base.len()).filter(|&other| other != row).map(to).collect();
            all.sort_by(f64::total_cmp);
            assert!(hits.len() == 15 && hits.iter().all(|hit| hit.id != row as u64));
            found += hits.iter().filter(|hit| to(hit.id as usize) <= all[14]).count();
        }
        let (recall, measured) =
            (found as f64 / (15 * base.len().div_ceil(61)) as f64, graph.measured_recall().unwrap());
        assert!(
            recall >= target && measured.recall >= target && measured.is_exact == (target == 1.0),
            "{metric}: {recall} {measured:?}"
        );
        assert!(graph == Index::builder().metric(metric).recall(target).threads(1).knn_graph(rows(base), 15).unwrap());
    }
    assert_eq!(Index::builder().knn_graph(rows(&sheet[..1]), 3).unwrap().get(0), Some(&[][..]));
}

#[test]
fn rows_that_are_all_equal_or_absent_can_be_joined() {
    for (value, metric, kept) in [(1.0, Metric::L2, 1), (0.0, Metric::Cosine, 9000)] {
        let (same, builder) = (vec![vec![value; 4]; 9000], Index::builder().metric(metric));
        let duplicates = builder.duplicates(&rows(&same), None, 0.0).unwrap();
        assert_eq!(duplicates.iter().filter(|&verdict| verdict == Verdict::Kept).count(), kept);
        assert!(builder.knn_graph(rows(&same), 3).unwrap().iter().all(|hits| hits.len() == 3));
    }
    let (none, some, builder) = (Rows::new::<f32>(&[], 24).unwrap(), rows(&corpus(9000)), Index::builder());
    for (own, other) in [(&none, None), (&none, Some(&some)), (&some, Some(&none))] {
        assert!(pairs(&builder, own, other, 1.0).unwrap().0.is_empty());
        assert_eq!(builder.duplicates(own, other, RADIUS).unwrap().iter().len(), own.len());
    }
}

#[test]
fn joins_refuse_what_makes_no_sense_and_name_the_cause() {
    let (good, bad) = (Rows::new(&[0.0, 1.0], 1).unwrap(), Rows::new(&[0.0, f32::NAN], 1).unwrap());
    let refusal =
        |builder: Builder<'_>, other, radius| builder.duplicates(&good, other, radius).unwrap_err().to_string();
    for radius in [-1.0, f32::NAN, f32::INFINITY] {
        assert!(refusal(Index::builder(), None, radius).contains("radius"));
        assert!(pairs(&Index::builder(), &good, None, radius).is_err());
    }
    assert!(
        [0.0, 1.5, f64::NAN]
            .iter()
            .all(|&recall| refusal(Index::builder().recall(recall), None, 1.0).contains("recall"))
    );
    assert!(refusal(Index::builder().metric(Metric::InnerProduct), None, 1.0).contains("cosine"));
    assert!(refusal(Index::builder().priority(&[1.0]), None, 1.0).contains("1 priorities for 2 rows"));
    assert!(refusal(Index::builder().priority(&[1.0, f64::NAN]), None, 1.0).contains("row 1 is NaN"));
    assert!(refusal(Index::builder(), Some(&bad), 1.0).contains("in the other set, row 1"));
    let wider = Rows::new(&[0.0, 1.0], 2).unwrap();
    assert!(refusal(Index::builder(), Some(&wider), 1.0).contains("dimension"));
    assert!(refusal(Index::builder().memory(1 << 20, "."), None, 1.0).contains("MiB"));
    assert!(matches!(Index::builder().pairs(&good, None, 1.0, |_| ControlFlow::Break(())), Err(Error::Cancelled)));
}

#[test]
fn joins_report_rising_progress_and_stop_when_cancelled() {
    let all = corpus(9000);
    let joins: [&Join<'_>; 3] = [
        &|builder| pairs(&builder, &rows(&all), None, RADIUS).map(drop),
        &|builder| builder.duplicates(&rows(&all), None, RADIUS).map(drop),
        &|builder| builder.knn_graph(rows(&all), 5).map(drop),
    ];
    for (join, recall) in joins.into_iter().flat_map(|join| [(join, 0.9), (join, 1.0)]) {
        let shares = Mutex::new(Vec::new());
        let watched = || Index::builder().recall(recall).progress(|now| shares.lock().unwrap().push(now.fraction));
        join(watched()).unwrap();
        let all_shares = std::mem::take(&mut *shares.lock().unwrap());
        assert!(all_shares.is_sorted() && all_shares.len() > 4 && all_shares.last() == Some(&1.0), "{all_shares:?}");
        let is_halfway = || shares.lock().unwrap().last() > Some(&0.5);
        assert!(matches!(join(watched().cancel(is_halfway)), Err(Error::Cancelled)));
    }
}

#[test]
fn a_stored_row_is_left_out_of_its_own_neighbours_and_its_copies_are_not() {
    let mut base = Rng(1).sheet(2000, 16);
    base.extend(vec![base[0].clone(); 5]);
    let (index, shards) = (Index::builder().build(rows(&base)).unwrap(), build_shards(Metric::L2, &base, 2));
    let search = Search::nearest(3);
    for answers in [index.neighbors(&[0, 2001, 2004], &search), shards.neighbors(&[0, 2001, 2004], &search)] {
        let ids = Vec::from_iter(answers.unwrap().iter().flatten().map(|hit| hit.id));
        assert_eq!(ids, [2000, 2001, 2002, 0, 2000, 2002, 0, 2000, 2001]);
    }
    assert_eq!(index.neighbors(&[2004], &Search::within(0.0)).unwrap().get(0).unwrap().len(), 5);
    assert!(matches!(index.neighbors(&[2005], &search), Err(Error::UnknownId(2005))));
}
