//! A *frame* is a centre and a scale that are fitted to one small group of vertices. It recodes those vertices as
//! vectors of signed bytes, whose norms are so small that every squared distance between them fits the 16-bit entries
//! of a tile, which is the group's distance matrix.
//!
//! A vertex has a *point*, its vector in full precision, and a quantized *code*. A code's *floor* is the squared
//! distance below which distances to that code cannot be trusted. A frame recodes from the codes if the group is spread
//! well beyond their floors and they have at most 4,096 components, and otherwise from the points. A *framed* point is
//! the result of either. *Rows of bits*, the vectors under Hamming or Jaccard distance, are taken as they are.

use rnnd_support::{LINE, random};

use super::{BitScale, FAR, Group, MAX_COMPONENT, MAX_SQUARED_LENGTH};
use crate::codes::{Bits, Codes, Quantizer, rounded_limit};
use crate::kernels::shorts::ROUNDER;
use crate::points::Points;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;
use rnnd_distance::internal::sums::floats::squared_l2;

/// The number of vertices that are sampled to fit a frame.
const SAMPLE: usize = 12;
/// The scale brings the median squared distance from the centre to about this share of [`MAX_SQUARED_LENGTH`], or less.
/// A point whose squared distance still exceeds that maximum is shrunk towards the centre.
const TYPICAL_SHARE: f64 = 0.3;
/// A group is recoded from its codes only if its median squared distance from the centre is at least this many times
/// the codes' median floor.
const CLEAR_OF_FLOOR: f32 = 1.5;
/// Rounding adds about `components / 6` to a squared distance. Framed points cannot be told apart unless their squared
/// distance exceeds that by this margin.
const NOISE_MARGIN: f32 = 48.0;
/// The most components in a framed point. With more, most of them would round to zero, so points of a higher dimension
/// are [`folded`] to this many.
const MOST_COMPONENTS: usize = 4096;
/// The number 1.0 in the fixed point that codes are scaled in. It is the largest power of two whose product with a
/// difference of code values fits an `i16`.
const ONE: i16 = 256;
/// How many vertices ahead to prefetch.
const AHEAD: usize = 12;

/// The codes and the points of the vertices that a [`Frame`] recodes.
#[derive(Clone, Copy, Debug)]
pub struct Source<'a> {
    /// The quantizer that made the codes.
    pub quantizer: &'a Quantizer,
    /// Each vertex's code.
    pub codes: &'a Codes,
    /// The points, indexed by row number.
    pub points: Points<'a>,
    /// Each vertex's row number.
    pub rows: &'a [u32],
}

/// What a frame recodes vertices from, and how.
#[derive(Clone, Debug)]
enum Recoding {
    /// A component is `(code − center) × multiplier / ONE`.
    Codes { center: Vec<i16>, multiplier: i16 },
    /// A component is `(point − center) × scale`.
    Points { center: Vec<f32>, scale: f32 },
    /// Rows of bits, of this many bytes, are taken as they are.
    Bits { bytes: usize, scale: BitScale },
}

/// Recodes vertices around the centre of their group. It works from their codes if those are fine enough to tell the
/// group's vertices apart, and otherwise from their points.
#[derive(Clone, Debug)]
pub struct Frame {
    recoding: Recoding,
    floor: u16,
}

impl Frame {
    /// Fits a frame to a sample of the vertices `ids`, of which there must be at least one.
    pub fn fit(source: Source<'_>, ids: &[u32], seed: u64) -> Self {
        if let (Bits::One(metric), bytes) = (source.quantizer.bits(), source.quantizer.stride()) {
            return Self { recoding: Recoding::Bits { bytes, scale: BitScale::new(metric, bytes) }, floor: 1 };
        }
        dispatch!(source.points.isa, |_| {
            let sample: Vec<u32> = random::sample(seed, ids.len(), SAMPLE).map(|at| ids[at]).collect();
            source.codes.prefetch_all(&sample);
            let is_narrow = source.codes.unpacked_len() <= MOST_COMPONENTS;
            let from_codes = if is_narrow { Self::from_codes(source, &sample) } else { None };
            from_codes.unwrap_or_else(|| Self::from_points(source, &sample))
        })
    }

