//! Tests rows of packed bits under the Hamming and Jaccard distances, against plain counts of bits.

use std::ops::ControlFlow;

use rnnd::{Answers, Index, Layout, Metric, Preset, Rows, Search, ShardedIndex, Store};

use crate::files::fixture_path;
use crate::support::{Rng, bytes};

const BIT_METRICS: [Metric; 2] = [Metric::Hamming, Metric::Jaccard];

/// Returns `count` synthetic rows of `dim` bytes. Each row is one of 200 patterns, with a tenth of its bits drawn again
/// at random. On average one bit in `sparsity` is set.
fn hashes(seed: u64, count: usize, dim: usize, sparsity: usize) -> Vec<u8> {
    let mut rng = Rng(seed);
    let mut row = |_| {
        let mut pattern = Rng(1000 + rng.below(200) as u64);
        let mut bit = || {
            let usual = pattern.below(sparsity) == 0;
            u8::from(if rng.below(10) == 0 { rng.below(sparsity) == 0 } else { usual })
        };
        Vec::from_iter((0..dim).map(|_| (0..8).fold(0, |byte, _| byte << 1 | bit())))
    };
    (0..count).flat_map(&mut row).collect()
}

fn distance(metric: Metric, a: &[u8], b: &[u8]) -> f32 {
    let count = |join: fn(u8, u8) -> u8| a.iter().zip(b).map(|(&a, &b)| join(a, b).count_ones()).sum::<u32>() as f32;
    let differ = count(|a, b| a ^ b);
    if metric == Metric::Hamming { differ } else { differ / count(|a, b| a | b).max(1.0) }
}

/// Returns the share of the hits that are among the ten nearest allowed rows. Panics unless every query has ten allowed
/// hits, each with its true distance.
fn recall(metric: Metric, base: &[u8], queries: &[u8], answers: &Answers, allows: impl Fn(usize) -> bool) -> f64 {
    let dim = queries.len() / answers.len();
    let found = queries.chunks(dim).zip(answers.iter()).map(|(query, hits)| {
        let to = |row: usize| distance(metric, query, &base[row * dim..][..dim]);
        let mut all = Vec::from_iter((0..base.len() / dim).filter(|&row| allows(row)).map(to));
        let bound = *all.select_nth_unstable_by(9, f32::total_cmp).1;
        assert!(
            hits.len() == 10 && hits.iter().all(|hit| allows(hit.id as usize) && hit.distance == to(hit.id as usize))
        );
        hits.iter().filter(|hit| hit.distance <= bound).count()
    });
    found.sum::<usize>() as f64 / (10 * answers.len()) as f64
}

#[test]
fn distances_are_true_and_the_nearest_are_found_after_changes() {
    let shapes =
        [(Metric::Hamming, 1, 2), (Metric::Hamming, 8, 2), (Metric::Hamming, 61, 2), (Metric::Jaccard, 100, 30)];
    for (metric, dim, sparsity) in shapes {
        let (mut base, mut queries) = (hashes(1, 6000, dim, sparsity), hashes(2, 30, dim, sparsity));
        base[5 * dim..6 * dim].fill(0);
        queries[..dim].fill(0);
        let mut index = Index::builder().metric(metric).build(Rows::new(&base[..5500 * dim], dim).unwrap()).unwrap();
        index.add(Rows::new(&base[5500 * dim..], dim).unwrap()).unwrap();
        index.remove(100..200).unwrap();
        let (index, batch) = (Index::from_bytes(&bytes(&index)).unwrap(), Rows::new(&queries, dim).unwrap());
        assert_eq!(index.warnings(), [""; 0]);
        let (some, is_live) = (index.filter((0..6000).step_by(7)).unwrap(), |row: usize| !(100..200).contains(&row));
        let of = |search: Search<'_>, step: usize| {
            let answers = index.search_batch(&batch, &search).unwrap();
            let mut alone = Vec::new();
            index.search_with(&batch.get(3).unwrap(), &search, &mut alone).unwrap();
            assert_eq!(answers.get(3).unwrap(), alone);
            recall(metric, &base, &queries, &answers, |row| is_live(row) && row % step == 0)
        };
        let recalls =
            [of(Search::nearest(10), 1), of(Search::nearest(10).only(&some), 7), of(Search::nearest(10).exact(), 1)];
        assert!(recalls[0] >= 0.97 && recalls[1] >= 0.95 && recalls[2] == 1.0, "{metric} on {dim} bytes: {recalls:?}");
        assert_eq!(index.search_bits(&queries[..dim], 1).unwrap()[0].distance, 0.0);
    }
}

