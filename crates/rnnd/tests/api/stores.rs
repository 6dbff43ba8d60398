//! Tests the compact stores, which round rows to `f16` or to 8 bits. A row must be rounded only once, and the index
//! must report truthfully what the rounding costs in accuracy and recall.

use rnnd::{Error, Index, Layout, Metric, Rows, Search, ShardedIndex, Store, f16};

use crate::support::{LAYOUTS, METRICS, Rng, bytes, distance, find, recall, rows};

const COMPACT: [Store; 2] = [Store::F16, Store::EightBit];

fn build(store: Store, metric: Metric, base: &[Vec<f32>]) -> Index {
    Index::builder().store(store).metric(metric).build(rows(base)).unwrap()
}

/// Returns the rows with these `ids` as the index holds them, after rounding.
fn stored(index: &Index, ids: std::ops::Range<u64>) -> Vec<Vec<f32>> {
    ids.map(|id| index.get(id).unwrap()).collect()
}

/// Adds `shift(row, column)` to every value.
fn shifted(mut data: Vec<Vec<f32>>, shift: impl Fn(usize, usize) -> f32) -> Vec<Vec<f32>> {
    for (row, values) in data.iter_mut().enumerate() {
        values.iter_mut().enumerate().for_each(|(column, value)| *value += shift(row, column));
    }
    data
}

#[test]
fn everything_is_done_with_the_stored_values_and_the_report_is_true() {
    let (base, queries) = (Rng(1).sheet(2000, 70), Rng(2).sheet(20, 70));
    for (store, metric, layout) in
        COMPACT.into_iter().flat_map(|store| (0..3).map(move |at| (store, METRICS[at], LAYOUTS[at % 2])))
    {
        let built = Index::builder().store(store).metric(metric).layout(layout).build(rows(&base)).unwrap();
        let index = Index::from_bytes(&bytes(&built)).unwrap();
        assert_eq!((index.store(), index.rounding()), (store, built.rounding()));
        let (kept, rounding) = (stored(&index, 0..2000), index.rounding().unwrap());
        let error =
            |(a, b): (&Vec<f32>, &Vec<f32>)| (distance(Metric::L2, a, b) / distance(Metric::L2, a, &[0.0; 70])).sqrt();
        let error = base.iter().zip(&kept).map(error).sum::<f64>() / 2000.0;
        assert!((error / rounding.relative_error() - 1.0).abs() < 1e-3 && error < 0.006, "{store}: {error}");
        assert!(rounding.warning().is_none() && recall(&index, &base, &queries, 10, 100) >= 0.97, "{store} {metric}");
        assert_eq!(index.stats().part_bytes[0], ("rows", 2000 * if store == Store::F16 { 140 } else { 84 }));

        let (exact, twin) = (Search::nearest(5).exact(), Index::builder().metric(metric).build(rows(&kept)).unwrap());
        let truth = twin.search_batch(&rows(&queries), &exact).unwrap();
        assert!(index.search_batch(&rows(&queries), &exact).unwrap().iter().eq(truth.iter()));
        assert_eq!(find(&index, &queries[0], exact), truth.get(0).unwrap());
    }
}

#[test]
fn no_number_of_changes_moves_a_row_again() {
    for store in COMPACT {
        // The 8-bit store rounds rows relative to a centre. Each batch has a different offset, so that it gets a centre
        // of its own.
        let batch = |round: u64| shifted(Rng(round).sheet(70, 40), |_, at| 9.0 * Rng(50 * round + at as u64).normal());
        let named = |round: u64| rows(&batch(round)).ids(70 * round..70 * round + 70).unwrap();
        let mut index = Index::builder().store(store).build(named(0)).unwrap();
        let mut kept = stored(&index, 0..70);
        for round in 1..=20 {
            if round % 3 == 0 {
                let other = Index::builder().store(store).build(named(round)).unwrap();
                kept.extend(stored(&other, 70 * round..70 * round + 70));
                index.merge(&other).unwrap();
            } else {
                index.add(named(round)).unwrap();
                kept.extend(stored(&index, 70 * round..70 * round + 70));
            }
            index.rebuild().unwrap();
            index = Index::from_bytes(&bytes(&index)).unwrap();
            assert!(stored(&index, 0..kept.len() as u64) == kept, "{store}, round {round}");
        }
        assert!(index.rounding().unwrap().relative_error() < 0.001);
        let refusal = index.merge(&build(Store::Exact, Metric::L2, &batch(30))).unwrap_err();
        assert!(refusal.to_string().contains("whose store is exact"), "{refusal}");
    }
}