    /// Fits a frame to the codes of `sample`. Returns `None` if those lie too close together for their floors.
    #[inline(always)]
    fn from_codes(Source { quantizer, codes, points, .. }: Source<'_>, sample: &[u32]) -> Option<Self> {
        let width = codes.unpacked_len();
        let (mut bytes, mut values) = (vec![0; width], Vec::with_capacity(sample.len() * width));
        for &id in sample {
            codes.unpack(id, &mut bytes);
            values.extend(bytes.iter().map(|&byte| f32::from(byte)));
        }
        let (center, typical) = robust_center(&values, width, |a, b| squared_l2(points.isa, a, b).into());
        let mut floor_levels: Vec<u8> = sample.iter().map(|&id| codes.floor_level(id)).collect();
        floor_levels.sort_unstable();
        let step = quantizer.bits().step();
        let floor = quantizer.floor(floor_levels[floor_levels.len() / 2]) / (step * step);
        if (typical as f32) < CLEAR_OF_FLOOR * floor {
            return None;
        }
        let scale = scale_for(typical).min(1.0) as f32;
        let rounding = if scale < 1.0 { quantizer.components() as f32 / 6.0 + NOISE_MARGIN } else { 0.0 };
        let center = center.iter().map(|value| (value + ROUNDER).to_bits() as i16).collect();
        Some(Self {
            recoding: Recoding::Codes { center, multiplier: ((scale * f32::from(ONE)) as i16).max(1) },
            floor: (quantizer.floor(0) / (step * step) * scale * scale).max(rounding) as u16,
        })
    }

    fn from_points(Source { points, rows, .. }: Source<'_>, sample: &[u32]) -> Self {
        let (mut sums, mut values, dim) = (Vec::new(), Vec::new(), points.dim().min(MOST_COMPONENTS));
        let sampled = Vec::from_iter(sample.iter().map(|&id| rows[id as usize]));
        points.for_each_in_order(&sampled, &mut Vec::new(), |_, point| {
            values.extend_from_slice(folded(point, &mut sums))
        });
        let (center, typical) = robust_center(&values, dim, |a, b| match squared_l2(points.isa, a, b) {
            sum if sum.is_normal() => sum.into(),
            _ => a.iter().zip(b).map(|(a, b)| f64::from(a - b) * f64::from(a - b)).sum(),
        });
        // In few dimensions, or with one dominant column, a component reaches its limit before the length does. So the
        // scale also keeps the median point's largest component within half of `MAX_COMPONENT`.
        let mut offsets: Vec<f32> = values.chunks_exact(dim).map(|point| largest_offset(point, &center)).collect();
        offsets.sort_unstable_by(f32::total_cmp);
        let by_offset = f64::from(MAX_COMPONENT) / 2.0 / f64::from(offsets[offsets.len() / 2]);
        let scale = scale_for(typical).min(by_offset).min(f32::MAX.into()) as f32;
        let floor = (dim as f32 / 6.0).min(MAX_SQUARED_LENGTH as f32 / 8.0) + NOISE_MARGIN;
        Self { recoding: Recoding::Points { center, scale }, floor: floor as u16 }
    }

    /// The number of components in a framed point.
    pub fn components(&self) -> usize {
        match &self.recoding {
            Recoding::Codes { center, .. } => center.len(),
            Recoding::Points { center, .. } => center.len().next_multiple_of(16),
            Recoding::Bits { bytes, .. } => *bytes,
        }
    }

    /// The squared distance, in the units of a tile's entries, below which framed points cannot be told apart.
    pub fn floor(&self) -> u16 {
        self.floor
    }

