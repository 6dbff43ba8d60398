//! A sample of the points, and how near their neighbours are: what the sizes of codes are picked from.

use rayon::prelude::*;
use rnnd_support::{Buffer, OutOfMemory, collect, filled, random, reserve};

use super::grid::Grid;
use super::projection::{Pieces, transpose};
use super::{Bits, Projection, Quantizer};
use crate::access::BATCH;
use crate::kernels::shorts::Shorts;
use crate::points::Points;
use rnnd_distance::Isa;
use rnnd_distance::internal::sums::floats::{Measure, dot};
use rnnd_distance::internal::{rescale, squared_length};

/// Points sampled: enough for a stable subspace of a few hundred components, in a few milliseconds.
const SAMPLE: usize = 2048;
/// Sampled points kept out of the subspace's training, to judge the codes by.
const PROBES: usize = 128;
/// Probes are compared with at least one point in this many. The noise of guessing further would compound.
const EXTRAPOLATION: usize = 512;
/// But with no more points than this, so that training stays short.
const MOST_COMPARED: usize = 1 << 16;
/// Rows that give the centre, as a median.
const CENTER_SAMPLE: usize = 63;
/// The least squared distance, in typical lengths, so that one can be divided by another.
const NEAREST: f32 = 1e-12;
/// No sampled value may pass this, so that no sum of squares overflows.
const LARGEST: f32 = 1e6;
/// Smaller sets fit in cache whatever their codes, and get the plainest.
const SMALL: usize = 2 * SAMPLE;

pub(super) fn quantile<T: Copy + Default + PartialOrd>(values: &mut [T], share: f32) -> T {
    if values.is_empty() {
        return T::default();
    }
    let at = ((values.len() - 1) as f32 * share).round() as usize;
    *values.select_nth_unstable_by(at, |a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal)).1
}

/// Points as `(point - center) × scale`, with a typical length of one.
pub struct Sample {
    pub(super) isa: Isa,
    rows: Vec<u32>,
    pub(super) values: Vec<f32>,
    pub(super) center: Vec<f32>,
    pub(super) scale: f64,
    /// `values` in fixed point.
    pub(super) pieces: Pieces,
    /// For each probe, the squared distance to its tenth neighbour among all points; empty for a small set.
    pub(super) gaps: Vec<f32>,
    /// For each probe, its nearest others in the sample.
    pub(super) nearest: Vec<[usize; 2]>,
    /// By what share a typical squared distance to a neighbour grows when its rank doubles.
    pub growth: f32,
}

impl Sample {
    /// Samples the points of `rows`. If there are `queries`, they take up to half of the places that codes are fitted to.
    pub fn new(points: Points<'_>, rows: &[u32], queries: &[f32], seed: u64) -> Result<Self, OutOfMemory> {
        let (isa, dim) = (points.isa, points.dim());
        let mut sample = Self::draw(points, rows, seed)?;
        if rows.len() >= SMALL {
            sample.tame()?;
            sample.measure_neighbors(&sample.further_distances(points, rows, seed)?, rows.len())?;
        }
        let slots = sample.values.chunks_exact_mut(2 * dim).take((SAMPLE - PROBES) / 2);
        for (pair, query) in slots.zip(queries.chunks_exact(dim)) {
            pair.iter_mut().zip(query).zip(&sample.center).for_each(|((slot, value), center)| *slot = value - center);
            rescale(isa, &mut pair[..dim], sample.scale);
            pair.iter_mut().for_each(|value| *value = value.clamp(-LARGEST, LARGEST));
        }
        if rows.len() < SMALL || !queries.is_empty() {
            sample.tame()?;
        }
        Ok(sample)
    }

    /// The squared distance from a typical point to its tenth neighbour. For a small set, a low guess.
    pub fn typical_gap(&self) -> f64 {
        /// In squared distances from the centre.
        const GUESS: f32 = 0.1;
        let gap = if self.gaps.is_empty() { GUESS } else { quantile(&mut self.gaps.clone(), 0.5) };
        f64::from(gap) / (self.scale * self.scale)
    }

    pub(super) fn dim(&self) -> usize {
        self.center.len()
    }

    /// The rows that a subspace is fitted to.
    pub(super) fn training(&self) -> &[f32] {
        &self.values[..self.values.len() - self.gaps.len() * self.dim()]
    }

