//! Tests the fast and the lean layout, exact scans, and searches under inner product.
//!
//! Both layouts search on *codes*, which are compressed rows. The fast layout also stores a short code for each edge.

use rnnd::{Index, Layout, Metric, Search};

use crate::support::{LAYOUTS, METRICS, Rng, build, build_as, distance, find, recall, recall_among, rows};

#[test]
fn auto_takes_edge_codes_only_where_they_pay() {
    let layout = |base: &[Vec<f32>]| build(Metric::L2, base).layout();
    assert_eq!(layout(&Rng(1).sheet(6000, 200)), Layout::Fast);
    assert_eq!([layout(&Rng(1).sheet(500, 200)), layout(&Rng(1).sheet(6000, 2))], [Layout::Lean; 2]);
}

#[test]
fn codes_keep_every_component_only_where_all_matter() {
    let code_bytes = |base: &[Vec<f32>]| build(Metric::L2, base).stats().code_bytes;
    assert_eq!([code_bytes(&Rng(1).noise(4200, 500)), code_bytes(&Rng(1).sheet(4200, 1000))], [512, 128]);
}

/// Rescales each row to the Euclidean length that `length` gives for its position.
fn with_lengths(mut rows: Vec<Vec<f32>>, length: impl Fn(usize) -> f64) -> Vec<Vec<f32>> {
    for (at, row) in rows.iter_mut().enumerate() {
        let scale = length(at) / (-distance(Metric::InnerProduct, row, row)).sqrt();
        row.iter_mut().for_each(|value| *value *= scale as f32);
    }
    rows
}

#[test]
fn inner_product_on_rows_of_one_length_costs_what_cosine_does() {
    let queries = Rng(2).sheet(100, 200);
    for (layout, spread) in LAYOUTS.into_iter().flat_map(|layout| [(layout, 0.0), (layout, 0.03)]) {
        let base = with_lengths(Rng(1).sheet(8000, 200), |at| 7.0 * (1.0 + spread * (at % 11) as f64 / 10.0));
        let [product, cosine] = [Metric::InnerProduct, Metric::Cosine].map(|metric| build_as(layout, metric, &base));
        let [ours, theirs] = [&product, &cosine].map(|index| {
            let distances = index.search_batch(&rows(&queries), &Search::nearest(10)).unwrap().distance_evals();
            (distances as f64, recall(index, &base, &queries, 10, 20))
        });
        assert!(ours.0 < 1.2 * theirs.0 && ours.1 > theirs.1 - 0.02, "{layout} {spread}: {ours:?} {theirs:?}");
        let hit = product.search(&queries[0], 1).unwrap()[0];
        let truth = distance(Metric::InnerProduct, &queries[0], &base[hit.id as usize]);
        assert!((f64::from(hit.distance) / truth - 1.0).abs() < 1e-5);
        assert!(queries[..5].iter().all(|query| find(&product, query, Search::nearest(10).exact())
            == find(&product, query, Search::nearest(10).beam(8000))));
    }
}

#[test]
fn longer_rows_added_to_those_of_one_length_are_found() {
    let (mut base, queries) = (with_lengths(Rng(1).sheet(8000, 64), |_| 1.0), Rng(2).sheet(100, 64));
    let mut index = build(Metric::InnerProduct, &base);
    assert_eq!(index.layout(), Layout::Fast);
    // First one row is added, which is scanned. Then 400 are added, which get a graph of their own. Last, a rebuild
    // puts all rows in one graph.
    for more in [1, 400, 0] {
        let longer = with_lengths(Rng(3 + more as u64).sheet(more, 64), |at| if at % 20 == 0 { 3.0 } else { 1.0 });
        if more > 0 { index.add(rows(&longer)) } else { index.rebuild() }.unwrap();
        base.extend(longer);
        let best = recall_among(&index, &base, &queries, 1, Search::nearest(1), |_| true);
        assert!(best >= 0.99, "{more}: {best}");
    }
}