    /// The largest entry to expect in a tile for two vertices whose points are within the `squared` distance of each
    /// other. It is always less than [`FAR`], the entry that marks padding. For rows of bits, `squared` is the Hamming
    /// or Jaccard distance itself.
    ///
    /// The quantizer's clipping only shortens distances, and so does shrinking far points towards the centre. Its
    /// projection can lengthen them slightly, because its weights are rounded, and [`Quantizer::limit`] allows for
    /// that. Rounding the components can also lengthen them, and the limit allows five standard errors for that.
    pub fn limit(&self, Source { quantizer, points, .. }: Source<'_>, squared: f64) -> u16 {
        /// Folding gives a squared distance a standard error of about 2%, and this factor covers about five of those.
        const FOLDING: f64 = 1.1;
        let limit = match &self.recoding {
            Recoding::Bits { scale, .. } => scale.limit(squared).into(),
            Recoding::Codes { multiplier, .. } => {
                let (step, scale) = (f64::from(quantizer.bits().step()), f64::from(*multiplier) / f64::from(ONE));
                let coded = f64::from(quantizer.limit(squared)) / (step * step);
                if *multiplier == ONE { coded } else { rounded_limit(coded * scale * scale, quantizer.components()) }
            }
            Recoding::Points { center, scale } => {
                let folding = if points.dim() > MOST_COMPONENTS { FOLDING } else { 1.0 };
                rounded_limit(squared * folding * f64::from(*scale) * f64::from(*scale), center.len())
            }
        };
        (limit as u16).min(FAR - 1)
    }

    /// Replaces the contents of `group` by the framed points of the vertices `ids`.
    pub fn recode(&self, source: Source<'_>, ids: &[u32], group: &mut Group) {
        match &self.recoding {
            Recoding::Codes { center, multiplier } => {
                dispatch!(source.points.isa, |simd| recode_codes(simd, source.codes, center, *multiplier, ids, group))
            }
            Recoding::Points { center, scale } => {
                dispatch!(source.points.isa, |_| recode_points(source, center, *scale, ids, group))
            }
            Recoding::Bits { bytes, scale } => dispatch!(source.points.isa, |_| {
                group.reset_for_bits(ids.len(), *bytes, *scale);
                for (at, &id) in ids.iter().enumerate() {
                    source.codes.prefetch(*ids.get(at + AHEAD).unwrap_or(&id));
                    group.set_bits(at, source.codes.code(id));
                }
            }),
        }
    }
}

#[inline(always)]
fn recode_codes<S: Simd>(simd: S, codes: &Codes, center: &[i16], multiplier: i16, ids: &[u32], group: &mut Group) {
    let (mut unpacked, centers) = (vec![0; center.len()], center.as_chunks::<LINE>().0);
    codes.prefetch_all(&ids[..ids.len().min(AHEAD)]);
    group.reset(ids.len(), center.len());
    for (at, &id) in ids.iter().enumerate() {
        codes.prefetch(*ids.get(at + AHEAD).unwrap_or(&id));
        let mut bytes = codes.code(id);
        if bytes.len() < center.len() {
            codes.unpack(id, &mut unpacked);
            bytes = &unpacked;
        }
        let lines = bytes.as_chunks::<LINE>().0.iter().zip(centers);
        for (line, (&bytes, &centers)) in group.components_mut(at).as_chunks_mut::<LINE>().0.iter_mut().zip(lines) {
            for lane in 0..LINE {
                let scaled = i16::from(bytes[lane]).wrapping_sub(centers[lane]).wrapping_mul(multiplier);
                line[lane] = (scaled.wrapping_add(ONE / 2) >> 8).clamp(-MAX_COMPONENT, MAX_COMPONENT) as i8;
            }
        }
    }
    // Lengths are computed in a second pass, because a wide load would stall on the narrow stores that had just written
    // its bytes.
    let mut components = Vec::new();
    for at in 0..ids.len() {
        if group.finish_point(simd, at) > MAX_SQUARED_LENGTH {
            components.clear();
            components.extend(group.components_mut(at).iter().map(|&component| i16::from(component)));
            set_within_length(group, at, &mut components);
        }
    }
}

