//! A sample of the vectors, or *points*, with estimates of how near their neighbours are. The modules `lean_training`,
//! `block_training` and `directions` choose a quantizer from it, which rounds points to *codes* of a few bits a
//! component.
//!
//! Unless the set is *small*, with fewer than 4,096 points, the last points of the sample are *held out*: a projection
//! onto a subspace of principal components is fitted to the others, and judged on these. A held-out point's *gap* is
//! the estimated squared distance to its tenth nearest neighbour among all points. Codes are good enough if their
//! errors are small beside the gaps.

use rayon::prelude::*;
use rnnd_support::{Buffer, OutOfMemory, collect, filled, random, reserve};

use super::grid::Grid;
use super::subspace::{ChunkedRows, transpose};
use super::{Bits, Projection, Quantizer};
use crate::access::BATCH;
use crate::kernels::shorts::Shorts;
use crate::points::Points;
use rnnd_distance::Isa;
use rnnd_distance::internal::sums::floats::{Measure, dot};
use rnnd_distance::internal::{rescale, squared_length};

/// The most points that are sampled: enough to fit a stable subspace of a few hundred components, in a few
/// milliseconds.
const SAMPLE: usize = 2048;
/// The number of held-out points.
const HELD_OUT: usize = 128;
/// Each held-out point is compared with at least about `1 / EXTRAPOLATION` of all points, up to `MOST_COMPARED` of
/// them. Its gap among all points is extrapolated from those, and extrapolating further would compound the noise.
const EXTRAPOLATION: usize = 512;
/// The most points that a held-out point is compared with, so that training stays short.
const MOST_COMPARED: usize = 1 << 16;
/// The number of sampled points whose median, column by column, is the centre.
const CENTER_SAMPLE: usize = 63;
/// Squared distances in the sample are raised to at least this, so that one can be divided by another.
const LEAST_SQUARED_DISTANCE: f32 = 1e-12;
/// Sampled values are clamped to this magnitude, so that no sum of squares overflows.
const LARGEST: f32 = 1e6;
/// A set of fewer points than this is *small*: the size of its codes hardly matters. Its gaps are not measured, and it
/// normally gets seven-bit codes that drop no component.
const SMALL: usize = 2 * SAMPLE;

/// Returns the value that a `share` of the `values` lie below, or the default if there are none. It reorders them.
pub(super) fn quantile<T: Copy + Default + PartialOrd>(values: &mut [T], share: f32) -> T {
    if values.is_empty() {
        return T::default();
    }
    let at = ((values.len() - 1) as f32 * share).round() as usize;
    *values.select_nth_unstable_by(at, |a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal)).1
}

/// A random sample of points, on which quantizers are trained.
pub struct Sample {
    pub(super) isa: Isa,
    /// Each sampled point's row number, which is its position in the whole matrix of points.
    rows: Vec<u32>,
    /// The sampled points, back to back, as `(point - center) × scale`. The scale makes their median length one.
    pub(super) values: Vec<f32>,
    pub(super) center: Vec<f32>,
    pub(super) scale: f64,
    /// The `values` in 16-bit fixed point, for matrix products.
    pub(super) fixed_point: ChunkedRows,
    /// Each held-out point's gap, in the units of `values`. It is empty for a small set, which holds no points out.
    pub(super) gaps: Vec<f32>,
    /// For each held-out point, the positions of the two other sampled points that are nearest to it.
    pub(super) nearest: Vec<[usize; 2]>,
    /// The share by which the squared distance to a neighbour typically grows when the neighbour's rank doubles. For a
    /// small set it is not measured, and is 1.
    pub growth: f32,
}

