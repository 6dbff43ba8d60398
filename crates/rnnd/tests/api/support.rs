//! Helpers for the API tests: synthetic data, shorthands for building and searching, and recall against brute force in
//! `f64`.

use rnnd::__private::Searchable;
use rnnd::{Hit, Index, Layout, Metric, Rows, Search, ShardedIndex};
use rnnd_support::random;

pub const METRICS: [Metric; 3] = [Metric::L2, Metric::Cosine, Metric::InnerProduct];

pub const LAYOUTS: [Layout; 2] = [Layout::Lean, Layout::Fast];

/// A deterministic random number generator, made from a seed.
pub struct Rng(pub u64);

impl Rng {
    fn next(&mut self) -> u64 {
        self.0 = random::mix(self.0, 1);
        self.0
    }

    pub fn below(&mut self, bound: usize) -> usize {
        random::below(self.next(), 0, bound)
    }

    pub fn normal(&mut self) -> f32 {
        random::normal(self.next(), 0)
    }

    /// Returns `count` rows of independent standard normal values, which have no structure for an index to use.
    pub fn noise(&mut self, count: usize, dim: usize) -> Vec<Vec<f32>> {
        (0..count).map(|_| (0..dim).map(|_| self.normal()).collect()).collect()
    }

    /// Returns `count` rows that lie near a 12-dimensional subspace, and so have a low intrinsic dimension, as real
    /// embeddings do. The subspace depends only on `dim`, so rows and queries from different seeds share it.
    pub fn sheet(&mut self, count: usize, dim: usize) -> Vec<Vec<f32>> {
        let (axes, weights) = (Self(99).noise(dim, 12), self.noise(count, 12));
        let embed = |weights: Vec<f32>| {
            axes.iter().map(|axis| dot(axis, &weights) as f32 / 3.5 + 0.02 * self.normal()).collect()
        };
        weights.into_iter().map(embed).collect()
    }
}

fn dot(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(&a, &b)| f64::from(a) * f64::from(b)).sum()
}

pub fn distance(metric: Metric, a: &[f32], b: &[f32]) -> f64 {
    match metric {
        Metric::L2 => a.iter().zip(b).map(|(&a, &b)| (f64::from(a) - f64::from(b)).powi(2)).sum(),
        Metric::Cosine => 1.0 - dot(a, b) / (dot(a, a).sqrt() * dot(b, b).sqrt()).max(f64::MIN_POSITIVE),
        _ => -dot(a, b),
    }
}

pub fn rows(values: &[Vec<f32>]) -> Rows<'static> {
    Rows::owned(values.concat(), values[0].len()).unwrap()
}

pub fn build(metric: Metric, base: &[Vec<f32>]) -> Index {
    Index::builder().metric(metric).build(rows(base)).unwrap()
}

pub fn build_as(layout: Layout, metric: Metric, base: &[Vec<f32>]) -> Index {
    Index::builder().metric(metric).layout(layout).build(rows(base)).unwrap()
}

/// Builds a sharded index in a temporary folder. The index is loaded into memory, so it outlives that folder.
pub fn build_shards(metric: Metric, base: &[Vec<f32>], shards: usize) -> ShardedIndex {
    let folder = tempfile::tempdir().unwrap();
    Index::builder().metric(metric).build_shards(rows(base), shards, &folder).unwrap();
    ShardedIndex::load(&folder).unwrap()
}

pub fn bytes(index: &Index) -> Vec<u8> {
    let mut bytes = Vec::new();
    index.write_to(&mut bytes).unwrap();
    bytes
}

pub fn find(index: &Index, query: &[f32], search: Search<'_>) -> Vec<Hit> {
    let mut hits = Vec::new();
    index.search_with(query, &search, &mut hits).unwrap();
    hits
}

/// Returns the mean recall at `k` of `search`, among the rows of `base` that `allow` accepts. A hit that ties with the
/// k-th true neighbour counts as correct. Panics unless every answer is complete, sorted and free of repeats.
pub fn recall_among(
    index: &impl Searchable,
    base: &[Vec<f32>],
    queries: &[Vec<f32>],
    k: usize,
    search: Search<'_>,
    allow: impl Fn(u64) -> bool,
) -> f64 {
    let answers = index.search_batch(&rows(queries), &search).unwrap();
    let per_query = queries.iter().zip(answers.iter()).map(|(query, hits)| {
        let to = |id: u64| distance(index.metric(), query, &base[id as usize]);
        let mut all: Vec<f64> = (0..base.len() as u64).filter(|&id| allow(id)).map(to).collect();
        let wanted = k.min(all.len());
        let bound = *all.select_nth_unstable_by(wanted - 1, f64::total_cmp).1;
        let ids: std::collections::HashSet<u64> = hits.iter().map(|hit| hit.id).filter(|&id| allow(id)).collect();
        assert!(ids.len() == wanted && hits.len() == wanted && hits.is_sorted_by_key(|hit| hit.distance), "{hits:?}");
        ids.into_iter().filter(|&id| to(id) <= bound + 1e-6 * bound.abs() + 1e-300).count() as f64 / wanted as f64
    });
    per_query.sum::<f64>() / queries.len() as f64
}

pub fn recall(index: &impl Searchable, base: &[Vec<f32>], queries: &[Vec<f32>], k: usize, beam: usize) -> f64 {
    recall_among(index, base, queries, k, Search::nearest(k).beam(beam), |_| true)
}
