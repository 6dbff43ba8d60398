//! Tests prepared filters, which are made once and used for many searches. They are checked against brute force,
//! through changes to the index, and at shares of allowed rows that lead to each way of searching.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rnnd::{Filter, Index, Key, Layout, Metric, Rebuilds, Rows, Search, SharedIndex};

use crate::support::{LAYOUTS, METRICS, Rng, build, build_as, build_shards, distance, find, recall_among, rows};

/// A plain predicate on keys, which says what a filter should allow.
type Rule = Arc<dyn Fn(u64) -> bool + Send + Sync>;

/// An index with number or text keys, and a plain map of the same rows to check it against.
struct Model {
    index: Index,
    rows: BTreeMap<u64, Vec<f32>>,
    has_texts: bool,
    next: u64,
    rng: Rng,
}

const DIM: usize = 48;
/// All keys that are a multiple of this number have equal rows.
const COPIED: u64 = 37;

fn number(key: Key<'_>) -> u64 {
    key.to_string().parse().unwrap()
}

impl Model {
    /// Makes random rows with these `keys`, records them in the map, and returns them for the index.
    fn keyed(&mut self, keys: &[u64]) -> Rows<'static> {
        let mut values = self.rng.sheet(keys.len(), DIM);
        values.iter_mut().zip(keys).filter(|(_, key)| *key % COPIED == 0).for_each(|(row, _)| row.fill(0.3));
        self.rows.extend(keys.iter().copied().zip(values.clone()));
        if self.has_texts {
            rows(&values).keys(keys.iter().map(u64::to_string))
        } else {
            rows(&values).ids(keys.to_vec())
        }
        .unwrap()
    }

    fn with_keys<T>(&mut self, keys: &[u64], job: impl FnOnce(&mut Index, Vec<Key<'_>>) -> T) -> T {
        let texts = Vec::from_iter(keys.iter().map(u64::to_string));
        let key = |at: usize| if self.has_texts { Key::Text(&texts[at]) } else { Key::Number(keys[at]) };
        let keys = (0..keys.len()).map(key).collect();
        job(&mut self.index, keys)
    }

    fn change(&mut self) {
        let count = [1, 30, 400][self.rng.below(3)];
        let first = self.rng.below(self.next as usize) as u64;
        let old = Vec::from_iter((first..self.next).step_by(1 + self.rng.below(5)).take(count));
        match self.rng.below(7) {
            0 => self.index.rebuild().unwrap(),
            1 | 2 => {
                self.with_keys(&old, |index, keys| index.remove_keys(keys)).unwrap();
                self.rows.retain(|key, _| !old.contains(key));
            }
            3 => {
                let rows = self.keyed(&old);
                self.index.upsert(rows).map(drop).unwrap();
            }
            _ => {
                let rows = self.keyed(&Vec::from_iter(self.next..self.next + count as u64));
                self.index.add(rows).unwrap();
                self.next += count as u64;
            }
        }
    }

    /// Makes a filter of the given `kind`, with its rule. The kinds allow no row, one row, the equal rows, the newest
    /// rows, or evenly spaced keys. A filter may name keys that have not been added yet.
    fn filter(&mut self, kind: usize) -> (Filter, Rule) {
        let (next, one, every) =
            (self.next, self.rng.below(self.next as usize) as u64, [2, 7, 40, 90][self.rng.below(4)]);
        let rule: Rule = match kind {
            0 => Arc::new(|_| false),
            1 => Arc::new(move |key| key == one),
            2 => Arc::new(|key| key % COPIED == 0),
            3 => Arc::new(move |key| key >= next - 20),
            _ => Arc::new(move |key| key % every == 1),
        };
        let filter = if self.rng.below(3) == 0 {
            let rule = rule.clone();
            self.index.filter_by(move |key| rule(number(key)))
        } else {
            self.with_keys(&Vec::from_iter((0..20_000).rev().filter(|&key| rule(key))), |index, keys| {
                index.filter(keys)
            })
        };
        (filter.unwrap(), rule)
    }

    /// Checks several searches for a random query with this filter. Returns how many true neighbours the default search
    /// found, and how many there are.
    fn check(&mut self, (filter, rule): &(Filter, Rule)) -> (usize, usize) {
        let (query, metric) = (self.rng.sheet(1, DIM).remove(0), self.index.metric());
        let allowed = self.rows.iter().filter(|(key, _)| rule(**key));
        let mut truth = Vec::from_iter(allowed.map(|(_, row)| distance(metric, &query, row)));
        assert_eq!(self.index.count_allowed(filter).unwrap(), truth.len());
        truth.sort_by(f64::total_cmp);
        truth.truncate(10);
        let search = Search::nearest(10).only(filter);
        let [exact, usual, _] = [search.exact(), search, search.beam(10)].map(|search| {
            let keys = Vec::from_iter(
                find(&self.index, &query, search).iter().map(|hit| number(self.index.key(hit.id).unwrap())),
            );
            assert!(keys.len() == truth.len() && keys.iter().all(|&key| rule(key)));
            assert!((1..keys.len()).all(|at| !keys[..at].contains(&keys[at])));
            let is_true = |key: &&u64| distance(metric, &query, &self.rows[*key]) <= truth[truth.len() - 1] + 1e-4;
            keys.iter().filter(is_true).count()
        });
        assert_eq!(exact, truth.len());
        (usual, exact)
    }
}