    /// The share of probes whose neighbours lie under the noise floor of `grid`.
    pub(super) fn crowded_share(&self, bits: Bits, grid: &Grid) -> f32 {
        self.share_with_gap_under(bits.noise_floor(grid.origin.len()) / (grid.scale * grid.scale))
    }

    /// The share of probes whose gap is under `floor`, which is a squared distance between the sample's `values`.
    pub(super) fn share_with_gap_under(&self, floor: f32) -> f32 {
        self.gaps.iter().filter(|&&gap| gap < floor).count() as f32 / self.gaps.len().max(1) as f32
    }

    /// What the first `size` of `kept`'s components leave out of a typical probe, as a share of its gap.
    pub(super) fn dropped_share(&self, kept: &[f32], size: usize) -> f32 {
        let square = |values: &[f32]| dot(self.isa, values, values);
        let pairs = self.probes().chunks_exact(self.dim()).zip(kept.chunks_exact(kept.len() / PROBES)).zip(&self.gaps);
        quantile(
            &mut pairs.map(|((all, kept), gap)| (square(all) - square(&kept[..size])) / gap).collect::<Vec<_>>(),
            0.5,
        )
    }

    /// The quantizer that rounds to `grid`, which was fitted to the projected `values`.
    pub(super) fn quantizer(
        &self,
        bits: Bits,
        projection: Projection,
        grid: &Grid,
        values: &[f32],
    ) -> Result<Quantizer, OutOfMemory> {
        Ok(Quantizer {
            bits,
            scale: (f64::from(grid.scale) * self.scale).clamp(1e-30, 1e30) as f32,
            center: Buffer::copied(&self.center)?,
            column_scales: Buffer::default(),
            origin: Buffer::copied(&grid.origin)?,
            projection,
            noise_floor: bits.noise_floor(grid.origin.len()),
            rounding_bias: grid.rounding_bias(bits, values),
        })
    }

    fn draw(points: Points<'_>, rows: &[u32], seed: u64) -> Result<Self, OutOfMemory> {
        let dim = points.dim();
        let mut places = Vec::from_iter(random::sample(seed, rows.len(), SAMPLE));
        // Input is often sorted; shuffled, any stretch of the sample is itself a fair sample. By place and not by row,
        // so that some rows of a larger set get the codes that they would get alone.
        places.sort_unstable_by_key(|&place| random::mix(seed, place as u64));
        let picks = Vec::from_iter(places.into_iter().map(|place| rows[place]));
        let mut values = filled(picks.len() * dim, 0.0)?;
        points.copy_all(&picks, &mut values);

        let few = picks.len().min(CENTER_SAMPLE);
        let mut center = vec![0.0; dim];
        if few > 0 {
            let mut columns = transpose(&values[..few * dim], dim, 0..dim)?;
            center = columns.par_chunks_mut(few).with_min_len(64).map(|column| quantile(column, 0.5)).collect();
        }
        let centered = values.par_chunks_mut(dim).with_min_len(64).map(|row| {
            row.iter_mut().zip(&center).for_each(|(value, center)| *value -= center);
            squared_length(points.isa, row)
        });
        let mut lengths: Vec<f64> = centered.filter(|&length| length > 0.0).collect();
        let scale = if lengths.is_empty() { 1.0 } else { 1.0 / quantile(&mut lengths, 0.5).sqrt() };
        values.par_chunks_mut(dim).with_min_len(64).for_each(|row| {
            rescale(points.isa, row, scale);
            row.iter_mut().for_each(|value| *value = value.clamp(-LARGEST, LARGEST));
        });
        let (pieces, gaps, nearest) = Default::default();
        Ok(Self { isa: points.isa, rows: picks, values, center, scale, pieces, gaps, nearest, growth: 1.0 })
    }

    /// Shortens far outliers, which would otherwise steer the subspace, and converts to fixed point.
    fn tame(&mut self) -> Result<(), OutOfMemory> {
        /// In typical lengths.
        const LONGEST: f32 = 16.0;
        let isa = self.isa;
        self.values.par_chunks_mut(self.center.len()).with_min_len(64).for_each(|row| {
            let length = dot(isa, row, row).sqrt();
            if length > LONGEST {
                row.iter_mut().for_each(|value| *value *= LONGEST / length);
            }
        });
        self.pieces = Pieces::rows(isa, &self.values, self.center.len())?;
        Ok(())
    }

