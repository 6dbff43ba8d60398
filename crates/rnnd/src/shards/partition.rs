//! `Partition`, which decides the shard that a row goes to and the shards that a query visits. The build of a sharded
//! index trains it, and the manifest, the file that lists the shards, stores it.
//!
//! k-means on a sample cuts the space into many more *cells* than there are shards. A cell is the region nearest to one
//! centroid, and its *weight* is the number of sampled rows in it. Nearby cells are then grouped into shards of about
//! equal weight. A cell that is too heavy, such as one full of copies of a row, is first cut into equal *pieces*, which
//! may go to different shards; a hash of a row's id or text key picks its piece. Any other cell is a single piece.

#![allow(missing_docs, clippy::missing_errors_doc, reason = "it is hidden from the crate's users")]

use rnnd_codes::codes::BitCounts;
use rnnd_distance::internal::in_range;
use rnnd_distance::{Isa, Matrix};
use rnnd_support::{collect, filled, ordered_bits, random};

use crate::limits::MAX_SHARDS;
use crate::store::hash;
use crate::{Index, Key, Layout, Metric, Result, Rows, Search};

/// The number of cells for each shard: enough to balance the shards, and to follow their borders when routing a query.
const CELLS_PER_SHARD: usize = 16;
/// The most cells in all, since a query is measured against every centroid.
const MOST_CELLS: usize = 4 * MAX_SHARDS;
/// The number of sampled rows for each cell, which estimates a shard's weight to about 3%.
const ROWS_PER_CELL: usize = 64;
/// A cap on the values in the sample, which is `rows × dim`. The sample exceeds it only if that is needed to have a row
/// for each cell.
const MOST_SAMPLED_VALUES: usize = 1 << 26;
/// The number of k-means iterations.
const ITERATIONS: usize = 6;
/// No piece of a cell weighs more than this share of a shard's mean weight.
const HEAVIEST_PIECE: f64 = 0.125;
/// The beam is the number of candidates that a search keeps. With `b = beam / BEAM_PER_ROOT`, and `cells` cells in all,
/// a search visits the shards of the nearest `√cells × max(b, NARROW_FACTOR × √b)` cells. The second term gives narrow
/// beams more cells, because they lose more recall by skipping a shard than they lose within one.
const BEAM_PER_ROOT: f64 = 96.0;
const NARROW_FACTOR: f64 = 1.8;
/// Under inner product a centroid says less about its cell's rows, so `rank` multiplies the beam by this factor when it
/// chooses the cells.
const PRODUCT_FACTOR: f64 = 4.0;

#[derive(Clone, Debug)]
pub struct Partition {
    pub(super) metric: Metric,
    pub(super) dim: usize,
    pub(super) shards: usize,
    /// The cells' centroids, one after another. Under cosine they have unit length.
    pub(super) centroids: Vec<f32>,
    /// Each piece as `[cell, shard]`, sorted by cell. Every cell has at least one piece.
    pub(super) pieces: Vec<[u32; 2]>,
}

impl Partition {
    /// Returns the number of rows that the sample for [`Self::train`] should have.
    pub fn sample_size(shards: usize, dim: usize) -> usize {
        let cells = shards.saturating_mul(CELLS_PER_SHARD).min(MOST_CELLS);
        (cells * ROWS_PER_CELL).min(MOST_SAMPLED_VALUES / dim.max(1)).max(cells)
    }

    /// Runs k-means on `sample`, and groups the cells into this many `shards`. `check_cancel` is called before each
    /// iteration, and its error ends the training.
    pub fn train(
        sample: &Rows<'_>,
        metric: Metric,
        shards: usize,
        seed: u64,
        check_cancel: impl Fn() -> Result<()>,
    ) -> Result<Self> {
        let (dim, shards) = (sample.dim(), in_range("the number of shards", shards, MAX_SHARDS)?);
        let prepared = |row: usize| {
            let mut values = sample.get(row).unwrap_or_default();
            metric.core().prepare(Isa::current()?, &mut values, row).map(|_| values)
        };
        let mut centroids = Vec::new();
        for row in random::sample(seed, sample.len(), (shards * CELLS_PER_SHARD).min(MOST_CELLS)) {
            centroids.extend(prepared(row)?);
        }
        centroids.resize(centroids.len().max(dim), 0.0);
        let (mut partition, mut weights) = (Self { metric, dim, shards, centroids, pieces: Vec::new() }, vec![1]);
        for iteration in (0..=ITERATIONS).take_while(|_| !sample.is_empty()) {
            check_cancel()?;
            let cells = partition.nearest_cells(&partition.centroid_index()?, sample)?;
            let mut rows = collect(0..sample.len())?;
            rows.sort_by_key(|&row| cells[row]);
            let old = std::mem::take(&mut partition.centroids);
            weights.clear();
            for members in rows.chunk_by(|&a, &b| cells[a] == cells[b]) {
                weights.push(members.len());
                // The last pass only weighs the cells, and leaves their centroids where they are.
                if iteration == ITERATIONS {
                    partition.centroids.extend(&old[cells[members[0]] * dim..][..dim]);
                } else {
                    partition.centroids.extend(centroid_of(metric, dim, members.iter().map(|&row| prepared(row)))?);
                }
            }
        }
        let heaviest = HEAVIEST_PIECE * weights.iter().sum::<usize>() as f64 / shards as f64;
        let of_cell = |(cell, &weight): (usize, &usize)| {
            let count = (weight as f64 / heaviest).ceil();
            std::iter::repeat_n((cell, weight as f64 / count), count as usize)
        };
        partition.group(&mut Vec::from_iter(weights.iter().enumerate().flat_map(of_cell)), 0..shards as u32);
        partition.pieces.sort_unstable();
        Ok(partition)
    }