#[test]
fn filters_and_their_combinations_follow_changes() {
    for seed in 0..6 {
        let (metric, layout) = (METRICS[seed % 3], LAYOUTS[seed % 2]);
        let builder = Index::builder().metric(metric).layout(layout);
        let builder = builder.rebuilds(if seed == 5 { Rebuilds::OnRequest } else { Rebuilds::Automatic });
        let index = builder.build(Rows::new::<f32>(&[], DIM).unwrap()).unwrap();
        let mut model =
            Model { index, rows: BTreeMap::new(), has_texts: seed % 4 == 1, next: 5000, rng: Rng(seed as u64) };
        let first = model.keyed(&Vec::from_iter(0..5000));
        model.index = builder.build(first).unwrap();
        let (mut filters, mut found, mut wanted) = (Vec::from_iter((0..7).map(|kind| model.filter(kind))), 0, 0);
        for _ in 0..14 {
            let [(a, has_a), (b, has_b)] = [0; 2].map(|_| filters[model.rng.below(filters.len())].clone());
            filters.push(match model.rng.below(6) {
                0 => (a & b, Arc::new(move |key| has_a(key) && has_b(key))),
                1 => (a | b, Arc::new(move |key| has_a(key) || has_b(key))),
                2 => (a | !b, Arc::new(move |key| has_a(key) || !has_b(key))),
                3 => (model.index.filter_with_graph(&a).unwrap(), has_a),
                kind => model.filter(kind - 1),
            });
            model.change();
            for (hits, of) in filters.iter().map(|filter| model.check(filter)) {
                (found, wanted) = (found + hits, wanted + of);
            }
        }
        assert!(found as f64 >= 0.98 * wanted as f64, "seed {seed}: {found} of {wanted}");
    }
}

/// Returns several masks of allowed rows: scattered ones of different shares, and one that allows only rows far out on
/// one side.
fn masks(base: &[Vec<f32>]) -> Vec<Vec<bool>> {
    let scattered = [2, 9, 30, 150].map(|every| Vec::from_iter((0..base.len()).map(|row| row % every == 0)));
    scattered.into_iter().chain([base.iter().map(|row| row[0] > 1.0).collect()]).collect()
}

#[test]
fn every_share_and_shape_is_found_by_every_kind_of_filter() {
    let (base, queries) = (Rng(1).sheet(30_000, 200), Rng(2).sheet(25, 200));
    for (layout, metric) in
        [(Layout::Fast, Metric::L2), (Layout::Lean, Metric::Cosine), (Layout::Lean, Metric::InnerProduct)]
    {
        let index = build_as(layout, metric, &base);
        for (shape, allowed) in masks(&base).iter().enumerate() {
            let allow = |id: u64| allowed[id as usize];
            let filter = index.filter((0..base.len() as u64).filter(|&id| allow(id))).unwrap();
            let with_graph = index.filter_with_graph(&filter).unwrap();
            let ten = Search::nearest(10);
            for (way, search) in [ten.only(&filter), ten.filter(&allow), ten.only(&with_graph)].into_iter().enumerate()
            {
                let recall = recall_among(&index, &base, &queries, 10, search, allow);
                assert!(recall >= 0.96, "{layout} {metric}, shape {shape}, way {way}: {recall}");
                let batch = index.search_batch(&rows(&queries), &search).unwrap();
                assert!(batch.iter().zip(&queries).all(|(hits, query)| hits == find(&index, query, search)));
            }
        }
    }
}

