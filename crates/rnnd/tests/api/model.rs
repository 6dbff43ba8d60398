//! A model-based test, which applies a sequence of changes both to an index and to a plain map, and checks that they
//! agree. The changes go by number key, by text key or by label, and another thread searches meanwhile.
//!
//! The tests in `updating` and the fuzzer both call [`run`], and supply the bytes that decide each choice.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::mpsc;

use rnnd::{Error, Index, Key, Layout, Metric, Rebuilds, Rows, Search, SharedIndex};

const DIM: usize = 4;
/// The number of possible keys, which is small enough that changes often meet existing keys.
const KEYS: u64 = 1024;

/// The number of possible labels, which is small enough that a label gets rows from several changes.
const LABELS: u8 = 6;

/// Each key's values and label.
type Map = BTreeMap<u64, (Vec<f32>, Option<String>)>;

struct Model {
    shared: SharedIndex,
    map: Map,
    has_text_keys: bool,
}

/// Returns a row of small whole numbers, so that rows are often zero, equal or tied, and their sums are exact.
fn row(choose: &mut impl FnMut() -> u8) -> Vec<f32> {
    let reach = [1, 3, 200][usize::from(choose()) % 3];
    (0..DIM).map(|_| f32::from(choose() % reach) - f32::from(reach / 2)).collect()
}

/// Returns the text form of a key. It looks like a number but mostly differs from its row's id, which exposes any
/// confusion of the two.
fn text(key: u64) -> String {
    format!("{key:03}")
}

/// Runs `steps` operations, and panics if the index and the map ever disagree. `choose` supplies a byte for each
/// decision.
pub fn run(steps: usize, choose: &mut impl FnMut() -> u8) {
    let metric = [Metric::L2, Metric::Cosine, Metric::InnerProduct][usize::from(choose()) % 3];
    let builder =
        Index::builder().metric(metric).layout([Layout::Fast, Layout::Lean][usize::from(choose()) % 2]).threads(1);
    let builder = builder.rebuilds(if choose() < 64 { Rebuilds::OnRequest } else { Rebuilds::Automatic });
    let shared = SharedIndex::new(builder.build(Rows::new::<f32>(&[], DIM).unwrap()).unwrap());
    let mut model = Model { shared: shared.clone(), map: Map::new(), has_text_keys: choose() % 2 == 1 };
    let (sender, snapshots) = mpsc::sync_channel::<(std::sync::Arc<Index>, Map, Vec<f32>, usize)>(1);
    std::thread::scope(|scope| {
        // Each snapshot is checked while later changes are being made.
        scope.spawn(move || {
            for (snapshot, map, query, k) in snapshots {
                assert!(shared.search(&query, k).unwrap().is_sorted_by_key(|hit| hit.distance));
                check(&snapshot, &map, &query, k);
            }
        });
        for _ in 0..steps {
            model.step(&builder, choose);
            sender
                .send((model.shared.snapshot(), model.map.clone(), row(choose), 1 + usize::from(choose() % 12)))
                .unwrap();
        }
        drop(sender);
    });
    model.shared.snapshot().verify().unwrap();
}