    /// Divides `pieces`, each a cell and a weight, among the `shards`, and records the result in `self.pieces`.
    ///
    /// It halves the range of shards recursively. Each halving is a balanced 2-means: the pieces are sorted along the
    /// axis between the two sides' weighted means, and cut where each side gets its shards' share of the weight.
    fn group(&mut self, pieces: &mut [(usize, f64)], shards: std::ops::Range<u32>) {
        if shards.len() == 1 || pieces.len() <= 1 {
            return self.pieces.extend(pieces.iter().map(|&(cell, _)| [cell as u32, shards.start]));
        }
        let (middle, total) = (shards.start.midpoint(shards.end), pieces.iter().map(|piece| piece.1).sum::<f64>());
        let wanted = total * f64::from(middle - shards.start) / shards.len() as f64;
        let mut cut = 1;
        for _ in 0..2 * ITERATIONS {
            let mut axis = vec![0.0; self.coordinates(0).count()];
            for (side, sign) in [(&pieces[..cut], -1.0), (&pieces[cut..], 1.0)] {
                let scale = sign / side.iter().map(|piece| piece.1).sum::<f64>();
                for &(cell, weight) in side {
                    axis.iter_mut().zip(self.coordinates(cell)).for_each(|(sum, value)| *sum += scale * weight * value);
                }
            }
            let projection =
                |cell: usize| axis.iter().zip(self.coordinates(cell)).map(|(axis, value)| axis * value).sum::<f64>();
            let mut placed = Vec::from_iter(pieces.iter().map(|&piece| (projection(piece.0), piece)));
            placed.sort_by(|a, b| a.0.total_cmp(&b.0));
            pieces.iter_mut().zip(placed).for_each(|(slot, placed)| *slot = placed.1);
            let mut before = 0.0;
            let is_left = |piece: &&(usize, f64)| {
                before += piece.1;
                before - piece.1 / 2.0 < wanted
            };
            cut = pieces.iter().take_while(is_left).count().clamp(1, pieces.len() - 1);
        }
        let (left, right) = pieces.split_at_mut(cut);
        self.group(left, shards.start..middle);
        self.group(right, middle..shards.end);
    }

    pub(super) fn cells(&self) -> usize {
        self.centroids.len() / self.dim
    }

    /// Returns a cell's centroid as a point of a Euclidean space. A centroid of packed bits gets a coordinate, 0 or 1,
    /// for each bit.
    fn coordinates(&self, cell: usize) -> impl Iterator<Item = f64> {
        let (centroid, is_bits) = (&self.centroids[cell * self.dim..][..self.dim], self.metric.is_for_bits());
        let bits = move |&value: &f32| {
            (0..if is_bits { 8 } else { 1 })
                .map(move |bit| if is_bits { f64::from(value as u8 >> bit & 1) } else { value.into() })
        };
        centroid.iter().flat_map(bits)
    }

    fn pieces_of(&self, cell: usize) -> &[[u32; 2]] {
        let end = |cell: usize| self.pieces.partition_point(|piece| (piece[0] as usize) < cell);
        &self.pieces[end(cell)..end(cell + 1)]
    }

    /// Builds an index of the centroids, whose ids are the cells' numbers. Under inner product, rows are assigned to
    /// cells by L2.
    fn centroid_index(&self) -> Result<Index> {
        let metric = if self.metric == Metric::InnerProduct { Metric::L2 } else { self.metric };
        let builder = Index::builder().metric(metric).layout(Layout::Lean);
        if metric.is_for_bits() {
            return builder.build(Rows::owned(collect(self.centroids.iter().map(|&byte| byte as u8))?, self.dim)?);
        }
        builder.build(Rows::new(&self.centroids, self.dim)?)
    }

    fn nearest_cells(&self, centroid_index: &Index, rows: &Rows<'_>) -> Result<Vec<usize>> {
        Ok(collect(
            centroid_index.search_batch(rows, &Search::nearest(1).exact())?.iter().map(|hits| hits[0].id as usize),
        )?)
    }