    pub(super) fn probes(&self) -> &[f32] {
        &self.values[self.values.len() - PROBES * self.center.len()..]
    }

    /// Where the sample is too small a part of `rows`, the squared distances from more of them to each probe.
    fn further_distances(&self, points: Points<'_>, rows: &[u32], seed: u64) -> Result<Buffer<f32>, OutOfMemory> {
        let count = (rows.len() / EXTRAPOLATION).min(MOST_COMPARED).saturating_sub(SAMPLE);
        let further = collect(random::sample(!seed, rows.len(), count).map(|at| rows[at]))?;
        let mut distances = Buffer::zeroed(further.len() * PROBES)?;
        // The probes are copied, so that a source is not asked for them again for every further row.
        let probe_rows = &self.rows[SAMPLE - PROBES..];
        let copies = points.rows.gather(if count > 0 { probe_rows } else { &[] }, Default::default())?;
        let scales = points.scales.map(|scales| Vec::from_iter(probe_rows.iter().map(|&row| scales[row as usize])));
        let probes = Points { scales: scales.as_deref(), ..Points::of(points.isa, copies.view()) };
        let all_probes = Vec::from_iter(0..PROBES as u32);
        distances.as_mut()?.par_chunks_mut(BATCH * PROBES).zip(further.par_chunks(BATCH)).for_each(
            |(distances, rows)| {
                points.for_each(rows, &mut Vec::new(), |at, point| {
                    probes.measure(Measure::SquaredL2, point, &all_probes, |probe, squared| {
                        distances[at * PROBES + probe] =
                            (squared * self.scale * self.scale).clamp(NEAREST.into(), f32::MAX.into()) as f32;
                    });
                });
            },
        );
        Ok(distances)
    }

    /// Finds the probes' nearest others, and estimates their gaps among all `total` points.
    fn measure_neighbors(&mut self, further: &[f32], total: usize) -> Result<(), OutOfMemory> {
        /// Distances at ranks `NEAR` and `4 × NEAR` give the rate at which they shrink as points are added.
        const NEAR: usize = 4;
        /// Less is only seen where distances tie.
        const LEAST_GROWTH: f32 = 0.005;
        let (isa, dim) = (self.isa, self.dim());
        let products = self.pieces.times(isa, &Shorts::from_floats(isa, self.probes(), dim)?)?;
        let lengths: Vec<f32> = self.values.chunks_exact(dim).map(|row| dot(isa, row, row)).collect();
        let gap = |probe: usize| {
            let own = lengths[SAMPLE - PROBES + probe];
            let distance = |(length, products): (&f32, &[f32])| (own + length - 2.0 * products[probe]).max(NEAREST);
            let mut distances = collect(lengths.iter().zip(products.chunks_exact(PROBES)).map(distance))?;
            // The nearest of all is the probe itself.
            let mut places = Vec::from_iter(0..distances.len());
            places.select_nth_unstable_by(2, |&a, &b| distances[a].total_cmp(&distances[b]).then(a.cmp(&b)));
            places[..3].sort_unstable_by_key(|&place| (place == SAMPLE - PROBES + probe, place));
            reserve(&mut distances, further.len() / PROBES)?;
            distances.extend(further.iter().skip(probe).step_by(PROBES));
            let doublings = (total / distances.len() * NEAR / 10).max(1).ilog2();
            let (nearer, &mut far, _) = distances.select_nth_unstable_by(4 * NEAR, f32::total_cmp);
            let mut gap = *nearer.select_nth_unstable_by(NEAR, f32::total_cmp).1;
            let per_doubling = (gap / far).sqrt();
            for _ in 0..doublings {
                gap *= per_doubling;
            }
            Ok((gap, ([places[0], places[1]], 1.0 / per_doubling - 1.0)))
        };
        let (gaps, (nearest, mut growths)): (_, (_, Vec<f32>)) =
            (0..PROBES).into_par_iter().map(gap).collect::<Result<_, OutOfMemory>>()?;
        (self.gaps, self.nearest, self.growth) = (gaps, nearest, quantile(&mut growths, 0.5).max(LEAST_GROWTH));
        Ok(())
    }
}
