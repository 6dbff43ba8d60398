//! A centre and a scale for one group of vertices.

use rnnd_support::{LINE, random};

use super::{BitScale, FAR, Group, MAX_COMPONENT, MAX_SQUARED_LENGTH};
use crate::codes::{Bits, Codes, Quantizer, rounded_limit};
use crate::kernels::shorts::ROUNDER;
use crate::points::Points;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;
use rnnd_distance::internal::sums::floats::squared_l2;

/// Vertices that a frame is fitted to.
const SAMPLE: usize = 12;
/// A typical squared length is scaled to this share of the largest allowed. Longer points are drawn in.
const TYPICAL_SHARE: f64 = 0.3;
/// Codes frame a group only if its typical squared length is this many times their floor.
const CLEAR_OF_FLOOR: f32 = 1.5;
/// Squared distance, beyond the rounding bias, below which framed points cannot be told apart.
const NOISE_MARGIN: f32 = 48.0;
/// With more components than this, most would round to zero, so wider points are folded.
const WIDEST: usize = 4096;
/// Fixed-point one, for scaling codes: the largest for which a byte's product fits an `i16`.
const ONE: i16 = 256;
/// Vertices between a prefetch and its use.
const AHEAD: usize = 12;

/// Where the vertices' codes and points are.
#[derive(Clone, Copy, Debug)]
pub struct Source<'a> {
    /// What made the codes.
    pub quantizer: &'a Quantizer,
    /// Each vertex's code.
    pub codes: &'a Codes,
    /// The points, by row.
    pub points: Points<'a>,
    /// Each vertex's row.
    pub rows: &'a [u32],
}

#[derive(Clone, Debug)]
enum Origin {
    Codes {
        center: Vec<i16>,
        multiplier: i16,
    },
    Points {
        center: Vec<f32>,
        scale: f32,
    },
    /// Rows of bits, of this many bytes, are taken as they are.
    Bits {
        bytes: usize,
        scale: BitScale,
    },
}

/// Recodes vertices around the middle of their group: from their codes if those resolve it, or else from
/// their points.
#[derive(Clone, Debug)]
pub struct Frame {
    origin: Origin,
    floor: u16,
}

impl Frame {
    /// A frame for the vertices `ids`, of which there is at least one.
    pub fn fit(source: Source<'_>, ids: &[u32], seed: u64) -> Self {
        if let (Bits::One(metric), bytes) = (source.quantizer.bits(), source.quantizer.stride()) {
            return Self { origin: Origin::Bits { bytes, scale: BitScale::new(metric, bytes) }, floor: 1 };
        }
        dispatch!(source.points.isa, |_| {
            let sample: Vec<u32> = random::sample(seed, ids.len(), SAMPLE).map(|at| ids[at]).collect();
            source.codes.prefetch_all(&sample);
            let is_narrow = source.codes.unpacked_len() <= WIDEST;
            let from_codes = if is_narrow { Self::from_codes(source, &sample) } else { None };
            from_codes.unwrap_or_else(|| Self::from_points(source, &sample))
        })
    }