impl Model {
    fn step(&mut self, builder: &rnnd::Builder<'_>, choose: &mut impl FnMut() -> u8) {
        let first = u64::from(u16::from_le_bytes([choose(), choose()])) % KEYS;
        let count = if choose() < 24 { choose().into() } else { 1 + usize::from(choose() % 3) };
        let (present, absent): (Vec<u64>, Vec<u64>) = (first..KEYS).partition(|key| self.map.contains_key(key));
        let (some, any) =
            (|keys: &[u64]| keys[..count.min(keys.len())].to_vec(), first..KEYS.min(first + count as u64));
        let known = any.clone().filter(|key| self.map.contains_key(key)).count();
        let label = format!("batch {}", choose() % LABELS);
        let with_label =
            Vec::from_iter(self.map.iter().filter(|(_, row)| row.1.as_ref() == Some(&label)).map(|row| *row.0));
        match choose() % 13 {
            10 => {
                assert_eq!(self.shared.change(|index| index.remove_labels([&label])).unwrap(), with_label.len());
                self.map.retain(|key, _| !with_label.contains(key));
            }
            11 => {
                // The new rows reuse one key of the rows that they replace, and take some unused keys.
                let keys = Vec::from_iter(with_label.iter().take(1).copied().chain(some(&absent)));
                let replace = |index: &mut Index, rows: Rows<'_>| {
                    index.replace_label(&label, rows).map(|removed| assert_eq!(removed, with_label.len()))
                };
                self.map.retain(|key, _| !with_label.contains(key));
                self.put(keys.clone(), replace, choose).unwrap();
                keys.iter().for_each(|key| self.map.get_mut(key).unwrap().1 = Some(label.clone()));
            }
            0..=2 => self.put(some(&absent), Index::add, choose).unwrap(),
            3 => self.put(some(&present), Index::replace, choose).unwrap(),
            4 => self.put(some(&absent), |index, rows| index.merge(&builder.build(rows)?), choose).unwrap(),
            5 => {
                let texts = Vec::from_iter(any.clone().map(text));
                let keys = any
                    .clone()
                    .zip(&texts)
                    .map(|(id, text)| if self.has_text_keys { Key::from(text) } else { id.into() });
                assert_eq!(self.shared.change(|index| index.remove_keys(keys)).unwrap(), known);
                self.map.retain(|key, _| !any.contains(key));
            }
            6 => {
                if let (Some(&taken), Some(&free)) = (present.first(), absent.first()) {
                    let (repeated, unknown) = (
                        self.put(vec![free, taken], Index::add, choose),
                        self.put(vec![taken, free], Index::replace, choose),
                    );
                    assert!(
                        matches!(repeated, Err(Error::RepeatedId(id)) if id == taken)
                            || matches!(repeated, Err(Error::RepeatedKey(key)) if key == text(taken))
                    );
                    assert!(
                        matches!(unknown, Err(Error::UnknownId(id)) if id == free)
                            || matches!(unknown, Err(Error::UnknownKey(key)) if key == text(free))
                    );
                }
            }
            7 => {
                let mut bytes = Vec::new();
                self.shared.snapshot().write_to(&mut bytes).unwrap();
                let mut loaded =
                    if count % 2 == 0 { Index::read_from(&bytes[..]) } else { Index::from_shared(bytes) }.unwrap();
                loaded.set_threads(1);
                self.shared.change(|index| Ok::<_, Error>(std::mem::replace(index, loaded))).unwrap();
            }
            8 if choose() < 32 => self.shared.change(Index::rebuild).unwrap(),
            9 => self
                .put(
                    any.collect(),
                    |index, rows| index.upsert(rows).map(|replaced| assert_eq!(replaced, known)),
                    choose,
                )
                .unwrap(),
            _ => self.shared.snapshot().verify().unwrap(),
        }
    }

    /// Makes random rows with these `keys`, and passes them to `change`. If that succeeds, the rows are put in the map
    /// too.
    fn put(
        &mut self,
        keys: Vec<u64>,
        change: impl Fn(&mut Index, Rows<'_>) -> rnnd::Result<()>,
        choose: &mut impl FnMut() -> u8,
    ) -> rnnd::Result<()> {
        let values: Vec<Vec<f32>> = keys.iter().map(|_| row(choose)).collect();
        let label = (choose() < 80).then(|| format!("batch {}", choose() % LABELS));
        let rows = Rows::owned(values.concat(), DIM)?;
        let mut rows =
            if self.has_text_keys { rows.keys(keys.iter().copied().map(text)) } else { rows.ids(keys.clone()) }?;
        if let Some(label) = &label {
            rows = rows.labels(keys.iter().map(|_| label))?;
        }
        self.shared.change(|index| change(index, rows))?;
        let label = |key: u64| label.clone().or(self.has_text_keys.then(|| text(key)));
        self.map.extend(keys.into_iter().zip(values).map(|(key, row)| (key, (row, label(key)))));
        Ok(())
    }
}

