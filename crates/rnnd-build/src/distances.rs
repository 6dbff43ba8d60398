//! Distances between vertices during a build, and the rule for when a distance on codes can be trusted.
//!
//! RNN-Descent, the building of the upper layers and `Builder::knn_graph` measure their edges here. All distances are
//! squared Euclidean ones, except between *rows of bits*, which have Hamming or Jaccard distance. A *batch* is the
//! distances from one vertex to a list of others.
//!
//! A *code* is a vertex's quantised row (vector), and a *code distance* is measured between two codes. A code's *loss*
//! is roughly the squared norm that the quantiser removed from the row, by dropping dimensions and by clipping large
//! values. A code's *floor* is the distance under which its errors drown the true distance:
//! `floor = rounding noise + loss`, where the noise is the same for all codes. Each code has its floor stored in one
//! byte, the *floor level*. A code distance under the floor of either end is measured again *in full*, which means on
//! the rows themselves, in `f32`.

use rnnd_codes::tile::Source;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;
use rnnd_distance::internal::sums::floats::Measure;
use rnnd_support::OutOfMemory;

use crate::Tally;
use crate::fetched_rows::FetchedRows;

/// What distances are measured on. Rows of bits are their own exact codes, so `Distances::new` always uses `Codes` for
/// them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Precision {
    /// On codes, but in full if the code distance is under either end's floor.
    Codes,
    /// Always in full.
    Full,
    /// Always in full, on a copy of the rows that is in the vertices' order, so that a vertex's number is its row's.
    FullInVertexOrder,
}

/// Measures squared distances between vertices. Distances in full are scaled to the units of code distances, so that
/// the two can be compared. A pair gets the same distance from either end and on any machine.
pub(crate) struct Distances<'a> {
    source: Source<'a>,
    precision: Precision,
    /// The share of a code's loss that counts towards its floor.
    loss_share: f32,
    /// The highest floor among the vertices last given to [`Self::restrict_to`].
    highest_floor: f32,
    /// The distances of the last batch.
    lengths: Vec<f32>,
    /// Scratch space for the code of the vertex that a batch is measured from.
    probe: Vec<u8>,
    /// Scratch space for that vertex's row.
    point: Vec<f32>,
    /// The positions, within a batch, of the distances that must be measured again in full.
    positions: Vec<usize>,
    /// The rows to read for the distances in full.
    rows: Vec<u32>,
    /// The rows that were needed but not read, while reads are [deferred](Self::defer_reads). Otherwise it is `None`.
    missed_rows: Option<Vec<u32>>,
    /// A cache of rows, which [`Self::fetch_missed_rows`] fills.
    fetched: FetchedRows,
    pub tally: Tally,
}

impl<'a> Distances<'a> {
    pub fn new(source: Source<'a>, precision: Precision) -> Self {
        Self {
            source,
            precision: if source.quantizer.is_exact() { Precision::Codes } else { precision },
            loss_share: 1.0,
            highest_floor: f32::INFINITY,
            lengths: Vec::new(),
            probe: vec![0; source.codes.unpacked_len()],
            point: Vec::new(),
            positions: Vec::new(),
            rows: Vec::new(),
            missed_rows: None,
            fetched: FetchedRows::default(),
            tally: Tally::default(),
        }
    }

    /// Lowers the floors to `rounding noise + share * loss`. Fewer distances are then measured in full, which suits a
    /// caller that measures its best results in full anyway.
    pub fn with_loss_share(self, share: f32) -> Self {
        Self { loss_share: share, ..self }
    }

    /// If the rows are not in memory, stops reading them except in [`Self::fetch_missed_rows`]. A distance under a
    /// floor whose rows have not been fetched then keeps its untrusted value from the codes. The caller must detect
    /// that by a rise in [`Self::missed_rows`], and measure again later.
    pub fn defer_reads(&mut self) {
        self.missed_rows = (!self.source.points.rows.is_in_memory()).then(Vec::new);
    }

    /// The number of row reads that have been deferred since [`Self::defer_reads`], or 0 once they have been fetched.
    #[inline(always)]
    pub fn missed_rows(&self) -> usize {
        self.missed_rows.as_ref().map_or(0, Vec::len)
    }

    /// Adds the missed rows to the row cache, `self.fetched`. If `is_last` is set or the cache is full, reads are no
    /// longer deferred: a row that is not cached is then read when needed, so further distances can be trusted.
    pub fn fetch_missed_rows(&mut self, is_last: bool) -> Result<(), OutOfMemory> {
        let mut missed_rows = self.missed_rows.take().unwrap_or_default();
        let has_fitted = self.fetched.fetch(self.source.points, &mut missed_rows)?;
        missed_rows.clear();
        self.missed_rows = (has_fitted && !is_last).then_some(missed_rows);
        Ok(())
    }

