//! Distances between vertices, and the one rule for trusting codes.

use rnnd_codes::tile::Source;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;
use rnnd_distance::internal::sums::floats::Measure;
use rnnd_support::OutOfMemory;

use crate::Tally;
use crate::fetched_rows::FetchedRows;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Precision {
    /// On codes, except where the distance is under either end's floor.
    Codes,
    Full,
    /// In full, on points that are laid out by vertex, so that no row need be looked up.
    InOrder,
}

/// Measures squared distances in code units. A pair gets the same one from either end and on any machine.
pub(crate) struct Distances<'a> {
    source: Source<'a>,
    precision: Precision,
    /// The share of what a code has lost that counts towards its floor.
    loss_share: f32,
    /// No vertex in focus has a higher floor.
    highest_floor: f32,
    lengths: Vec<f32>,
    probe: Vec<u8>,
    point: Vec<f32>,
    /// Where in a batch the distances to measure in full are, and their rows.
    places: Vec<usize>,
    rows: Vec<u32>,
    /// While reads are [put off](Self::put_reads_off): the rows that should have been read.
    missed_rows: Option<Vec<u32>>,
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
            places: Vec::new(),
            rows: Vec::new(),
            missed_rows: None,
            fetched: FetchedRows::default(),
            tally: Tally::default(),
        }
    }

    /// The same with lower floors, to which only this `share` of a code's loss counts. Fewer distances are then measured in
    /// full, which suits a caller that measures its best finds in full anyway.
    pub fn counting_loss_by(self, share: f32) -> Self {
        Self { loss_share: share, ..self }
    }

    /// If the rows are not in memory, stops reading them until [`Self::fetch_missed_rows`]. A distance that needs its rows
    /// meanwhile stays as the codes give it, which the caller must notice by [`Self::missed_rows`].
    pub fn put_reads_off(&mut self) {
        self.missed_rows = (!self.source.points.rows.is_in_memory()).then(Vec::new);
    }

    /// How many reads of a row have been put off.
    #[inline(always)]
    pub fn missed_rows(&self) -> usize {
        self.missed_rows.as_ref().map_or(0, Vec::len)
    }

    /// Reads the rows whose reads were put off, in place of those that it had fetched before. All distances are then right again.
    pub fn fetch_missed_rows(&mut self) -> Result<(), OutOfMemory> {
        self.fetched = FetchedRows::fetch(self.source.points, self.missed_rows.take().unwrap_or_default())?;
        Ok(())
    }

    /// Frees the fetched rows.
    pub fn drop_fetched_rows(&mut self) {
        self.fetched = FetchedRows::default();
    }

    /// The code distance from which a code with this floor level is trusted.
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
                Precision::InOrder => self.source.points.prefetch(vertex),
            }
        }
    }

    /// Promises that [`Self::lengths_in_focus`] will see only `vertices`, which spares it looking up floors.
    #[inline(always)]
    pub fn focus(&mut self, vertices: impl Iterator<Item = u32>) {
        if self.precision == Precision::Codes {
            let floor_level = vertices.fold(0, |most, vertex| most.max(self.source.codes.floor_level(vertex)));
            self.highest_floor = self.floor(floor_level);
        }
    }

    /// The distance from `from` to each of `to`.
    pub fn lengths(&mut self, from: u32, to: &[u32]) -> &[f32] {
        dispatch!(self.source.points.isa, |simd| {
            self.focus(to.iter().copied().chain([from]));
            self.lengths_in_focus(simd, from, to)
        })
    }

    #[inline(always)]
    pub fn lengths_in_focus<S: Simd>(&mut self, simd: S, from: u32, to: &[u32]) -> &[f32] {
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

    /// Measures again, in full, the distances that are under a floor.
    #[inline(never)]
    fn remeasure(&mut self, from: u32, to: &[u32]) {
        let Source { quantizer, codes, points, rows } = self.source;
        self.places.clear();
        self.rows.clear();
        for (at, (&vertex, &length)) in to.iter().zip(&self.lengths).enumerate() {
            if length < self.floor(codes.floor_level(from).max(codes.floor_level(vertex))) {
                points.prefetch(rows[vertex as usize]);
                self.places.push(at);
                self.rows.push(rows[vertex as usize]);
            }
        }
        if self.rows.is_empty() {
            return;
        }
        self.rows.push(rows[from as usize]);
        if let Some(missed_rows) = &mut self.missed_rows {
            return missed_rows.extend(&self.rows);
        }
        self.tally.fallbacks += self.places.len() as u64;
        let points = self.fetched.locate(points, &mut self.rows);
        let (to, from) = self.rows.split_at(self.places.len());
        points.measure(Measure::SquaredL2, points.get(from[0], &mut self.point), to, |at, squared| {
            self.lengths[self.places[at]] = quantizer.units(squared);
        });
    }
}
