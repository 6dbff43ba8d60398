//! Tests searches that return only a few rows of each label, such as a few chunks of each document, and cursors, which
//! give rows a page at a time. Both are checked against brute force.

use std::collections::{HashMap, HashSet};

use rnnd::__private::Searchable;
use rnnd::{Index, Metric, Rebuilds, Rows, Search, ShardedIndex};

use crate::files::fixture_path;
use crate::support::{LAYOUTS, METRICS, Rng, build_as, build_shards, bytes, distance, find, rows};

/// Returns `count` synthetic chunks, the document of each chunk, and 30 queries. Chunks lie around their documents'
/// centres, in shuffled order. Document 0 has a fifth of them, and the last ten queries lie near it.
fn chunked_documents(count: usize) -> (Vec<Vec<f32>>, Vec<usize>, Vec<Vec<f32>>) {
    let (mut rng, centres) = (Rng(5), Rng(1).sheet(count / 10, 64));
    let documents = Vec::from_iter((0..count).map(|row| if row % 5 == 0 { 0 } else { rng.below(centres.len()) }));
    let mut near = |document: usize| Vec::from_iter(centres[document].iter().map(|value| value + 0.2 * rng.normal()));
    let chunks = documents.iter().map(|&document| near(document)).collect();
    (chunks, documents, Rng(2).sheet(20, 64).into_iter().chain([0; 10].map(near)).collect())
}

fn labelled(chunks: &[Vec<f32>], documents: &[usize]) -> Rows<'static> {
    rows(chunks).labels(documents.iter().map(usize::to_string)).unwrap()
}

/// Returns the ids of the rows that `allow` accepts, from near to far.
fn ranked(metric: Metric, base: &[Vec<f32>], query: &[f32], allow: impl Fn(u64) -> bool) -> Vec<u64> {
    let ids = (0..base.len() as u64).filter(|&id| allow(id));
    let mut all = Vec::from_iter(ids.map(|id| (distance(metric, query, &base[id as usize]), id)));
    all.sort_by(|a, b| a.0.total_cmp(&b.0));
    all.into_iter().map(|(_, id)| id).collect()
}

/// Returns the `ids` in order, but only the first `most` of each document.
fn limited(ids: impl IntoIterator<Item = u64>, documents: &[usize], most: usize) -> Vec<u64> {
    let mut counts = HashMap::<usize, usize>::new();
    let has_room =
        |&id: &u64| *counts.entry(documents[id as usize]).and_modify(|count| *count += 1).or_insert(1) <= most;
    ids.into_iter().filter(has_room).collect()
}

#[test]
fn the_nearest_documents_are_found_beside_a_huge_one_across_changes_and_shards() {
    let (chunks, documents, queries) = chunked_documents(12_000);
    for (metric, layout) in METRICS.into_iter().zip(LAYOUTS.into_iter().cycle()) {
        let builder = Index::builder().metric(metric).layout(layout).rebuilds(Rebuilds::OnRequest);
        let mut grown = builder.build(labelled(&chunks[..9000], &documents[..9000])).unwrap();
        for part in [9000..11_950, 11_950..12_000] {
            grown.add(labelled(&chunks[part.clone()], &documents[part])).unwrap();
        }
        let folder = tempfile::tempdir().unwrap();
        builder.build_shards(labelled(&chunks, &documents), 3, &folder).unwrap();
        let (whole, shards) =
            (builder.build(labelled(&chunks, &documents)).unwrap(), ShardedIndex::load(&folder).unwrap());
        let indexes: [&dyn Searchable; 3] = [&whole, &Index::from_bytes(&bytes(&grown)).unwrap(), &shards];
        for (most, every) in [(1, 1), (3, 1), (1, 4)] {
            let allow = |id: u64| id.is_multiple_of(every);
            let truth = Vec::from_iter(
                queries.iter().map(|query| limited(ranked(metric, &chunks, query, allow), &documents, most)),
            );
            let search = Search::nearest(10).per_label(most);
            let search = if every > 1 { search.filter(&allow) } else { search };
            for (kind, index) in indexes.iter().enumerate() {
                for (search, least) in [(search, 285), (search.exact(), 299)] {
                    let mut found = 0;
                    for (hits, truth) in index.search_batch(&rows(&queries), &search).unwrap().iter().zip(&truth) {
                        assert_eq!(limited(hits.iter().map(|hit| hit.id), &documents, most).len(), 10);
                        found += hits.iter().filter(|hit| truth[..10].contains(&hit.id)).count();
                    }
                    assert!(found >= least, "{metric} {layout}, index {kind}, {most} of every {every}: {found}");
                }
            }
        }
    }
}