#[test]
fn awkward_rows_keep_their_neighbours_or_get_a_warning() {
    let (sheet, centers) = (|| Rng(1).sheet(3050, 96), Rng(2).noise(30, 96));
    let scaled = |by: fn(usize) -> f32| {
        let scale = |(row, values): (usize, Vec<f32>)| values.iter().map(|value| (value + 3.0) * by(row)).collect();
        sheet().into_iter().enumerate().map(scale).collect::<Vec<Vec<f32>>>()
    };
    // The two flags say whether the `f16` store and the 8-bit store must keep their recall. A store that need not do so
    // must warn instead.
    let shapes = [
        ("an outlier", Metric::L2, scaled(|row| if row == 99 { 1e3 } else { 1.0 }), [true, true]),
        ("a common offset", Metric::L2, shifted(sheet(), |_, at| 1e3 + at as f32), [false, true]),
        ("many lengths", Metric::Cosine, scaled(|row| 2f32.powi(row as i32 % 15 - 5)), [true, true]),
        ("tiny values", Metric::L2, scaled(|_| 1e-12), [false, true]),
        (
            "large columns",
            Metric::L2,
            shifted(sheet(), |row, at| if at % 40 == 5 { 2e4 * (row >> (at / 40) & 1) as f32 + 9.0 } else { 0.0 }),
            [false, false],
        ),
        ("tight clusters", Metric::L2, shifted(sheet(), |row, at| 2e3 * centers[row % 30][at]), [false, false]),
    ];
    for (name, metric, mut base, keep_recall) in shapes {
        let queries = base.split_off(3000);
        for (store, keeps_recall) in COMPACT.into_iter().zip(keep_recall) {
            let index = build(store, metric, &base);
            let (recall, rounding) = (recall(&index, &base, &queries, 10, 200), index.rounding().unwrap());
            let is_warned_of = rounding.warning().is_some() && rounding.recall_loss() > (1.0 - recall) / 2.0;
            assert!(
                if keeps_recall { recall >= 0.95 } else { is_warned_of },
                "{name}, {store}: {recall} and {rounding:?}"
            );
        }
    }
}

#[test]
fn rows_that_come_one_at_a_time_find_their_centre_or_get_a_warning() {
    let centers = Rng(2).noise(8, 64);
    for clusters in [1, 8] {
        let base = shifted(Rng(1).sheet(500, 64), |row, at| 300.0 * centers[row % clusters][at]);
        let mut index = Index::builder().store(Store::EightBit).build(Rows::new::<f32>(&[], 64).unwrap()).unwrap();
        base.chunks(1).for_each(|row| index.add(rows(row)).unwrap());
        let last_error = distance(Metric::L2, &index.get(499).unwrap(), &base[499]);
        assert!(if clusters == 1 { last_error < 0.01 } else { index.rounding().unwrap().warning().is_some() });
    }
}

#[test]
fn originals_settle_the_order_and_must_be_the_right_ones() {
    let (base, query) = (Rng(1).sheet(600, 64), &Rng(2).sheet(1, 64)[0]);
    let index = build(Store::EightBit, Metric::Cosine, &base);
    let (mut hits, exact) = (index.search(query, 20).unwrap(), build(Store::Exact, Metric::Cosine, &base));
    assert_ne!(hits[..10], exact.search(query, 10).unwrap());
    index.remeasure(query, &mut hits, |id| Ok::<_, Error>(&base[id as usize])).unwrap();
    assert_eq!(hits[..10], exact.search(query, 10).unwrap());
    let refusal = index.remeasure(query, &mut hits, |id| Ok::<_, Error>(&base[id as usize / 2])).unwrap_err();
    assert!(refusal.to_string().contains("another row"), "{refusal}");
}

