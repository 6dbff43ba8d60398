//! Choosing the smallest codes that still tell near neighbours apart, from a sample of the points.
//!
//! A poor choice here costs speed and never recall, since every code carries its own floor.

use rayon::prelude::*;

use super::projection::{Pieces, Subspace, transpose};
use super::{Bits, Quantizer};
use crate::kernels::floats::{Measure, dot};
use crate::kernels::shorts::{ROUNDER, Shorts};
use crate::{Buffer, Isa, LINE, OutOfMemory, Points, random};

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
/// Smaller sets fit in cache whatever their codes, and get the plainest.
const SMALL: usize = 2 * SAMPLE;
/// Sizes of projection to try. Powers of two, for the Hadamard matrix.
const PROJECTIONS: [usize; 3] = [128, 256, 512];
/// The most bytes a projection may take: more would not stay in cache between queries.
const PROJECTION_BYTES: usize = 4 << 20;
/// A projection is used if it drops at most this share of a typical squared distance between neighbours.
const DROPPED_SHARE: f32 = 0.22;
/// Four bits are used if at most this share of points has its neighbours under their noise floor.
const CROWDED_SHARE: f32 = 0.08;

/// What [`train`] needs besides the points.
#[derive(Clone, Copy, Debug)]
pub struct Training {
    /// Picks the sample.
    pub seed: u64,
    /// Whether codes may drop directions. Those that stand in for dot products may not.
    pub may_project: bool,
}

/// Fits a quantizer to the points of `rows`.
pub fn train(points: Points<'_>, rows: &[u32], training: Training) -> Result<Quantizer, OutOfMemory> {
    let (isa, dim) = (points.isa, points.dim());
    let mut sample = Sample::draw(points, rows, training.seed)?;
    let (mut projection, mut projected, mut gaps) = (None, None, Vec::new());
    if rows.len() >= SMALL && dim > LINE {
        let pieces = sample.tame(isa)?;
        gaps =
            sample.neighbor_gaps(isa, &pieces, &sample.further_distances(points, rows, training.seed)?, rows.len())?;
        if training.may_project {
            projection = sample.fit_projection(isa, &pieces, &gaps)?;
            projected = projection.as_ref().map(|basis| pieces.times(isa, basis));
        }
    }
    let components = projection.as_ref().map_or(dim, Shorts::rows);
    let values = projected.as_deref().unwrap_or(&sample.values);
    let spreads = Spread::of_columns(values, components);

    let coarse = (!gaps.is_empty()).then(|| Grid::four_bits(values, &spreads)).filter(|grid| {
        let floor = Bits::Four.noise_floor(components) / (grid.scale * grid.scale);
        let crowded = gaps.iter().filter(|&&gap| gap < floor).count() as f32 / gaps.len() as f32;
        crowded <= CROWDED_SHARE && (projection.is_none() || components > 2 * LINE)
    });
    let bits = if coarse.is_some() { Bits::Four } else { Bits::Seven };
    let grid = coarse.unwrap_or_else(|| Grid::seven_bits(&spreads));
    Ok(Quantizer {
        bits,
        scale: (f64::from(grid.scale) * sample.scale).clamp(1e-30, 1e30) as f32,
        center: Buffer::copied(&sample.center)?,
        origin: Buffer::copied(&grid.origin)?,
        projection,
        noise_floor: bits.noise_floor(components),
        rounding_bias: grid.rounding_bias(bits, values),
    })
}

fn quantile<T: Copy + Default + PartialOrd>(values: &mut [T], share: f32) -> T {
    if values.is_empty() {
        return T::default();
    }
    let at = ((values.len() - 1) as f32 * share).round() as usize;
    *values.select_nth_unstable_by(at, |a, b| a.partial_cmp(b).unwrap_or(std::cmp::Ordering::Equal)).1
}

/// Points as `(point - center) × scale`, with a typical length of one.
struct Sample {
    rows: Vec<u32>,
    values: Vec<f32>,
    center: Vec<f32>,
    scale: f64,
}

impl Sample {
    fn draw(points: Points<'_>, rows: &[u32], seed: u64) -> Result<Self, OutOfMemory> {
        /// No sampled value may pass this, so that no sum of squares overflows.
        const LARGEST: f32 = 1e6;
        let dim = points.dim();
        let mut picks: Vec<u32> = random::sample(seed, rows.len(), SAMPLE).map(|at| rows[at]).collect();
        // Input is often sorted; shuffled, any stretch of the sample is itself a fair sample.
        picks.sort_unstable_by_key(|&row| random::mix(seed, row.into()));
        let mut values = Vec::new();
        values.try_reserve_exact(picks.len() * dim).map_err(|_| OutOfMemory { bytes: 4 * picks.len() * dim })?;
        let mut room = Vec::new();
        picks.iter().for_each(|&row| values.extend_from_slice(points.get(row, &mut room)));

        let few = picks.len().min(CENTER_SAMPLE);
        let mut center = vec![0.0; dim];
        if few > 0 {
            let mut columns = transpose(&values[..few * dim], dim, 0..dim);
            center = columns.par_chunks_mut(few).with_min_len(64).map(|column| quantile(column, 0.5)).collect();
        }
        let centered = values.par_chunks_mut(dim).with_min_len(64).map(|row| {
            row.iter_mut().zip(&center).for_each(|(value, center)| *value -= center);
            Points::squared_length(points.isa, row)
        });
        let mut lengths: Vec<f64> = centered.filter(|&length| length > 0.0).collect();
        let scale = if lengths.is_empty() { 1.0 } else { 1.0 / quantile(&mut lengths, 0.5).sqrt() };
        values.par_chunks_mut(dim).with_min_len(64).for_each(|row| {
            Points::rescale(points.isa, row, scale);
            row.iter_mut().for_each(|value| *value = value.clamp(-LARGEST, LARGEST));
        });
        Ok(Self { rows: picks, values, center, scale })
    }