/// If the codes of the edges were wrong, a search would still find its neighbours, but only after expanding many more
/// vertices. So this test limits the distances as well as checking the recall.
#[test]
fn edge_codes_lead_straight_to_the_neighbours() {
    let (base, queries) = (Rng(1).sheet(20_000, 200), Rng(2).sheet(200, 200));
    let index = build_as(Layout::Fast, Metric::L2, &base);
    let stats = index.stats();
    assert_eq!(stats.part_bytes.iter().map(|part| part.1).sum::<u64>(), stats.bytes);
    assert!(stats.bytes <= 20_000 * (800 + 1000));
    let lean = build_as(Layout::Lean, Metric::L2, &base);
    let recalls = [20, 40].map(|beam| [&index, &lean].map(|index| recall(index, &base, &queries, 10, beam)));
    assert!(recalls.iter().all(|&[fast, lean]| fast >= lean - 0.01), "{recalls:?}");
    assert!(index.search_batch(&rows(&queries), &Search::nearest(10).beam(20)).unwrap().distance_evals() < 200 * 1500);
}

#[test]
fn the_nearest_alone_is_the_first_of_ten() {
    let (base, queries) = (Rng(1).sheet(8000, 256), Rng(2).sheet(300, 256));
    for index in LAYOUTS.map(|layout| build_as(layout, Metric::L2, &base)) {
        let first =
            |k| Vec::from_iter(queries.iter().map(|query| find(&index, query, Search::nearest(k).beam(12))[0].id));
        assert!(first(1).into_iter().zip(first(10)).filter(|(a, b)| a != b).count() <= 1);
    }
}

#[test]
fn every_way_of_scanning_gives_the_true_neighbours() {
    let mut base = Rng(1).sheet(6000, 300);
    base[17].iter_mut().for_each(|value| *value *= 1e4);
    base.extend(Rng(3).noise(50, 300));
    let queries = [Rng(2).sheet(20, 300), Rng(4).noise(5, 300), base[15..20].to_vec()].concat();
    for (metric, layout) in METRICS.into_iter().flat_map(|metric| LAYOUTS.map(|layout| (metric, layout))) {
        let (index, exact) = (build_as(layout, metric, &base), Search::nearest(20).exact());
        assert_eq!(recall_among(&index, &base, &queries, 20, exact, |_| true), 1.0);
        let tiled = Index::builder().metric(metric).exact_neighbors(rows(&base), &rows(&queries), 20).unwrap();
        assert!(
            queries.iter().zip(tiled.iter()).all(|(query, hits)| find(&index, query, exact) == hits),
            "{metric} {layout}"
        );
    }
}

#[test]
fn inner_product_is_not_misled_by_a_common_mean() {
    let mut base = Rng(1).sheet(12_100, 64);
    base.iter_mut().for_each(|row| row[..3].iter_mut().for_each(|value| *value += 150.0));
    let (queries, base) = base.split_at(100);
    let index = build(Metric::InnerProduct, base);
    assert!(recall(&index, base, queries, 10, 96) >= 0.97);
    let hit = index.search(&queries[0], 1).unwrap()[0];
    assert!(
        (f64::from(hit.distance) / distance(Metric::InnerProduct, &queries[0], &base[hit.id as usize]) - 1.0).abs()
            < 1e-5
    );
}

#[test]
fn a_spike_in_the_queries_costs_no_recall_and_no_time_where_the_rows_hardly_vary() {
    let (mut rng, plain) = (Rng(3), Rng(2).sheet(100, 256));
    let mut base = with_lengths(Rng(1).sheet(8000, 256), |at| 1.0 + (at % 11) as f64 / 10.0);
    base.iter_mut().for_each(|row| row[0] = 0.5 + 1e-4 * rng.normal());
    let (index, plain) = (build(Metric::InnerProduct, &base), with_lengths(plain, |_| 1.0));
    let cost =
        |queries: &[Vec<f32>]| index.search_batch(&rows(queries), &Search::nearest(10)).unwrap().distance_evals();
    // Each query gets one huge value, the spike. It is first in column 0, where the rows hardly vary and so the spike
    // should cost nothing, and then in other columns.
    let [harmless, _] = [|_| 0, |at| 1 + at].map(|column: fn(usize) -> usize| {
        let mut spiky = plain.clone();
        spiky.iter_mut().enumerate().for_each(|(at, query)| query[column(at)] = 30.0);
        let recall = recall(&index, &base, &spiky, 10, 192);
        assert!(recall >= 0.95, "column {}: {recall}", column(0));
        cost(&spiky)
    });
    assert!(harmless < cost(&plain) * 5 / 4, "{harmless} {}", cost(&plain));
}