fn distance(metric: Metric, query: &[f32], row: &[f32]) -> f32 {
    let dot = |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>();
    match metric {
        Metric::L2 => dot(query, query) + dot(row, row) - 2.0 * dot(query, row),
        Metric::Cosine => 1.0 - dot(query, row) / (dot(query, query) * dot(row, row)).sqrt().max(1e-9),
        _ => 0.0 - dot(query, row),
    }
}

/// Checks that `index` holds exactly the rows of `map`, and that its searches for `query` agree with brute force.
fn check(index: &Index, map: &Map, query: &[f32], k: usize) {
    let (metric, key) = (index.metric(), |id: u64| index.key(id).unwrap().to_string().parse::<u64>().unwrap());
    let mut keys: Vec<u64> = index.ids().map(key).collect();
    keys.sort_unstable();
    assert!(keys.iter().eq(map.keys()) && index.len() == keys.len());
    let mut truth = Vec::from_iter(index.ids().map(|id| (distance(metric, query, &map[&key(id)].0), id)));
    truth.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    check_labels_and_cursor(index, map, query, k);
    let mut hits = Vec::new();
    for (search, is_exact) in [(Search::nearest(k).beam(k), false), (Search::nearest(k).exact(), true)] {
        index.search_with(query, &search, &mut hits).unwrap();
        assert_eq!(hits.len(), k.min(keys.len()));
        // Cosine distances that differ may round to the same `f32`, and then need not be in order of id. The other
        // distances are exact, so their ties must be.
        let is_tie_in_order =
            |a: u64, b: u64| a < b || metric == Metric::Cosine && a != b && index.get(a) != index.get(b);
        assert!(
            hits.array_windows()
                .all(|[a, b]| a.distance < b.distance || a.distance == b.distance && is_tie_in_order(a.id, b.id))
        );
        for (hit, truth) in hits.iter().zip(&truth) {
            let (values, label) = &map[&key(hit.id)];
            assert_eq!((index.get(hit.id).as_ref(), index.label(hit.id)), (Some(values), label.as_deref()));
            assert!((hit.distance - distance(metric, query, values)).abs() < 1e-5);
            assert!(
                !is_exact || (hit.distance - truth.0).abs() < 1e-5 && (hit.id == truth.1 || metric == Metric::Cosine)
            );
        }
    }
}

fn check_labels_and_cursor(index: &Index, map: &Map, query: &[f32], k: usize) {
    let key = |id: u64| index.key(id).unwrap().to_string().parse::<u64>().unwrap();
    // A row without a label is a group of its own.
    let group = |key: u64| map[&key].1.clone().unwrap_or_else(|| text(key));
    let mut nearest = BTreeMap::<String, f32>::new();
    for (&key, (values, _)) in map {
        let (distance, least) =
            (distance(index.metric(), query, values), nearest.entry(group(key)).or_insert(f32::MAX));
        *least = least.min(distance);
    }
    let (mut truth, mut hits) = (Vec::from_iter(nearest.values().copied()), Vec::new());
    truth.sort_by(f32::total_cmp);
    for (search, is_exact) in [(Search::nearest(k).beam(k), false), (Search::nearest(k).exact(), true)] {
        index.search_with(query, &search.per_label(1), &mut hits).unwrap();
        let groups = BTreeSet::from_iter(hits.iter().map(|hit| group(key(hit.id))));
        assert!(hits.len() == k.min(truth.len()) && groups.len() == hits.len());
        assert!(!is_exact || hits.iter().zip(&truth).all(|(hit, truth)| (hit.distance - truth).abs() < 1e-5));
    }

    let (label, search) = (format!("batch {}", k % usize::from(LABELS)), Search::nearest(k));
    let filter = !index.filter_labels([&label]).unwrap();
    let (mut cursor, mut given) = (index.cursor_with(query, &search, filter).unwrap(), Vec::new());
    for size in (0..).map(|turn| k << turn) {
        let page = cursor.next_page(size).unwrap();
        assert!(page.is_sorted_by_key(|hit| hit.distance));
        given.extend(page.iter().map(|hit| key(hit.id)));
        if page.len() < size {
            break;
        }
    }
    given.sort_unstable();
    assert!(given.iter().eq(map.keys().filter(|&&key| group(key) != label)));
}