    /// Shortens far outliers, which would otherwise steer the subspace, and converts to fixed point.
    fn tame(&mut self, isa: Isa) -> Result<Pieces, OutOfMemory> {
        /// In typical lengths.
        const LONGEST: f32 = 16.0;
        self.values.par_chunks_mut(self.center.len()).with_min_len(64).for_each(|row| {
            let length = dot(isa, row, row).sqrt();
            if length > LONGEST {
                row.iter_mut().for_each(|value| *value *= LONGEST / length);
            }
        });
        Pieces::rows(isa, &self.values, self.center.len())
    }

    fn probes(&self) -> &[f32] {
        &self.values[self.values.len() - PROBES * self.center.len()..]
    }

    /// Where the sample is too small a part of `rows`, the squared distances from more of them to each probe.
    fn further_distances(&self, points: Points<'_>, rows: &[u32], seed: u64) -> Result<Buffer<f32>, OutOfMemory> {
        let count = (rows.len() / EXTRAPOLATION).min(MOST_COMPARED).saturating_sub(SAMPLE);
        let further: Vec<usize> = random::sample(!seed, rows.len(), count).collect();
        let mut distances = Buffer::zeroed(further.len() * PROBES)?;
        distances.as_mut()?.par_chunks_mut(PROBES).zip(further).for_each_init(Vec::new, |room, (distances, at)| {
            points.measure(
                Measure::SquaredL2,
                points.get(rows[at], room),
                &self.rows[SAMPLE - PROBES..],
                |probe, squared| {
                    distances[probe] =
                        (squared * self.scale * self.scale).clamp(NEAREST.into(), f32::MAX.into()) as f32;
                },
            );
        });
        Ok(distances)
    }

    /// For each probe, an estimate of the squared distance to its tenth neighbour among all `total` points.
    fn neighbor_gaps(&self, isa: Isa, pieces: &Pieces, further: &[f32], total: usize) -> Result<Vec<f32>, OutOfMemory> {
        /// Distances at ranks `NEAR` and `4 × NEAR` give the rate at which they shrink as points are added.
        const NEAR: usize = 4;
        let dim = self.center.len();
        let products = pieces.times(isa, &Shorts::from_floats(isa, self.probes(), dim)?);
        let lengths: Vec<f32> = self.values.chunks_exact(dim).map(|row| dot(isa, row, row)).collect();
        let gap = |probe: usize| {
            let own = lengths[SAMPLE - PROBES + probe];
            let distance = |(length, products): (&f32, &[f32])| (own + length - 2.0 * products[probe]).max(NEAREST);
            let mut distances: Vec<f32> = lengths.iter().zip(products.chunks_exact(PROBES)).map(distance).collect();
            distances.extend(further.iter().skip(probe).step_by(PROBES));
            let doublings = (total / distances.len() * NEAR / 10).max(1).ilog2();
            let (nearer, &mut far, _) = distances.select_nth_unstable_by(4 * NEAR, f32::total_cmp);
            let mut gap = *nearer.select_nth_unstable_by(NEAR, f32::total_cmp).1;
            let per_doubling = (gap / far).sqrt();
            for _ in 0..doublings {
                gap *= per_doubling;
            }
            gap
        };
        Ok((0..PROBES).into_par_iter().map(gap).collect())
    }

    /// The smallest projection that keeps the probes' neighbourhoods, if any at least halves the points.
    fn fit_projection(&self, isa: Isa, pieces: &Pieces, gaps: &[f32]) -> Result<Option<Shorts>, OutOfMemory> {
        let dim = self.center.len();
        let useful = |&size: &usize| 2 * size <= dim && 2 * size * dim <= PROJECTION_BYTES;
        if !useful(&PROJECTIONS[0]) {
            return Ok(None);
        }
        let training = &self.values[..(SAMPLE - PROBES) * dim];
        let columns = Pieces::columns(isa, training, dim)?;
        let probes = Pieces::rows(isa, self.probes(), dim)?;
        for size in PROJECTIONS.into_iter().filter(useful) {
            let mut subspace = Subspace::new(isa, training, dim, size);
            subspace.improve(isa, pieces, &columns, SAMPLE - PROBES)?;
            let basis = subspace.balanced(isa)?;
            let kept = probes.times(isa, &basis);
            let pairs = self.probes().chunks_exact(dim).zip(kept.chunks_exact(size)).zip(gaps);
            let mut shares: Vec<f32> =
                pairs.map(|((all, kept), gap)| (dot(isa, all, all) - dot(isa, kept, kept)) / gap).collect();
            let share = quantile(&mut shares, 0.5);
            if share <= DROPPED_SHARE {
                return Ok(Some(basis));
            }
        }
        Ok(None)
    }
}