#[test]
fn few_of_the_allowed_rows_are_measured_however_far_they_lie() {
    let (mut rng, centers) = (Rng(3), Rng(1).sheet(200, 100));
    let mut near = |at: usize| Vec::from_iter(centers[at % 200].iter().map(|value| value + 0.2 * rng.normal()));
    let base = Vec::from_iter((0..40_000).map(&mut near));
    let (queries, is_allowed) = (Vec::from_iter((100..130).map(near)), |id: u64| id % 200 < 100);
    for layout in LAYOUTS {
        let index = build_as(layout, Metric::L2, &base);
        let filter = index.filter((0..40_000).filter(|&id| is_allowed(id))).unwrap();
        let search = Search::nearest(10).beam(20).only(&filter);
        let distances = index.search_batch(&rows(&queries), &search).unwrap().distance_evals() / 30;
        let recall = recall_among(&index, &base, &queries, 10, search, is_allowed);
        assert!(recall >= 0.97 && distances < 20_000 * 3 / 4, "{layout}: {recall} with {distances}");
    }
}

#[test]
fn a_filter_copies_its_codes_only_when_it_is_used_often_and_answers_as_before() {
    let (base, queries) = (Rng(1).sheet(30_000, 200), Rng(2).sheet(12, 200));
    let index = build_as(Layout::Fast, Metric::L2, &base);
    for (every, is_odd) in [(20, false), (150, false), (21, true)] {
        let filter = index.filter((0..30_000u64).step_by(every)).unwrap();
        let (odd, search) = (|id: u64| id % 2 == 1, Search::nearest(10).only(&filter));
        let search = if is_odd { search.filter(&odd) } else { search };
        let pass = || (index.search_batch(&rows(&queries), &search).unwrap(), filter.bytes());
        let (first, second) = (pass(), pass());
        let last = pass();
        assert!(first.1 < 40 * 30_000 / every && last.1 > 64 * 30_000 / every, "{every}: {}, {}", first.1, last.1);
        assert!(first.0 == second.0 && first.0 == last.0, "{every}");
        let is_allowed = |id: u64| id.is_multiple_of(every as u64) && (!is_odd || odd(id));
        assert!(recall_among(&index, &base, &queries, 10, search, is_allowed) >= 0.98, "{every}");
    }
}

#[test]
fn a_filters_own_graph_answers_as_an_index_of_its_rows_does() {
    let (base, queries) = (Rng(1).sheet(9000, DIM), rows(&Rng(2).noise(30, DIM)));
    let keys = Vec::from_iter((0..base.len() as u64).filter(|key| key % 3 != 1));
    let allowed = Vec::from_iter(keys.iter().map(|&key| base[key as usize].clone()));
    let alone = Index::builder().build(rows(&allowed).ids(keys.clone()).unwrap()).unwrap();
    let index = build(Metric::L2, &base);
    let (filter, search) = (index.filter_with_graph(&index.filter(keys).unwrap()).unwrap(), Search::nearest(5).beam(5));
    assert_eq!(
        index.search_batch(&queries, &search.only(&filter)).unwrap(),
        alone.search_batch(&queries, &search).unwrap()
    );
}