    #[inline(always)]
    fn from_codes(Source { quantizer, codes, points, .. }: Source<'_>, sample: &[u32]) -> Option<Self> {
        let width = codes.unpacked_len();
        let (mut bytes, mut values) = (vec![0; width], Vec::with_capacity(sample.len() * width));
        for &id in sample {
            codes.unpack(id, &mut bytes);
            values.extend(bytes.iter().map(|&byte| f32::from(byte)));
        }
        let (center, typical) = middle(&values, width, |a, b| squared_l2(points.isa, a, b).into());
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
            origin: Origin::Codes { center, multiplier: ((scale * f32::from(ONE)) as i16).max(1) },
            floor: (quantizer.floor(0) / (step * step) * scale * scale).max(rounding) as u16,
        })
    }

    fn from_points(Source { points, rows, .. }: Source<'_>, sample: &[u32]) -> Self {
        let (mut sums, mut values, dim) = (Vec::new(), Vec::new(), points.dim().min(WIDEST));
        let sampled = Vec::from_iter(sample.iter().map(|&id| rows[id as usize]));
        points.for_each_in_order(&sampled, &mut Vec::new(), |_, point| {
            values.extend_from_slice(folded(point, &mut sums))
        });
        let (center, typical) = middle(&values, dim, |a, b| match squared_l2(points.isa, a, b) {
            sum if sum.is_normal() => sum.into(),
            _ => a.iter().zip(b).map(|(a, b)| f64::from(a - b) * f64::from(a - b)).sum(),
        });
        // In few dimensions, or along one dominant column, components reach their limit before lengths do.
        let mut reaches: Vec<f32> = values.chunks_exact(dim).map(|point| reach(point, &center)).collect();
        reaches.sort_unstable_by(f32::total_cmp);
        let by_reach = f64::from(MAX_COMPONENT) / 2.0 / f64::from(reaches[reaches.len() / 2]);
        let scale = scale_for(typical).min(by_reach).min(f32::MAX.into()) as f32;
        let floor = (dim as f32 / 6.0).min(MAX_SQUARED_LENGTH as f32 / 8.0) + NOISE_MARGIN;
        Self { origin: Origin::Points { center, scale }, floor: floor as u16 }
    }

    /// Components in a framed point.
    pub fn components(&self) -> usize {
        match &self.origin {
            Origin::Codes { center, .. } => center.len(),
            Origin::Points { center, .. } => center.len().next_multiple_of(16),
            Origin::Bits { bytes, .. } => *bytes,
        }
    }

    /// Framed points closer than this cannot be told apart.
    pub fn floor(&self) -> u16 {
        self.floor
    }

    /// The largest framed distance that two vertices are expected to have if their points are within the `squared` distance.
    ///
    /// Projection, clipping and drawing points in only shorten distances. Rounding lengthens them, and the limit allows
    /// for that by five standard errors. It is always less than [`FAR`].
    pub fn limit(&self, Source { quantizer, points, .. }: Source<'_>, squared: f64) -> u16 {
        /// Folding changes a squared distance by about 2%, so this covers five standard errors.
        const FOLDING: f64 = 1.1;
        let limit = match &self.origin {
            Origin::Bits { scale, .. } => scale.limit(squared).into(),
            Origin::Codes { multiplier, .. } => {
                let (step, scale) = (f64::from(quantizer.bits().step()), f64::from(*multiplier) / f64::from(ONE));
                let coded = f64::from(quantizer.limit(squared)) / (step * step);
                if *multiplier == ONE { coded } else { rounded_limit(coded * scale * scale, quantizer.components()) }
            }
            Origin::Points { center, scale } => {
                let folding = if points.dim() > WIDEST { FOLDING } else { 1.0 };
                rounded_limit(squared * folding * f64::from(*scale) * f64::from(*scale), center.len())
            }
        };
        (limit as u16).min(FAR - 1)
    }

    /// Makes `group` the vertices `ids`.
    pub fn recode(&self, source: Source<'_>, ids: &[u32], group: &mut Group) {
        match &self.origin {
            Origin::Codes { center, multiplier } => {
                dispatch!(source.points.isa, |simd| recode_codes(simd, source.codes, center, *multiplier, ids, group))
            }
            Origin::Points { center, scale } => {
                dispatch!(source.points.isa, |_| recode_points(source, center, *scale, ids, group))
            }
            Origin::Bits { bytes, scale } => dispatch!(source.points.isa, |_| {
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
            for place in 0..LINE {
                let scaled = i16::from(bytes[place]).wrapping_sub(centers[place]).wrapping_mul(multiplier);
                line[place] = (scaled.wrapping_add(ONE / 2) >> 8).clamp(-MAX_COMPONENT, MAX_COMPONENT) as i8;
            }
        }
    }
    // In a pass of its own, since a wide load has to wait for the narrow stores that have just filled it.
    let mut components = Vec::new();
    for at in 0..ids.len() {
        if group.settle(simd, at) > MAX_SQUARED_LENGTH {
            components.clear();
            components.extend(group.components_mut(at).iter().map(|&component| i16::from(component)));
            place(group, at, &mut components);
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
            // A far point keeps its direction: clipping each component would turn it.
            let scale = scale.min(f32::from(MAX_COMPONENT) / reach(point, center));
            for ((component, value), center) in components.iter_mut().zip(point).zip(center) {
                let rounded = ((value - center) * scale + ROUNDER).to_bits() as i16;
                *component = rounded.clamp(-MAX_COMPONENT, MAX_COMPONENT);
            }
            place(group, at, &mut components);
        },
    );
}

/// A `point` in at most [`WIDEST`] components. Adding its stretches under random signs keeps distances, roughly.
#[inline(always)]
fn folded<'a>(point: &'a [f32], sums: &'a mut Vec<f32>) -> &'a [f32] {
    if point.len() <= WIDEST {
        return point;
    }
    sums.clear();
    sums.resize(WIDEST, 0.0);
    for (stretch, values) in point.chunks(64).enumerate() {
        let (signs, sums) = (random::mix(0, stretch as u64), &mut sums[stretch * 64 % WIDEST..]);
        for (at, (sum, value)) in sums.iter_mut().zip(values).enumerate() {
            *sum += f32::from_bits(value.to_bits() ^ ((signs >> at) as u32) << 31);
        }
    }
    sums
}

/// The largest gap between `point` and `center` in any column.
#[inline(always)]
fn reach(point: &[f32], center: &[f32]) -> f32 {
    // Magnitudes order as their bits do, and an integer maximum vectorises.
    f32::from_bits(point.iter().zip(center).fold(0, |most, (value, center)| most.max((value - center).abs().to_bits())))
}

fn scale_for(typical: f64) -> f64 {
    (TYPICAL_SHARE * f64::from(MAX_SQUARED_LENGTH) / typical).sqrt()
}

/// Sets a point of `group`, first drawing it towards the centre if it is too long.
#[inline(always)]
fn place(group: &mut Group, at: usize, components: &mut [i16]) {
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

/// The mean of the more central half of `values`' rows, and the median squared distance from it.
#[inline(always)]
fn middle(values: &[f32], width: usize, squared_distance: impl Fn(&[f32], &[f32]) -> f64) -> (Vec<f32>, f64) {
    let mut ranked: Vec<(f64, &[f32])> = values.chunks_exact(width).map(|row| (0.0, row)).collect();
    let mut center = vec![0.0; width];
    for count in [ranked.len(), ranked.len().div_ceil(2)] {
        // Averaged as offsets from one row, so that a large common offset costs no precision.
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