/// Where one column's values lie, without its outliers.
#[derive(Clone, Copy, Default)]
struct Spread {
    low: f32,
    high: f32,
    mean: f32,
}

impl Spread {
    fn of_columns(values: &[f32], width: usize) -> Vec<Self> {
        /// Columns in a parallel task.
        const TASK: usize = 32;
        let height = values.len() / width;
        if height == 0 {
            return vec![Self::default(); width];
        }
        let task = |first: usize| {
            let mut columns = transpose(values, width, first..width.min(first + TASK));
            columns.chunks_exact_mut(height).map(Self::of).collect::<Vec<_>>()
        };
        (0..width).into_par_iter().step_by(TASK).flat_map_iter(task).collect()
    }

    fn of(column: &mut [f32]) -> Self {
        /// The share of values at each end that counts as outliers.
        const OUTLIERS: f32 = 0.001;
        let (low, high) = (quantile(column, OUTLIERS), quantile(column, 1.0 - OUTLIERS));
        let mean = column.iter().map(|value| value.max(low).min(high)).sum::<f32>() / column.len() as f32;
        Self { low, high, mean }
    }

    /// The start of a window `width` wide that covers the column, or as much of its middle as fits.
    fn window(self, width: f32) -> f32 {
        let spare = width - (self.high - self.low);
        if spare >= 0.0 {
            self.low - spare / 2.0
        } else {
            (self.mean - width / 2.0).min(self.high - width).max(self.low)
        }
    }
}

/// One step for all columns, and each column's own origin: `units = value × scale + origin`.
struct Grid {
    scale: f32,
    origin: Vec<f32>,
}

impl Grid {
    fn new(bits: Bits, spreads: &[Spread], width: f32) -> Self {
        let scale = bits.top() * bits.step() / width;
        // Whole steps from the centre, a median, so that a column's commonest value is coded exactly.
        let origin = |spread: &Spread| (-spread.window(width) * scale / bits.step()).round() * bits.step();
        Self { scale, origin: spreads.iter().map(origin).collect() }
    }

    /// Measured, since sparse rows round with almost no error.
    fn rounding_bias(&self, bits: Bits, values: &[f32]) -> f32 {
        /// Rows measured.
        const ROWS: usize = 64;
        let rows = values.chunks_exact(self.origin.len()).take(ROWS);
        let count = rows.len().max(1) as f32;
        let steps = rows
            .flat_map(|row| row.iter().zip(&self.origin))
            .map(|(value, origin)| (value * self.scale + origin) / bits.step());
        let errors = steps.map(|steps| (steps - steps.round()) * bits.step()).filter(|error| error.is_finite());
        errors.map(|error| error * error).sum::<f32>() / count
    }

    fn widest(spreads: &[Spread]) -> f32 {
        let widest = spreads.iter().map(|spread| spread.high - spread.low).fold(0.0, f32::max);
        if widest > 1e-9 { widest } else { 1.0 }
    }

    /// Steps are plentiful, so cover every column with room to spare.
    fn seven_bits(spreads: &[Spread]) -> Self {
        const SLACK: f32 = 1.1;
        Self::new(Bits::Seven, spreads, SLACK * Self::widest(spreads))
    }

    /// Steps are scarce, so trade clipping against rounding for the least error on the sample.
    fn four_bits(values: &[f32], spreads: &[Spread]) -> Self {
        /// Values that a trial looks at.
        const TRIAL: usize = 1 << 15;
        /// Clipping also raises a code's floor, so it counts for more than rounding.
        const CLIPPING_COST: f32 = 2.0;
        let rows = || values.chunks_exact(spreads.len()).take(TRIAL.div_ceil(spreads.len()).max(32));
        let trial = |sixteenths: u32| {
            let grid = Self::new(Bits::Four, spreads, Self::widest(spreads) * sixteenths as f32 / 16.0);
            let mut error = 0.0;
            for row in rows() {
                for ((value, origin), spread) in row.iter().zip(&grid.origin).zip(spreads) {
                    let steps = (value.max(spread.low).min(spread.high) * grid.scale + origin) / 4.0;
                    let clipped = steps - steps.clamp(0.0, 15.0);
                    let rounded = steps - ((steps + ROUNDER) - ROUNDER);
                    error += rounded * rounded + CLIPPING_COST * clipped * clipped;
                }
            }
            (error / (grid.scale * grid.scale), sixteenths, grid)
        };
        let trials = (3..17).into_par_iter().map(trial);
        trials.min_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1))).map_or_else(|| trial(16).2, |best| best.2)
    }
}
