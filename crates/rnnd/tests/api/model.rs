//! Sequences of changes, checked against a plain map. The tests and the fuzzer both drive this.

use std::collections::BTreeMap;

use rnnd::{Error, Index, Metric, Rows, Search};

const DIM: usize = 4;
/// Few enough that ids often clash.
const IDS: u64 = 1024;

struct Model {
    index: Index,
    map: BTreeMap<u64, (Vec<f32>, Option<String>)>,
}

/// Small whole numbers, so that rows are often zero, equal or tied, and sums are exact.
fn row(choose: &mut impl FnMut() -> u8) -> Vec<f32> {
    let reach = [1, 3, 200][usize::from(choose()) % 3];
    (0..DIM).map(|_| f32::from(choose() % reach) - f32::from(reach / 2)).collect()
}

/// Runs `steps` operations, each as `choose` decides.
pub fn run(steps: usize, choose: &mut impl FnMut() -> u8) {
    let metric = [Metric::L2, Metric::Cosine, Metric::InnerProduct][usize::from(choose()) % 3];
    let index = Index::builder().metric(metric).build(Rows::new::<f32>(&[], DIM).unwrap()).unwrap();
    let mut model = Model { index, map: BTreeMap::new() };
    for _ in 0..steps {
        let first = u64::from(u16::from_le_bytes([choose(), choose()])) % IDS;
        let count = if choose() < 24 { choose().into() } else { 1 + usize::from(choose() % 3) };
        let (present, absent): (Vec<u64>, Vec<u64>) = (first..IDS).partition(|id| model.map.contains_key(id));
        let some = |ids: &[u64]| ids[..count.min(ids.len())].to_vec();
        match choose() % 10 {
            0..=2 => model.put(some(&absent), Index::add, choose).unwrap(),
            3 => model.put(some(&present), Index::replace, choose).unwrap(),
            4 => {
                let merge =
                    |index: &mut Index, rows: Rows<'_>| index.merge(&Index::builder().metric(metric).build(rows)?);
                model.put(some(&absent), merge, choose).unwrap();
            }
            5 => {
                let ids = first..first + count as u64;
                assert_eq!(
                    model.index.remove(ids.clone()).unwrap(),
                    ids.filter(|id| model.map.remove(id).is_some()).count()
                );
            }
            6 => {
                if let (Some(&taken), Some(&free)) = (present.first(), absent.first()) {
                    assert!(
                        matches!(model.put(vec![free, taken], Index::add, choose), Err(Error::RepeatedId(id)) if id == taken)
                    );
                    assert!(
                        matches!(model.put(vec![taken, free], Index::replace, choose), Err(Error::UnknownId(id)) if id == free)
                    );
                }
            }
            7 => {
                let mut bytes = Vec::new();
                model.index.write_to(&mut bytes).unwrap();
                model.index = Index::read_from(&bytes[..]).unwrap();
            }
            8 if choose() < 32 => model.index.rebuild().unwrap(),
            _ => model.index.verify().unwrap(),
        }
        model.check(&row(choose), 1 + usize::from(choose() % 12));
    }
    model.index.verify().unwrap();
}

impl Model {
    fn put(
        &mut self,
        ids: Vec<u64>,
        change: impl Fn(&mut Index, Rows<'_>) -> rnnd::Result<()>,
        choose: &mut impl FnMut() -> u8,
    ) -> rnnd::Result<()> {
        let values: Vec<Vec<f32>> = ids.iter().map(|_| row(choose)).collect();
        let label = (choose() < 80).then(|| format!("batch {}", choose()));
        let mut rows = Rows::owned(values.concat(), DIM)?.ids(ids.clone())?;
        if let Some(label) = &label {
            rows = rows.labels(ids.iter().map(|_| label))?;
        }
        change(&mut self.index, rows)?;
        self.map.extend(ids.into_iter().zip(values.into_iter().map(|row| (row, label.clone()))));
        Ok(())
    }

    fn distance(&self, query: &[f32], id: u64) -> f32 {
        let (row, dot) = (&self.map[&id].0, |a: &[f32], b: &[f32]| a.iter().zip(b).map(|(a, b)| a * b).sum::<f32>());
        match self.index.metric() {
            Metric::L2 => dot(query, query) + dot(row, row) - 2.0 * dot(query, row),
            Metric::Cosine => 1.0 - dot(query, row) / (dot(query, query) * dot(row, row)).sqrt().max(1e-9),
            _ => -dot(query, row),
        }
    }

    fn check(&self, query: &[f32], k: usize) {
        let mut ids: Vec<u64> = self.index.ids().collect();
        ids.sort_unstable();
        assert!(ids.iter().eq(self.map.keys()) && self.index.len() == ids.len());
        let mut truth: Vec<f32> = ids.iter().map(|&id| self.distance(query, id)).collect();
        truth.sort_by(f32::total_cmp);
        let mut hits = Vec::new();
        for (search, is_exact) in [(Search::nearest(k).beam(k), false), (Search::nearest(k).exact(), true)] {
            self.index.search_with(query, &search, &mut hits).unwrap();
            assert_eq!(hits.len(), k.min(ids.len()));
            assert!(
                hits.array_windows().all(|[a, b]| a.distance < b.distance || a.distance == b.distance && a.id != b.id)
            );
            for (hit, truth) in hits.iter().zip(&truth) {
                let (values, label) = &self.map[&hit.id];
                assert_eq!(
                    (self.index.get(hit.id).as_ref(), self.index.label(hit.id)),
                    (Some(values), label.as_deref())
                );
                assert!((hit.distance - self.distance(query, hit.id)).abs() < 1e-5);
                assert!(!is_exact || (hit.distance - truth).abs() < 1e-5);
            }
        }
    }
}