    /// Returns the shard of each of the `rows`. `key` gives a row's key by its position. `check_cancel` is called now
    /// and then, and its error ends the work.
    pub fn assign<'k>(
        &self,
        rows: &Rows<'_>,
        key: impl Fn(usize) -> Key<'k>,
        check_cancel: impl Fn() -> Result<()>,
    ) -> Result<Vec<u32>> {
        /// The number of rows that are assigned at a time, which bounds the memory for their hits.
        const CHUNK: usize = 1 << 14;
        let (centroid_index, mut shards) = (self.centroid_index()?, filled(rows.len(), 0)?);
        for (first, shards) in (0..).step_by(CHUNK).zip(shards.chunks_mut(CHUNK)) {
            check_cancel()?;
            for ((row, shard), cell) in
                (first..).zip(&mut *shards).zip(self.nearest_cells(&centroid_index, &rows.part(first, CHUNK))?)
            {
                let pieces = self.pieces_of(cell);
                *shard = pieces[random::below(hash(0, key(row)), 0, pieces.len())][1];
            }
        }
        Ok(shards)
    }

    /// Returns every shard that has a cell, as `(shard, share)`, ordered by the distance from `query` to each shard's
    /// nearest centroid.
    ///
    /// The `beam` decides how many of the nearest cells a search should visit; see `BEAM_PER_ROOT`. A shard's share is
    /// the fraction of those cells that it holds, where a piece counts as part of a cell. It is zero if it holds none.
    pub fn rank(&self, query: &[f32], beam: usize) -> Result<Vec<(usize, f64)>> {
        let (cells, mut distances) = (Vec::from_iter(0..self.cells() as u32), vec![0.0; self.cells()]);
        let mut query = query.to_vec();
        self.metric.core().prepare(Isa::current()?, &mut query, 0)?;
        let metric = if self.metric == Metric::Cosine { Metric::InnerProduct } else { self.metric };
        let centroids = Matrix::new(&self.centroids, self.dim)?;
        Isa::current()?.distances(metric.core(), &query, centroids, &cells, &mut distances)?;
        let factor = if self.metric == Metric::InnerProduct { PRODUCT_FACTOR } else { 1.0 };
        Ok(self.rank_by(&distances, factor * beam as f64))
    }

    /// Ranks the shards as `rank` does, given each cell's distance from the query.
    pub(super) fn rank_by(&self, distances: &[f32], beam: f64) -> Vec<(usize, f64)> {
        // These are sort keys. Each packs a cell's distance above its number, to sort by distance and then by cell.
        let key = |(cell, &distance): (usize, &f32)| u64::from(ordered_bits(distance)) << 32 | cell as u64;
        let mut keys = Vec::from_iter(distances.iter().enumerate().map(key));
        // Each entry is (the key of the shard's nearest cell, the shard, its share).
        let mut ranked = Vec::from_iter((0..self.shards).map(|shard| (u64::MAX, shard, 0.0)));
        for &[cell, shard] in &self.pieces {
            ranked[shard as usize].0 = ranked[shard as usize].0.min(keys[cell as usize]);
        }
        let roots = (beam / BEAM_PER_ROOT).max(NARROW_FACTOR * (beam / BEAM_PER_ROOT).sqrt());
        let wanted = ((roots * (keys.len() as f64).sqrt()).ceil() as usize).clamp(1, keys.len());
        keys.select_nth_unstable(wanted - 1);
        for pieces in keys[..wanted].iter().map(|&key| self.pieces_of(key as u32 as usize)) {
            pieces.iter().for_each(|&[_, shard]| ranked[shard as usize].2 += 1.0 / (wanted * pieces.len()) as f64);
        }
        ranked.retain(|&(nearest, ..)| nearest < u64::MAX);
        ranked.sort_unstable_by_key(|&(nearest, shard, _)| (nearest, shard));
        ranked.into_iter().map(|(_, shard, share)| (shard, share)).collect()
    }
}

/// Returns the centroid of one or more `rows`. Under cosine the rows must have unit length. The centroid is their mean,
/// scaled to unit length under cosine. For packed bits it is a row of their commonest bits.
fn centroid_of(
    metric: Metric,
    dim: usize,
    mut rows: impl ExactSizeIterator<Item = rnnd_graph::Result<Vec<f32>>>,
) -> Result<Vec<f32>> {
    let (count, mut center) = (rows.len() as f64, vec![0.0; dim]);
    if metric.is_for_bits() {
        let mut counts = BitCounts::new(dim);
        rows.try_for_each(|row| row.map(|row| counts.add(&row)))?;
        counts.write_center(&mut center);
        return Ok(center);
    }
    let mut sums = vec![0.0; dim];
    for row in rows {
        sums.iter_mut().zip(row?).for_each(|(sum, value)| *sum += f64::from(value));
    }
    center.iter_mut().zip(sums).for_each(|(value, sum)| *value = (sum / count) as f32);
    metric.core().prepare(Isa::current()?, &mut center, 0)?;
    Ok(center)
}