#[test]
fn a_store_takes_any_type_and_names_the_row_that_it_cannot_hold() {
    let builder = |store| Index::builder().store(store);
    let whole = Vec::from_iter((0..640).map(|at| (at * at % 251) as u8));
    assert_eq!(builder(Store::EightBit).build(Rows::new(&whole, 64).unwrap()).unwrap().rounding(), None);
    let halves = Vec::from_iter(whole.iter().map(|&byte| f16::from(byte)));
    let index = builder(Store::EightBit).build(Rows::new(&halves, 64).unwrap()).unwrap();
    let (records, center) = (10 * 76, 64 * 4);
    assert_eq!((index.rounding().unwrap().relative_error(), index.stats().part_bytes[0].1), (0.0, records + center));

    let mut base = Rng(1).sheet(50, 20);
    base[37][3] = 7e4;
    let refusal = builder(Store::F16).build(rows(&base)).unwrap_err().to_string();
    assert!(refusal.starts_with("row 37 has a value that is too large for the store f16"), "{refusal}");
    base[37][3] = f32::NAN;
    assert!(matches!(builder(Store::EightBit).build(rows(&base)), Err(Error::NotFinite { row: 37, column: 3, .. })));
}

#[test]
fn shards_and_a_memory_limit_round_too() {
    let (base, folder) = (Rng(1).sheet(5000, 256), tempfile::tempdir().unwrap());
    let builder = || Index::builder().store(Store::EightBit).layout(Layout::Lean);
    let limited = builder().memory(1 << 30, folder.path()).build(rows(&base)).unwrap();
    let free = builder().build(rows(&base)).unwrap();
    assert!(
        stored(&limited, 0..5000) == stored(&free, 0..5000) && limited.stats().in_degrees == free.stats().in_degrees
    );
    builder().build_shards(rows(&base), 3, &folder).unwrap();
    let sharded = ShardedIndex::load(&folder).unwrap();
    assert!((0.002..0.006).contains(&sharded.rounding().unwrap().relative_error()));
    assert!(recall(&sharded, &base, &base[..30], 10, 100) >= 0.95);
}

#[test]
fn wide_rows_in_the_fast_layout_take_less_than_in_f32() {
    let base = Rng(1).noise(4200, 1536);
    let index = Index::builder().store(Store::EightBit).layout(Layout::Fast).build(rows(&base)).unwrap();
    assert!(index.stats().bytes < 4200 * 1536 * 4, "{:?}", index.stats().part_bytes);
}

#[test]
fn bf16_rows_take_two_bytes_and_mix_with_f32_without_loss() {
    use rnnd::{ElementType, Rows, bf16};
    let floats = Vec::from_iter((0..300 * 20).map(|at| 1e6 * rnnd_support::random::normal(1, at)));
    let halves = Vec::from_iter(floats.iter().copied().map(bf16::from_f32));
    let widened = Vec::from_iter(halves.iter().map(|half| half.to_f32()));
    let of = |rows: rnnd::Result<Rows<'_>>| Index::builder().build(rows.unwrap()).unwrap();
    let (mut narrow, mut wide) = (of(Rows::new(&halves, 20)), of(Rows::new(&widened, 20)));
    assert_eq!(narrow.search(&floats[..20], 9).unwrap(), wide.search(&floats[..20], 9).unwrap());
    assert!(bytes(&wide).len() - bytes(&narrow).len() > 2 * halves.len() - 256);

    narrow.add(Rows::new(&widened[..20], 20).unwrap()).unwrap();
    assert_eq!(narrow.element_type(), ElementType::Bf16);
    narrow.add(Rows::new(&floats[..20], 20).unwrap()).unwrap();
    wide.add(Rows::new(&halves[..20], 20).unwrap()).unwrap();
    wide.merge(&of(Rows::new(&halves[..20], 20).and_then(|rows| rows.ids([999])))).unwrap();
    for mut index in [narrow.clone(), wide].map(|index| Index::from_bytes(&bytes(&index)).unwrap()) {
        index.rebuild().unwrap();
        assert_eq!((index.element_type(), index.get(300).unwrap()), (ElementType::F32, widened[..20].to_vec()));
    }
    assert_eq!(narrow.get(301).unwrap(), floats[..20]);

    let mut rounded = Index::builder().store(Store::EightBit).build(Rows::new(&halves, 20).unwrap()).unwrap();
    rounded.add(Rows::new(&halves[..20], 20).unwrap()).unwrap();
    assert_eq!(Index::from_bytes(&bytes(&rounded)).unwrap().len(), 301);
}