#[test]
fn a_clump_of_equidistant_rows_keeps_its_edges_to_the_rest() {
    let mut base = hashes(1, 5000, 64, 2);
    let center = base[..64].to_vec();
    for bit in 0..512 {
        base.extend(center.iter().enumerate().map(|(at, byte)| byte ^ u8::from(at == bit / 8) << (bit % 8)));
    }
    base.drain(..64);
    let index = Index::builder().metric(Metric::Hamming).build(Rows::new(&base, 64).unwrap()).unwrap();
    let found = |search| index.search_batch(&Rows::new(&base[base.len() - 64..], 64).unwrap(), &search).unwrap();
    assert!(found(Search::nearest(530)).recall(&found(Search::nearest(530).exact()), 530) > 0.99);
    assert_eq!(found(Search::within(2.0)).get(0).unwrap().len(), 512);
}

#[test]
fn shards_tuning_and_the_paper_preset_take_bits() {
    let (base, queries, folder) = (hashes(1, 5000, 32, 4), hashes(2, 30, 32, 4), tempfile::tempdir().unwrap());
    let (rows, batch) = (|| Rows::new(&base, 32).unwrap(), Rows::new(&queries, 32).unwrap());
    for metric in BIT_METRICS {
        let builder = || Index::builder().metric(metric);
        builder().build_shards(rows(), 4, &folder).unwrap();
        let mut tuned = builder().sample_queries(&batch).build(rows()).unwrap();
        assert!(tuned.tune(0.99, 10, None).unwrap().recall >= 0.99);
        let paper = builder().preset(Preset::Paper).repeats(2).updates(4).build(rows()).unwrap();
        let search = Search::nearest(10);
        let sharded = ShardedIndex::load(&folder).unwrap().search_batch(&batch, &search);
        for answers in [sharded, tuned.search_batch(&batch, &search), paper.search_batch(&batch, &search)] {
            assert!(recall(metric, &base, &queries, &answers.unwrap(), |_| true) >= 0.95, "{metric}");
        }
        assert!(
            bytes(&builder().threads(1).build(rows()).unwrap()) == bytes(&builder().threads(3).build(rows()).unwrap())
        );
    }
}

#[test]
fn joins_count_the_pairs_exactly_at_the_radius() {
    let base = hashes(1, 9000, 8, 2);
    let rows = Rows::new(&base, 8).unwrap();
    for (metric, radius) in [(Metric::Hamming, 3.0), (Metric::Jaccard, 0.125)] {
        let count = |recall: f64| {
            let mut found = 0;
            let each = |pairs: &[rnnd::Pair]| {
                let row = |at: u32| &base[8 * at as usize..][..8];
                assert!(pairs.iter().all(|pair| pair.distance == distance(metric, row(pair.left), row(pair.right))));
                found += pairs.iter().filter(|pair| pair.distance == radius).count();
                ControlFlow::Continue(())
            };
            Index::builder().metric(metric).recall(recall).pairs(&rows, None, radius, each).unwrap();
            found
        };
        let (rough, exact) = (count(0.95), count(1.0));
        assert!(exact > 100 && rough <= exact && 10 * rough >= 9 * exact, "{metric}: {rough} of {exact}");
        let graph = |recall| Index::builder().metric(metric).recall(recall).knn_graph(rows.part(0, 9000), 10).unwrap();
        assert!(graph(0.95).recall(&graph(1.0), 10) >= 0.93);
        let kept = |recall| {
            let verdicts = Index::builder().metric(metric).recall(recall).duplicates(&rows, None, radius).unwrap();
            verdicts.iter().filter(|&verdict| verdict == rnnd::Verdict::Kept).count()
        };
        assert!(kept(0.95).abs_diff(kept(1.0)) < (9000 - kept(1.0)) / 10);
    }
}

