//! Filters that allow rows by chance, or those of some regions, outside which most queries lie.

use rnnd_graph::{Matrix, RowSet, Scratch, Search};
use rnnd_support::random;

use crate::Result;

/// The rows fall into this many regions, each around a random row.
const REGIONS: usize = 200;

pub fn all(values: &[f32], dim: usize) -> Result<Vec<(String, RowSet)>> {
    let (rows, mut all) = (Matrix::new(values, dim)?, Vec::new());
    for share in [0.5, 0.2, 0.1, 0.02, 0.005] {
        let is_allowed = |row: u32| (random::mix(1, row.into()) as f64) < share * u64::MAX as f64;
        all.push((format!("random {share}"), RowSet::from_fn(rows.len(), is_allowed)?));
    }
    let center = |at| &values[random::below(2, at, rows.len()) * dim..][..dim];
    let centers = Vec::from_iter((0..REGIONS as u64).flat_map(center).copied());
    let (centers, mut regions) = (Matrix::new(&centers, dim)?, Vec::new());
    let (graph, nearest) = (rnnd_build::Builder::new().build(centers)?, Search::nearest(1).exact());
    graph.search_batch(centers, rows, &nearest, &mut Scratch::default(), |_, found| {
        regions.extend(found.neighbors().map(|center| f64::from(center.row) / REGIONS as f64));
    })?;
    for share in [0.3, 0.05] {
        all.push((format!("region {share}"), RowSet::from_fn(rows.len(), |row| regions[row as usize] < share)?));
    }
    Ok(all)
}