#[test]
fn a_filters_own_graph_has_just_its_own_copies_and_zero_rows() {
    let mut base = Rng(1).sheet(40_000, DIM);
    (0..base.len()).step_by(7).for_each(|row| base[row] = base[row % 3 * 7].clone());
    base.iter_mut().skip(1).step_by(1001).for_each(|row| row.fill(0.0));
    let key = |row: usize| (base.len() - row) as u64;
    let cosine = Index::builder().metric(Metric::Cosine);
    let index = cosine.build(rows(&base).ids((0..base.len()).map(key)).unwrap()).unwrap();
    for every in [10, 100] {
        let allowed = Vec::from_iter((1..base.len()).step_by(every));
        let (values, keys) = (Vec::from_iter(allowed.iter().map(|&row| base[row].clone())), allowed.iter().copied());
        let alone = cosine.build(rows(&values).ids(keys.clone().map(key)).unwrap()).unwrap();
        let filter = index.filter_with_graph(&index.filter(keys.map(key)).unwrap()).unwrap();
        for (query, k) in [(0, 15), (7, 15), (14, 15), (2, allowed.len() * 2 / 3)] {
            let search = Search::nearest(k);
            assert_eq!(find(&index, &base[query], search.only(&filter)), find(&alone, &base[query], search), "{every}");
        }
    }
}

#[test]
fn number_keys_are_found_however_they_are_spread() {
    let spreads: [fn(u64) -> u64; 3] = [|at| 7 + 3 * at, |at| u64::MAX - 1 - at, |at| rnnd_support::random::mix(0, at)];
    for (key, step) in spreads.into_iter().flat_map(|key| [(key, 2), (key, 100)]) {
        let index = Index::builder().build(rows(&Rng(1).noise(600, 2)).ids((0..600).map(key)).unwrap()).unwrap();
        let filter = index.filter((100..700).step_by(step).map(key)).unwrap();
        let mut found =
            Vec::from_iter(find(&index, &[0.0; 2], Search::nearest(600).only(&filter)).iter().map(|hit| hit.id));
        let mut wanted = Vec::from_iter((100..600).step_by(step).map(key));
        [&mut found, &mut wanted].into_iter().for_each(|keys| keys.sort_unstable());
        assert_eq!(found, wanted);
    }
}

#[test]
fn very_many_scattered_number_keys_are_found() {
    let (key, values) = (|at: u64| rnnd_support::random::mix(0, at), vec![0.0f32; 150_000]);
    let mut index = Index::builder().build(Rows::new(&values, 1).unwrap().ids((0..150_000).map(key)).unwrap()).unwrap();
    index.remove([key(149_999)]).unwrap();
    let filter = index.filter((149_990..290_000).chain([7, 7]).map(key)).unwrap();
    let found = find(&index, &[0.0], Search::nearest(20).only(&filter));
    let mut wanted = Vec::from_iter((149_990..149_999).chain([7]).map(key));
    wanted.sort_unstable();
    assert!(found.iter().map(|hit| hit.id).eq(wanted));
}

#[test]
fn a_scan_of_cells_tells_near_copies_apart() {
    let (mut rng, centers) = (Rng(3), Rng(1).sheet(100, 200));
    let mut near = |at: usize| Vec::from_iter(centers[at % 100].iter().map(|value| value + 1e-4 * rng.normal()));
    let base = Vec::from_iter(Rng(4).sheet(10_000, 200).into_iter().chain((0..20_000).map(&mut near)));
    let queries = Vec::from_iter((0..20).map(near));
    for layout in LAYOUTS {
        let (index, is_allowed) = (build_as(layout, Metric::L2, &base), |id: u64| (id / 100).is_multiple_of(12));
        let filter = index.filter((0..30_000).filter(|&id| is_allowed(id))).unwrap();
        let recall = recall_among(&index, &base, &queries, 10, Search::nearest(10).only(&filter), is_allowed);
        assert!(recall >= 0.97, "{layout}: {recall}");
    }
}