impl Sample {
    /// Samples the points of `rows`. `queries` holds any example queries, back to back. They replace up to half of the
    /// points that codes are fitted to, so that the codes suit queries too.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn new(points: Points<'_>, rows: &[u32], queries: &[f32], seed: u64) -> Result<Self, OutOfMemory> {
        let (isa, dim) = (points.isa, points.dim());
        let mut sample = Self::draw(points, rows, seed)?;
        if rows.len() >= SMALL {
            sample.shorten_outliers()?;
            sample.measure_neighbors(&sample.further_distances(points, rows, seed)?, rows.len())?;
        }
        let slots = sample.values.chunks_exact_mut(2 * dim).take((SAMPLE - HELD_OUT) / 2);
        for (pair, query) in slots.zip(queries.chunks_exact(dim)) {
            pair.iter_mut().zip(query).zip(&sample.center).for_each(|((slot, value), center)| *slot = value - center);
            rescale(isa, &mut pair[..dim], sample.scale);
            pair.iter_mut().for_each(|value| *value = value.clamp(-LARGEST, LARGEST));
        }
        if rows.len() < SMALL || !queries.is_empty() {
            sample.shorten_outliers()?;
        }
        Ok(sample)
    }

    /// The estimated median squared distance from a point to its tenth nearest neighbour, in the points' own units. For
    /// a small set, this is a low guess.
    pub fn typical_neighbor_distance(&self) -> f64 {
        /// The guess, as a share of the median squared distance from the centre.
        const GUESS: f32 = 0.1;
        let gap = if self.gaps.is_empty() { GUESS } else { quantile(&mut self.gaps.clone(), 0.5) };
        f64::from(gap) / (self.scale * self.scale)
    }

    pub(super) fn dim(&self) -> usize {
        self.center.len()
    }

    /// The sampled points that are not held out, to which a subspace is fitted.
    pub(super) fn training(&self) -> &[f32] {
        &self.values[..self.values.len() - self.gaps.len() * self.dim()]
    }

    /// The share of held-out points whose gap is below the noise of rounding to the evenly spaced values of `grid`, so
    /// that codes on that grid could not reliably rank their neighbours.
    pub(super) fn crowded_share(&self, bits: Bits, grid: &Grid) -> f32 {
        self.share_with_gap_under(bits.noise_floor(grid.origin.len()) / (grid.scale * grid.scale))
    }

    /// The share of held-out points whose gap is below `floor`, which is a squared distance in the units of `values`.
    pub(super) fn share_with_gap_under(&self, floor: f32) -> f32 {
        self.gaps.iter().filter(|&&gap| gap < floor).count() as f32 / self.gaps.len().max(1) as f32
    }

    /// The median, over held-out points, of `squared length that a projection drops / gap`. `kept` has each held-out
    /// point's projected components, of which only the first `size` count as kept.
    pub(super) fn dropped_share(&self, kept: &[f32], size: usize) -> f32 {
        let square = |values: &[f32]| dot(self.isa, values, values);
        let pairs =
            self.held_out().chunks_exact(self.dim()).zip(kept.chunks_exact(kept.len() / HELD_OUT)).zip(&self.gaps);
        quantile(
            &mut pairs.map(|((all, kept), gap)| (square(all) - square(&kept[..size])) / gap).collect::<Vec<_>>(),
            0.5,
        )
    }

    /// Makes the quantizer that applies `projection` and rounds to `grid`. `values` are the projected points that the
    /// grid was fitted to.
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

    /// Draws the sample, and centres and scales it. The gaps are not measured yet.
    fn draw(points: Points<'_>, rows: &[u32], seed: u64) -> Result<Self, OutOfMemory> {
        let dim = points.dim();
        let mut positions = Vec::from_iter(random::sample(seed, rows.len(), SAMPLE));
        // Input is often sorted, so the sample is shuffled to make any part of it a fair sample too. The shuffle hashes
        // positions in `rows` and not row numbers, so that a subset of a matrix gets the same codes as a copy of that
        // subset would.
        positions.sort_unstable_by_key(|&position| random::mix(seed, position as u64));
        let picks = Vec::from_iter(positions.into_iter().map(|position| rows[position]));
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
        let (fixed_point, gaps, nearest) = Default::default();
        Ok(Self { isa: points.isa, rows: picks, values, center, scale, fixed_point, gaps, nearest, growth: 1.0 })
    }

    /// Shortens far outliers, which would otherwise dominate the principal components, and then fills `fixed_point`.
    fn shorten_outliers(&mut self) -> Result<(), OutOfMemory> {
        /// The greatest length that a point keeps, as a multiple of the median length.
        const LONGEST: f32 = 16.0;
        let isa = self.isa;
        self.values.par_chunks_mut(self.center.len()).with_min_len(64).for_each(|row| {
            let length = dot(isa, row, row).sqrt();
            if length > LONGEST {
                row.iter_mut().for_each(|value| *value *= LONGEST / length);
            }
        });
        self.fixed_point = ChunkedRows::rows(isa, &self.values, self.center.len())?;
        Ok(())
    }

    pub(super) fn held_out(&self) -> &[f32] {
        &self.values[self.values.len() - HELD_OUT * self.center.len()..]
    }

    /// Measures the held-out points against further random `rows`, if the sample alone is too small a part of them.
    /// Returns the squared distances in the units of `values`, [`HELD_OUT`] of them for each further row.
    fn further_distances(&self, points: Points<'_>, rows: &[u32], seed: u64) -> Result<Buffer<f32>, OutOfMemory> {
        let count = (rows.len() / EXTRAPOLATION).min(MOST_COMPARED).saturating_sub(SAMPLE);
        let further = collect(random::sample(!seed, rows.len(), count).map(|at| rows[at]))?;
        let mut distances = Buffer::zeroed(further.len() * HELD_OUT)?;
        // The held-out rows are copied, so that their source is not asked for them again for every further row.
        let held_out_rows = &self.rows[SAMPLE - HELD_OUT..];
        let copies = points.rows.gather(if count > 0 { held_out_rows } else { &[] }, Default::default())?;
        let scales = points.scales.map(|scales| Vec::from_iter(held_out_rows.iter().map(|&row| scales[row as usize])));
        let held_out = Points { scales: scales.as_deref(), ..Points::of(points.isa, copies.view()) };
        let all_held_out = Vec::from_iter(0..HELD_OUT as u32);
        distances.as_mut()?.par_chunks_mut(BATCH * HELD_OUT).zip(further.par_chunks(BATCH)).for_each(
            |(distances, rows)| {
                points.for_each(rows, &mut Vec::new(), |at, point| {
                    held_out.measure(Measure::SquaredL2, point, &all_held_out, |held, squared| {
                        distances[at * HELD_OUT + held] = (squared * self.scale * self.scale)
                            .clamp(LEAST_SQUARED_DISTANCE.into(), f32::MAX.into())
                            as f32;
                    });
                });
            },
        );
        Ok(distances)
    }

    /// Sets `gaps`, `nearest` and `growth`. `further` comes from [`Self::further_distances`], and `total` is the number
    /// of points in the whole set.
    fn measure_neighbors(&mut self, further: &[f32], total: usize) -> Result<(), OutOfMemory> {
        /// The distances to the neighbours of rank `NEAR` and `4 × NEAR` give the factor by which a neighbour's
        /// distance shrinks each time the number of points doubles.
        const NEAR: usize = 4;
        /// A lower bound on `growth`. Smaller values occur only where distances tie.
        const LEAST_GROWTH: f32 = 0.005;
        let (isa, dim) = (self.isa, self.dim());
        let products = self.fixed_point.times(isa, &Shorts::from_floats(isa, self.held_out(), dim)?)?;
        let lengths: Vec<f32> = self.values.chunks_exact(dim).map(|row| dot(isa, row, row)).collect();
        let gap = |held: usize| {
            let own = lengths[SAMPLE - HELD_OUT + held];
            let distance =
                |(length, products): (&f32, &[f32])| (own + length - 2.0 * products[held]).max(LEAST_SQUARED_DISTANCE);
            let mut distances = collect(lengths.iter().zip(products.chunks_exact(HELD_OUT)).map(distance))?;
            // The three nearest include the held-out point itself, which is sorted last to leave the other two.
            let mut positions = Vec::from_iter(0..distances.len());
            positions.select_nth_unstable_by(2, |&a, &b| distances[a].total_cmp(&distances[b]).then(a.cmp(&b)));
            positions[..3].sort_unstable_by_key(|&position| (position == SAMPLE - HELD_OUT + held, position));
            reserve(&mut distances, further.len() / HELD_OUT)?;
            distances.extend(further.iter().skip(held).step_by(HELD_OUT));
            // Rank `NEAR` among the compared points is rank `NEAR × total / compared` among all, and this many halvings
            // bring that rank down to about ten.
            let doublings = (total / distances.len() * NEAR / 10).max(1).ilog2();
            let (nearer, &mut far, _) = distances.select_nth_unstable_by(4 * NEAR, f32::total_cmp);
            let mut gap = *nearer.select_nth_unstable_by(NEAR, f32::total_cmp).1;
            let per_doubling = (gap / far).sqrt();
            for _ in 0..doublings {
                gap *= per_doubling;
            }
            Ok((gap, ([positions[0], positions[1]], 1.0 / per_doubling - 1.0)))
        };
        let (gaps, (nearest, mut growths)): (_, (_, Vec<f32>)) =
            (0..HELD_OUT).into_par_iter().map(gap).collect::<Result<_, OutOfMemory>>()?;
        (self.gaps, self.nearest, self.growth) = (gaps, nearest, quantile(&mut growths, 0.5).max(LEAST_GROWTH));
        Ok(())
    }
}