#[test]
fn pages_hold_the_nearest_rows_and_end_with_every_allowed_one() {
    let (base, queries) = (Rng(1).sheet(9000, 64), Rng(2).sheet(12, 64));
    for (metric, layout) in METRICS.into_iter().flat_map(|metric| LAYOUTS.map(|layout| (metric, layout))) {
        let index = build_as(layout, metric, &base);
        for every in [1, 7] {
            let (filter, mut found) = (index.filter((0..9000).step_by(every)).unwrap(), 0);
            for (at, query) in queries.iter().enumerate() {
                let truth = ranked(metric, &base, query, |id| id.is_multiple_of(every as u64));
                let search = if every > 1 { Search::nearest(10).only(&filter) } else { Search::nearest(10) };
                let (mut cursor, mut ids) = (index.cursor(query, &search).unwrap(), HashSet::new());
                for _ in 0..12 {
                    let page = cursor.next_page(10).unwrap();
                    assert!(page.len() == 10 && page.is_sorted_by_key(|hit| hit.distance));
                    assert!(page.iter().all(|hit| ids.insert(hit.id)));
                }
                found += truth[..120].iter().filter(|id| ids.contains(id)).count();
                if at == 0 {
                    assert!(cursor.all(|hit| ids.insert(hit.unwrap().id)));
                    assert_eq!(ids, HashSet::from_iter(truth));
                }
            }
            assert!(found >= 12 * 116, "{metric} {layout}, every {every}: {found}");
        }
    }
}

#[test]
fn a_cursor_spans_shards_moves_between_threads_and_counts_labels() {
    let (chunks, documents, queries) = chunked_documents(4000);
    let mut cursor = build_shards(Metric::L2, &chunks, 3).cursor(&queries[0], &Search::nearest(5)).unwrap();
    let first = cursor.next_page(5).unwrap();
    let rest = std::thread::spawn(move || cursor.collect::<rnnd::Result<Vec<_>>>()).join().unwrap().unwrap();
    assert!(first.iter().map(|hit| hit.id).eq(ranked(Metric::L2, &chunks, &queries[0], |_| true).into_iter().take(5)));
    assert_eq!(HashSet::<u64>::from_iter(first.iter().chain(&rest).map(|hit| hit.id)).len(), 4000);

    let index = Index::builder().build(labelled(&chunks, &documents)).unwrap();
    let cursor = index.cursor(&queries[25], &Search::nearest(10).per_label(1)).unwrap();
    let (given, mut all) = (Vec::from_iter(cursor.map(|hit| documents[hit.unwrap().id as usize])), documents.clone());
    all.sort_unstable();
    all.dedup();
    assert!(given[0] == 0 && given.len() == all.len() && all.iter().all(|document| given.contains(document)));
}

#[test]
fn a_repeated_label_is_stored_once() {
    let (base, long) = (Rng(1).noise(2000, 2), "x".repeat(500));
    let size = |rows: Rows<'_>| bytes(&Index::builder().build(rows).unwrap()).len();
    assert!(size(rows(&base).labels([&long; 2000]).unwrap()) < size(rows(&base)) + 2000 * 10 + 1000);
}

#[test]
fn labels_that_an_earlier_release_saved_are_grouped_by() {
    // The fixture has 300 rows on a line. A row's label is "doc" followed by `id / 7`, and the row with id 3 was
    // removed.
    let opened = Index::load(fixture_path(3, "labels")).unwrap();
    for index in [&opened, &Index::from_bytes(&bytes(&opened)).unwrap()] {
        assert!(index.len() == 299 && index.ids().all(|id| index.label(id) == Some(&format!("doc{}", id / 7))));
        let nearest = find(index, &[0.0, 1.0], Search::nearest(4).per_label(1));
        assert!(nearest.iter().map(|hit| hit.id).eq([0, 7, 14, 21]));
        assert_eq!(index.ids_with_labels(["doc0"]).unwrap(), [0, 1, 2, 4, 5, 6]);
    }
}