#[test]
fn signed_bytes_are_the_same_bits_and_other_forms_are_refused_or_warned_of() {
    let (base, builder) = (hashes(1, 300, 16, 2), || Index::builder().metric(Metric::Jaccard));
    let signed = Vec::from_iter(base.iter().map(|&byte| (i16::from(byte) - 128) as i8));
    let index = builder().build(Rows::new(&signed, 16).unwrap()).unwrap();
    assert!(bytes(&index) == bytes(&builder().build(Rows::new(&base, 16).unwrap()).unwrap()));
    let of = |queries: Rows<'_>| index.search_batch(&queries, &Search::nearest(3)).unwrap();
    assert_eq!(of(Rows::new(&signed, 16).unwrap()), of(Rows::new(&base, 16).unwrap()));

    let refusal = |builder: rnnd::Builder<'_>, rows: rnnd::Result<Rows<'_>>| {
        builder.build(rows.unwrap()).unwrap_err().to_string()
    };
    assert!(refusal(builder(), Rows::new(&[1.0f32; 64], 16)).contains("packbits"));
    assert!(refusal(builder(), Rows::new(&[-1i8; 64], 16)).contains("-1, 0 or 1"));
    assert!(refusal(builder().store(Store::EightBit), Rows::new(&base, 16)).contains("cannot be made smaller"));
    assert!(refusal(builder().layout(Layout::Fast), Rows::new(&base, 16)).contains("only the lean layout"));
    assert!(index.search(&[0.5; 16], 1).unwrap_err().to_string().contains("the value 0.5"));
    let unpacked = Vec::from_iter(base.iter().map(|byte| byte & 1));
    assert!(builder().build(Rows::new(&unpacked, 16).unwrap()).unwrap().warnings()[0].contains("all 0 or 1"));
}

/// Returns some of the fixtures' rows with their labels, where the label of a row is the number `row / 3`. A fixture
/// has 300 hashes of 9 bytes, of which the last 20 were added after the build.
fn fixture_rows(base: &[u8], rows: std::ops::Range<usize>) -> Rows<'_> {
    let labels = Vec::from_iter(rows.clone().map(|row| (row / 3).to_string()));
    let values = Rows::new(&base[9 * rows.start..9 * rows.end], 9).unwrap();
    values.optional_labels(labels.iter().map(|label| Some(&**label)), true).unwrap()
}

#[test]
#[ignore = "writes the fixtures of a new format version; those of a released one never change"]
fn write_bit_fixtures() {
    let base = hashes(1, 300, 9, 2);
    for metric in BIT_METRICS {
        let mut index = Index::builder().metric(metric).build(fixture_rows(&base, 0..280)).unwrap();
        index.add(fixture_rows(&base, 280..300)).unwrap();
        index.write_to(std::fs::File::create_new(fixture_path(4, &metric.to_string())).unwrap()).unwrap();
    }
}

#[test]
fn format_version_4_still_opens_with_its_bits_and_labels() {
    let (base, queries) = (hashes(1, 300, 9, 2), hashes(2, 20, 9, 2));
    for metric in BIT_METRICS {
        let index = Index::load(fixture_path(4, &metric.to_string())).unwrap();
        let answers = index.search_batch(&Rows::new(&queries, 9).unwrap(), &Search::nearest(10).beam(30)).unwrap();
        assert!(recall(metric, &base, &queries, &answers, |_| true) >= 0.9);
        assert!(index.has_number_labels() && index.ids_with_labels(["93"]).unwrap() == [279, 280, 281]);
    }
}
