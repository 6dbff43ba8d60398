//! Tests building an index: the presets, reproducible bytes, element types, progress and cancellation.

use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rnnd::{Builder, Element, Error, Index, Layout, Metric, Preset, Rows, Search, Store, f16};

use crate::support::{METRICS, Rng, bytes, recall, rows};

fn paper() -> Builder<'static> {
    Index::builder().preset(Preset::Paper)
}

#[test]
fn the_paper_preset_finds_neighbours() {
    let (base, queries) = (Rng(1).sheet(4000, 24), Rng(2).sheet(50, 24));
    for metric in METRICS {
        let index = paper().metric(metric).build(rows(&base)).unwrap();
        index.verify().unwrap();
        assert!(recall(&index, &base, &queries, 10, 100) >= 0.98);
    }
    for count in [1, 2, 15] {
        assert_eq!(recall(&paper().build(rows(&base[..count])).unwrap(), &base[..count], &queries, 10, 10), 1.0);
    }
}

#[test]
fn each_paper_parameter_and_the_seed_change_the_graph() {
    let base = Rng(1).sheet(800, 16);
    let short = || paper().repeats(2).updates(2);
    let builders = [
        short(),
        short().start_degree(5),
        short().reverse_degree(6),
        short().repeats(3),
        short().updates(4),
        short().seed(1),
    ];
    let degrees = builders.map(|builder| builder.build(rows(&base)).unwrap().stats().in_degrees);
    assert!(!degrees[1..].contains(&degrees[0]));
}

/// CI runs this test on several instruction sets, with `RNND_SAME_BYTES` naming one file. The first run writes its
/// bytes to that file, and the later runs compare theirs with them.
#[test]
fn the_bytes_are_the_same_on_any_thread_count_and_instruction_set() {
    let mut narrow = Rng(1).sheet(7000, 20);
    narrow.extend_from_within(..500);
    let lean = || Index::builder().layout(Layout::Lean);
    let cases = [
        // The last number is the expected size of a code (a compressed row) in bytes. The cases cover the kinds of
        // code: the first two are projected, the third has four bits a component, and the next two are rotated.
        (lean as fn() -> Builder<'static>, Metric::L2, Rng(1).sheet(4200, 260), 128),
        (|| Index::builder().store(Store::EightBit), Metric::L2, Rng(1).sheet(4200, 300), 128),
        (lean, Metric::Cosine, Rng(1).noise(4200, 100), 64),
        (Index::builder, Metric::Cosine, Rng(1).noise(4200, 130), 192),
        (|| Index::builder().store(Store::F16), Metric::InnerProduct, narrow, 64),
        (|| paper().repeats(2).updates(2), Metric::L2, Rng(1).sheet(1500, 20), 32),
    ];
    let path = std::env::var_os("RNND_SAME_BYTES");
    let (earlier, mut all) = (path.as_ref().and_then(|path| std::fs::read(path).ok()), Vec::new());
    for (builder, metric, base, code_bytes) in cases {
        let on =
            |threads| bytes(&builder().metric(metric).threads(threads).pin(threads > 1).build(rows(&base)).unwrap());
        // A later run may be on a slow emulated CPU. It skips the build on one thread, since it has the first run's
        // bytes to compare with.
        let first = on(5);
        assert!(earlier.is_some() || first == on(1), "{metric}");
        let index = Index::from_bytes(&first).unwrap();
        assert_eq!(index.stats().code_bytes, code_bytes);
        let answers = index.search_batch(&rows(&Rng(2).sheet(20, index.dim())), &Search::nearest(10).beam(12)).unwrap();
        all.extend(first.into_iter().chain(format!("{answers:?}").into_bytes()));
    }
    match earlier {
        Some(earlier) => assert!(earlier == all, "this instruction set builds other bytes"),
        None => path.into_iter().for_each(|path| std::fs::write(path, &all).unwrap()),
    }
}

#[test]
fn rows_are_stored_in_their_own_type() {
    fn size<T: Element>(values: Vec<T>, base: &[Vec<f32>]) -> u64 {
        let index = Index::builder().build(Rows::new(&values, 32).unwrap()).unwrap();
        assert_eq!(index.get(5).unwrap(), base[5]);
        assert!(recall(&index, base, &base[..30], 10, 100) >= 0.99);
        index.stats().bytes - size_of_val(&values[..]) as u64
    }
    let whole = |row: Vec<f32>| row.into_iter().map(|value| (64.0 + 16.0 * value).round().clamp(0.0, 127.0)).collect();
    let base: Vec<Vec<f32>> = Rng(1).sheet(2000, 32).into_iter().map(whole).collect();
    let values = || base.concat().into_iter();
    let beyond_rows = size(values().collect(), &base);
    assert!(beyond_rows <= 2000 * (32 + 160));
    assert_eq!(size(values().map(f16::from_f32).collect(), &base), beyond_rows);
    assert_eq!(size(values().map(|value| value as u8).collect(), &base), beyond_rows);
    assert_eq!(size(values().map(|value| value as i8).collect(), &base), beyond_rows);
}

#[test]
fn bytes_do_not_overflow_at_the_largest_dimension() {
    let dim = rnnd::limits::MAX_DIM;
    let values: Vec<u8> = (0..80).flat_map(|row| vec![255 - 3 * row; dim]).collect();
    let index = Index::builder().build(Rows::owned(values, dim).unwrap()).unwrap();
    let hits = crate::support::find(&index, &vec![0.0; dim], Search::nearest(2).beam(8));
    assert_eq!(
        hits.iter().map(|hit| (hit.id, hit.distance)).collect::<Vec<_>>(),
        [(79, 18.0 * 18.0 * 65536.0), (78, 21.0 * 21.0 * 65536.0)]
    );
}

#[test]
fn progress_rises_to_one() {
    let seen = Mutex::new(Vec::new());
    Index::builder()
        .progress(|progress| seen.lock().unwrap().push(progress.fraction))
        .build(rows(&Rng(1).sheet(3000, 16)))
        .unwrap();
    let seen = seen.into_inner().unwrap();
    assert!(seen.len() > 10 && seen.is_sorted() && seen.last() == Some(&1.0), "{seen:?}");
}

#[test]
fn one_word_from_cancel_stops_the_build_wherever_it_comes() {
    let (base, asked) = (Rng(1).sheet(3000, 16), AtomicUsize::new(0));
    let build = |when| Index::builder().cancel(|| asked.fetch_add(1, Relaxed) == when).build(rows(&base));
    build(usize::MAX).unwrap();
    for when in (0..asked.load(Relaxed)).step_by(3) {
        asked.store(0, Relaxed);
        assert!(matches!(build(when), Err(Error::Cancelled)), "{when}");
    }
}

#[test]
fn a_panic_in_a_callback_reaches_the_caller_and_spoils_nothing() {
    let base = Rng(1).sheet(3000, 16);
    let builder = || Index::builder().progress(|progress| assert!(progress.fraction < 0.3, "the caller's own fault"));
    assert!(std::panic::catch_unwind(|| builder().build(rows(&base))).is_err());
    Index::builder().build(rows(&base)).unwrap().verify().unwrap();
}
