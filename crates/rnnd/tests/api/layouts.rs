//! The two layouts, exact scans, and inner product.

use rnnd::{Index, Layout, Metric, Search};

use crate::support::{LAYOUTS, METRICS, Rng, build, build_as, distance, find, recall, recall_among, rows};

#[test]
fn auto_takes_edge_codes_only_where_they_pay() {
    let layout = |base: &[Vec<f32>]| build(Metric::L2, base).layout();
    assert_eq!(layout(&Rng(1).sheet(6000, 200)), Layout::Fast);
    assert_eq!([layout(&Rng(1).sheet(500, 200)), layout(&Rng(1).noise(4200, 1200))], [Layout::Lean; 2]);
}

/// With a wrong sign, slope or threshold in the blocks, a walk still ends well, but only after many more hops.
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
fn sample_queries_help_queries_that_are_unlike_the_rows_and_outlast_a_rebuild() {
    // Queries spread in a few directions, in which the rows are hardly wider than in all the others.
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
        rnnd_support::ExactFloats::start_flushing();
        run()
    });
    assert!(flushing.join().unwrap() == plain);
}