#[inline(always)]
fn recode_points(Source { points, rows, .. }: Source<'_>, center: &[f32], scale: f32, ids: &[u32], group: &mut Group) {
    let (mut sums, mut components) = (Vec::new(), vec![0; center.len().next_multiple_of(16)]);
    group.reset(ids.len(), components.len());
    points.for_each_in_order(
        &Vec::from_iter(ids.iter().map(|&id| rows[id as usize])),
        &mut Vec::new(),
        #[inline(always)]
        |at, point| {
            let point = folded(point, &mut sums);
            // A far point is scaled down as a whole, because clipping each component would change its direction.
            let scale = scale.min(f32::from(MAX_COMPONENT) / largest_offset(point, center));
            for ((component, value), center) in components.iter_mut().zip(point).zip(center) {
                let rounded = ((value - center) * scale + ROUNDER).to_bits() as i16;
                *component = rounded.clamp(-MAX_COMPONENT, MAX_COMPONENT);
            }
            set_within_length(group, at, &mut components);
        },
    );
}

/// Reduces `point` to at most [`MOST_COMPONENTS`] values, using `sums` as memory. Column `i` is added to component
/// `i % MOST_COMPONENTS` with a fixed random sign, which roughly preserves distances.
#[inline(always)]
fn folded<'a>(point: &'a [f32], sums: &'a mut Vec<f32>) -> &'a [f32] {
    if point.len() <= MOST_COMPONENTS {
        return point;
    }
    sums.clear();
    sums.resize(MOST_COMPONENTS, 0.0);
    for (chunk, values) in point.chunks(64).enumerate() {
        let (signs, sums) = (random::mix(0, chunk as u64), &mut sums[chunk * 64 % MOST_COMPONENTS..]);
        for (at, (sum, value)) in sums.iter_mut().zip(values).enumerate() {
            *sum += f32::from_bits(value.to_bits() ^ ((signs >> at) as u32) << 31);
        }
    }
    sums
}

/// The largest `|point[i] − center[i]|` over all columns.
#[inline(always)]
fn largest_offset(point: &[f32], center: &[f32]) -> f32 {
    // Non-negative floats sort as their bits do, and an integer maximum vectorises.
    f32::from_bits(point.iter().zip(center).fold(0, |most, (value, center)| most.max((value - center).abs().to_bits())))
}

/// The scale that brings a `typical` squared length to [`TYPICAL_SHARE`] of the largest that is allowed.
fn scale_for(typical: f64) -> f64 {
    (TYPICAL_SHARE * f64::from(MAX_SQUARED_LENGTH) / typical).sqrt()
}

/// Sets a point of `group`, and shrinks it towards the centre until its squared length is within
/// [`MAX_SQUARED_LENGTH`].
#[inline(always)]
fn set_within_length(group: &mut Group, at: usize, components: &mut [i16]) {
    loop {
        let squared = group.set(at, components);
        if squared <= MAX_SQUARED_LENGTH {
            return;
        }
        // Division rounds towards zero, so the point always shrinks.
        let multiplier = (f32::from(ONE - 1) * (MAX_SQUARED_LENGTH as f32 / squared as f32).sqrt()) as i16;
        components.iter_mut().for_each(|component| *component = *component * multiplier / ONE);
    }
}

/// Returns a centre of the rows of `values` that outliers hardly move, and the rows' median squared distance from it.
/// The centre is the mean of the half of the rows that lie nearest to the mean of all.
#[inline(always)]
fn robust_center(values: &[f32], width: usize, squared_distance: impl Fn(&[f32], &[f32]) -> f64) -> (Vec<f32>, f64) {
    let mut ranked: Vec<(f64, &[f32])> = values.chunks_exact(width).map(|row| (0.0, row)).collect();
    let mut center = vec![0.0; width];
    for count in [ranked.len(), ranked.len().div_ceil(2)] {
        // Rows are averaged as offsets from one of them, so that a large common offset costs no precision.
        let (first, share) = (ranked[0].1, 1.0 / count as f32);
        center.fill(0.0);
        for (_, row) in &ranked[1..count] {
            center.iter_mut().zip(*row).zip(first).for_each(|((sum, value), first)| *sum += value - first);
        }
        center.iter_mut().zip(first).for_each(|(sum, first)| *sum = first + *sum * share);
        ranked.iter_mut().for_each(|(distance, row)| *distance = squared_distance(row, &center));
        ranked.sort_by(|a, b| a.0.total_cmp(&b.0));
    }
    (center, ranked[ranked.len() / 2].0)
}