#[test]
fn each_query_of_a_batch_can_have_its_own_filter_in_shards_too() {
    let (base, queries) = (Rng(1).sheet(6000, 48), Rng(2).sheet(70, 48));
    let (index, shards) = (build(Metric::L2, &base), build_shards(Metric::L2, &base, 3));
    let tenants = (0..70).map(|query| (query % 7..6000).step_by(7));
    let ours = Vec::from_iter(tenants.clone().map(|keys| index.filter(keys).unwrap()));
    let theirs = Vec::from_iter(tenants.map(|keys| shards.filter(keys).unwrap()));
    let exact = Search::nearest(5).exact();
    let truth = index.search_batch(&rows(&queries), &exact.only_each(&ours)).unwrap();
    assert!((0..).zip(truth.iter()).all(|(query, hits)| hits.iter().all(|hit| hit.id % 7 == query % 7)));
    assert!(truth.iter().eq(shards.search_batch(&rows(&queries), &exact.only_each(&theirs)).unwrap().iter()));
    assert!(
        shards.search_batch(&rows(&queries), &Search::nearest(5).only_each(&theirs)).unwrap().recall(&truth, 5) > 0.97
    );
    assert_eq!(shards.count_allowed(&shards.filter_with_graph(&!&theirs[0]).unwrap()).unwrap(), 5142);
    let error = index.search_batch(&rows(&queries), &exact.only_each(&ours[1..])).unwrap_err();
    assert_eq!(error.to_string(), "there are 69 filters for 70 queries");
}

#[test]
fn a_filter_serves_its_own_index_and_no_other() {
    let base = Rng(1).sheet(300, 8);
    let (mut index, other) = (build(Metric::L2, &base), build(Metric::L2, &base));
    let (ours, theirs) = (index.filter([1, 2]).unwrap(), other.filter([1]).unwrap());
    let refusal = |filter: &Filter| index.count_allowed(filter).unwrap_err().to_string();
    assert_eq!(refusal(&theirs), "the filter was made for another index");
    assert_eq!(refusal(&!(&ours | &theirs)), "filters of different indexes cannot be combined");
    assert!(refusal(&(0..40).fold(ours.clone(), |filter, _| &filter | &filter)).contains("too many"));
    assert!(index.filter(["1"]).is_err() && index.filter([Key::Number(1), Key::Text("1")]).is_err());
    assert_eq!(index.count_allowed(&(0..3001).fold(ours, |filter, _| !filter)).unwrap(), 298);

    // The predicate is not called for a removed row. A clone of the index that still has that row must find it allowed
    // all the same.
    let before = index.clone();
    index.remove([5]).unwrap();
    let asked = Arc::new(AtomicUsize::new(0));
    let counter = Arc::clone(&asked);
    let all = index.filter_by(move |_| counter.fetch_add(1, Relaxed) < usize::MAX).unwrap();
    assert_eq!((asked.load(Relaxed), before.count_allowed(&all).unwrap()), (299, 300));
    assert_eq!((index.count_allowed(&all).unwrap(), asked.load(Relaxed)), (299, 599));
}

#[test]
fn threads_share_a_filter_with_a_graph_while_the_index_is_rebuilt() {
    let base = Rng(1).sheet(3000, 48);
    let shared = SharedIndex::new(build(Metric::L2, &base));
    let odd = shared.snapshot().filter_with_graph(&shared.snapshot().filter((1..4000).step_by(2)).unwrap()).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                for first in (1..2000).step_by(50) {
                    let found =
                        shared.search_batch(&rows(&base[first..first + 3]), &Search::nearest(1).only(&odd)).unwrap();
                    assert_eq!(found.iter().next().unwrap()[0].id, first as u64);
                }
            });
        }
        for round in 0..5 {
            shared.change(|index| index.remove([2 * round]).and_then(|_| index.rebuild())).unwrap();
        }
    });
}

#[test]
fn a_predicate_that_allows_very_few_rows_ends_in_an_exact_scan() {
    let (base, queries) = (Rng(1).sheet(60_000, DIM), Rng(2).sheet(10, DIM));
    for layout in LAYOUTS {
        let index = build_as(layout, Metric::L2, &base);
        let (last, in_order) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let allow = |id: u64| {
            in_order.fetch_add(usize::from(last.swap(id as usize, Relaxed) + 1 == id as usize), Relaxed);
            id.is_multiple_of(1000)
        };
        for query in &queries {
            let (search, before) = (Search::nearest(10).filter(&allow), in_order.load(Relaxed));
            let found = find(&index, query, search);
            assert!(in_order.load(Relaxed) - before >= base.len() - 1, "{layout}");
            assert_eq!(found, find(&index, query, search.exact()));
        }
    }
}