    /// Frees the fetched rows.
    pub fn drop_fetched_rows(&mut self) {
        self.fetched = FetchedRows::default();
    }

    /// The code distance at and above which a code with this floor level is trusted.
    #[inline(always)]
    fn floor(&self, floor_level: u8) -> f32 {
        let quantizer = self.source.quantizer;
        quantizer.floor(floor_level) - (1.0 - self.loss_share) * quantizer.lost(floor_level)
    }

    #[inline(always)]
    pub fn prefetch(&mut self, vertices: impl ExactSizeIterator<Item = u32>) {
        self.tally.bytes += (vertices.len() * self.source.quantizer.stride()) as u64;
        for vertex in vertices {
            match self.precision {
                Precision::Codes => {
                    self.source.codes.prefetch(vertex);
                    self.source.codes.prefetch_floor_level(vertex);
                }
                Precision::Full => self.source.points.prefetch(self.source.rows[vertex as usize]),
                Precision::FullInVertexOrder => self.source.points.prefetch(vertex),
            }
        }
    }

    /// Promises that [`Self::restricted_lengths`] will be given only these `vertices`. A batch whose distances are all
    /// above their highest floor then needs no look-up of each vertex's floor.
    #[inline(always)]
    pub fn restrict_to(&mut self, vertices: impl Iterator<Item = u32>) {
        if self.precision == Precision::Codes {
            let floor_level = vertices.fold(0, |most, vertex| most.max(self.source.codes.floor_level(vertex)));
            self.highest_floor = self.floor(floor_level);
        }
    }

    /// Returns the squared distance from the vertex `from` to each vertex of `to`.
    pub fn lengths(&mut self, from: u32, to: &[u32]) -> &[f32] {
        dispatch!(self.source.points.isa, |simd| {
            self.restrict_to(to.iter().copied().chain([from]));
            self.restricted_lengths(simd, from, to)
        })
    }

    /// Like [`Self::lengths`], for vertices that were all in the last call of [`Self::restrict_to`].
    #[inline(always)]
    pub fn restricted_lengths<S: Simd>(&mut self, simd: S, from: u32, to: &[u32]) -> &[f32] {
        if self.lengths.len() < to.len() + 4 {
            self.lengths.resize(to.len() + 4, 0.0);
        }
        self.tally.single += to.len() as u64;
        if self.precision != Precision::Codes {
            self.measure_all_in_full(from, to);
        } else if self.source.codes.between(simd, from, to, &mut self.probe, &mut self.lengths) < self.highest_floor {
            self.remeasure(from, to);
        }
        &self.lengths[..to.len()]
    }

    #[inline(never)]
    fn measure_all_in_full(&mut self, mut from: u32, to: &[u32]) {
        let (Source { quantizer, points, rows, .. }, mut to) = (self.source, to);
        if self.precision == Precision::Full {
            self.rows.clear();
            self.rows.extend(to.iter().map(|&vertex| rows[vertex as usize]));
            (from, to) = (rows[from as usize], &self.rows);
        }
        let point = points.get(from, &mut self.point);
        points.measure(Measure::SquaredL2, point, to, |at, squared| self.lengths[at] = quantizer.units(squared));
    }

    /// Measures again, in full, those distances of the batch that are under either end's floor.
    #[inline(never)]
    fn remeasure(&mut self, from: u32, to: &[u32]) {
        let Source { quantizer, codes, points, rows } = self.source;
        self.positions.clear();
        self.rows.clear();
        for (at, (&vertex, &length)) in to.iter().zip(&self.lengths).enumerate() {
            if length < self.floor(codes.floor_level(from).max(codes.floor_level(vertex))) {
                points.prefetch(rows[vertex as usize]);
                self.positions.push(at);
                self.rows.push(rows[vertex as usize]);
            }
        }
        if self.rows.is_empty() {
            return;
        }
        self.rows.push(rows[from as usize]);
        let points = match (self.fetched.locate(points, &mut self.rows), &mut self.missed_rows) {
            (Some(cached), _) => cached,
            (None, Some(missed_rows)) => return missed_rows.extend(&self.rows),
            (None, None) => points,
        };
        self.tally.fallbacks += self.positions.len() as u64;
        let (to, from) = self.rows.split_at(self.positions.len());
        points.measure(Measure::SquaredL2, points.get(from[0], &mut self.point), to, |at, squared| {
            self.lengths[self.positions[at]] = quantizer.units(squared);
        });
    }
}
