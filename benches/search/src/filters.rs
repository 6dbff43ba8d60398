//! Makes the filters for the benchmark's `--filters` mode. A filter allows either a random share of the rows, or the
//! rows in some regions of the space. Most queries lie outside those regions.

use rnnd_graph::{Matrix, RowSet, Scratch, Search};
use rnnd_support::random;

use crate::Result;

/// The number of regions. Each has a random row as its centre, and a row belongs to the region of the nearest centre.
const REGIONS: usize = 200;

/// Returns each filter's name and the rows that it allows. The number in a name is the share of the rows, or of the
/// regions, that the filter is meant to allow.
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