#[test]
fn a_narrow_beam_serves_a_query_whose_spike_matters() {
    let (mut rng, mut queries) = (Rng(3), with_lengths(Rng(2).sheet(300, 256), |_| 1.0));
    let mut base = with_lengths(Rng(1).sheet(8000, 256), |at| 1.0 + (at % 11) as f64 / 10.0);
    // A value of 30 in this column of a query changes its products with the rows by about half of their spread.
    base.iter_mut().for_each(|row| row[0] = 0.5 + 1.8e-3 * rng.normal());
    let index = build(Metric::InnerProduct, &base);
    queries.iter_mut().for_each(|query| query[0] = 30.0);
    let recall = recall(&index, &base, &queries, 10, 20);
    assert!(recall >= 0.95, "{recall}");
}

#[test]
fn a_query_from_far_away_costs_no_more_than_a_few_scans() {
    // Seen from these queries, all rows are equally far to within a thousandth.
    let (base, queries) =
        (with_lengths(Rng(1).sheet(20_000, 96), |_| 1.0), with_lengths(Rng(2).sheet(20, 96), |_| 3e3));
    for layout in LAYOUTS {
        let index = build_as(layout, Metric::L2, &base);
        // The count of distances includes estimates, each of which costs far less than a scanned row.
        for (beam, most_scans) in [(32, 1.0), (96, 2.0), (300, 5.0)] {
            let found = index.search_batch(&rows(&queries), &Search::nearest(10).beam(beam)).unwrap();
            let scans = found.distance_evals() as f64 / (base.len() * queries.len()) as f64;
            let recall = recall(&index, &base, &queries, 10, beam);
            assert!(scans < most_scans && recall >= 0.95, "{layout:?}, beam {beam}: {scans} scans, recall {recall}");
        }
    }
}

#[test]
fn sample_queries_help_queries_that_are_unlike_the_rows_and_outlast_a_rebuild() {
    // The queries vary along only a few directions, and the rows vary no more along those than along any others.
    let base = Rng(1).noise(16_000, 160);
    let (samples, queries) = (rows(&Rng(2).sheet(2000, 160)), Rng(3).sheet(200, 160));
    for metric in METRICS {
        let mut fitted =
            Index::builder().metric(metric).layout(Layout::Lean).sample_queries(&samples).build(rows(&base)).unwrap();
        let [plain, first] =
            [&build_as(Layout::Lean, metric, &base), &fitted].map(|index| recall(index, &base, &queries, 10, 30));
        assert!(first > plain + 0.1, "{metric}: {first} against {plain}");
        fitted = Index::from_bytes(&crate::support::bytes(&fitted)).unwrap();
        fitted.rebuild().unwrap();
        assert_eq!(recall(&fitted, &base, &queries, 10, 30), first);
    }
}

#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
#[test]
fn no_answer_and_no_byte_depends_on_flushing_denormals() {
    let mut base = Rng(1).sheet(5000, 24);
    base[7].fill(1e-40);
    let run = move || {
        LAYOUTS.map(|layout| {
            let index = build_as(layout, Metric::L2, &base);
            let hits = Vec::from_iter(base[..50].iter().map(|row| find(&index, row, Search::nearest(3).beam(10))));
            (hits, crate::support::bytes(&index))
        })
    };
    let plain = run();
    assert!(plain.iter().all(|(hits, _)| (0..).zip(hits).all(|(row, hits)| hits[0].id == row)));
    let flushing = std::thread::spawn(move || {
        // SAFETY: this only sets the thread's own flush-to-zero bits, as an audio or ML library in the same process may
        // do. Rust assumes that those bits are clear, which is the very hazard under test. The thread ends with the
        // test, so no other code is affected.
        unsafe {
            #[cfg(target_arch = "x86_64")]
            std::arch::asm!("ldmxcsr [{}]", in(reg) &0x9fc0u32);
            #[cfg(target_arch = "aarch64")]
            std::arch::asm!("msr fpcr, {}", in(reg) 1u64 << 24);
        }
        assert!(rnnd_support::ExactFloats::is_flushing());
        run()
    });
    assert!(flushing.join().unwrap() == plain);
}
