//! How a distance between codes becomes an estimate of the true one, and when it is not to be trusted.

use rnnd_codes::codes::{Probe, Quantizer};
use rnnd_support::prefetch_line;

use crate::blocks::Block;
use crate::coding::{Codec, RESIDUAL_WEIGHT, finite};

/// A floor level tells what a code lost only to about a tenth. So where the losses of a query and a vertex differ by
/// more than this share of their code distance, that error could reorder the nearest.
const MOST_UNLIKE: f32 = 0.5;

/// In the fast layout, where a block's bias holds all that depends on the vertex alone.
#[derive(Clone, Copy)]
pub(super) struct BlockEstimator<'a> {
    quantizer: &'a Quantizer,
    /// What the probe's floor has beyond the noise floor.
    probe_excess: f32,
    probe_lost: f32,
    /// Zero for products, whose floor levels only mark the rows to distrust.
    loss_weight: f32,
}

impl<'a> BlockEstimator<'a> {
    pub fn new(Codec { quantizer, reduction, .. }: &'a Codec, probe: &Probe, floor: f32) -> Self {
        let loss_weight = if reduction.is_product() { 0.0 } else { 1.0 };
        Self { quantizer, probe_excess: floor - quantizer.floor(0), probe_lost: probe.lost, loss_weight }
    }

    /// The code distance from which a block's code can be trusted.
    #[inline(always)]
    pub fn floor(&self, block: Block<'_>) -> f32 {
        let excess = self.quantizer.lost(block.floor_level());
        self.quantizer.floor(0) + RESIDUAL_WEIGHT * if excess > self.probe_excess { excess } else { self.probe_excess }
    }

    /// An estimate from which any vertex that is like the query can be trusted: the probe's floor, and both ends' losses.
    #[inline(always)]
    pub fn least_trusted(&self) -> f32 {
        self.quantizer.floor(0) + RESIDUAL_WEIGHT * self.probe_excess + self.probe_lost
    }

    /// What to add to the `coded` distance of a block's vertex; `None` if that cannot be trusted.
    ///
    /// With `a` and `b` the squares lost by the query and the vertex, it is `RESIDUAL_WEIGHT (a + b) + (1 − RESIDUAL_WEIGHT)
    /// (√a − √b)²`, of which the bias holds `RESIDUAL_WEIGHT b`.
    #[inline(always)]
    pub fn correction(&self, coded: f32, block: Block<'_>) -> Option<f32> {
        let (ours, theirs) = (self.probe_lost, self.loss_weight * self.quantizer.lost(block.floor_level()));
        let unlike = ours + theirs - 2.0 * (ours * theirs).sqrt();
        let is_trusted = (coded >= self.floor(block)) & (unlike <= MOST_UNLIKE * coded);
        is_trusted.then(|| block.bias() + RESIDUAL_WEIGHT * ours + (1.0 - RESIDUAL_WEIGHT) * unlike)
    }
}

/// In the lean layout.
pub(super) trait LeanEstimator: Copy {
    fn estimate(self, vertex: u32, coded: f32) -> f32;

    /// At most the estimate, and cheaper. Every neighbour is held to this first.
    fn lower_bound(self, vertex: u32, coded: f32) -> f32;

    fn prefetch(self, _vertices: &[u32]) {}
}

/// `coded + what the probe lost + the vertex's bias, if there are any`
#[derive(Clone, Copy)]
pub(super) struct Distances<'a> {
    probe_lost: f32,
    biases: &'a [f32],
}

impl<'a> Distances<'a> {
    pub fn new(probe: &Probe, biases: &'a [f32]) -> Self {
        Self { probe_lost: probe.lost, biases }
    }
}

impl LeanEstimator for Distances<'_> {
    #[inline(always)]
    fn estimate(self, vertex: u32, coded: f32) -> f32 {
        finite(coded + self.probe_lost + self.biases.get(vertex as usize).unwrap_or(&0.0))
    }

    #[inline(always)]
    fn lower_bound(self, _: u32, coded: f32) -> f32 {
        coded + self.probe_lost
    }
}

/// Codes hold directions. For a unit query `q` and a row `x` in the direction `u`, `−⟨q, x⟩ = |x| (|q − u|² / 2 − 1)`.
#[derive(Clone, Copy)]
pub(super) struct Products<'a> {
    lengths: &'a [f32],
    /// Half of a code unit, as a squared distance.
    half_unit: f32,
    rounding_bias: f32,
}

impl<'a> Products<'a> {
    pub fn new(quantizer: &Quantizer, lengths: &'a [f32]) -> Self {
        let half_unit = (0.5 / quantizer.units_per_square()) as f32;
        Self { lengths, half_unit, rounding_bias: quantizer.rounding_bias() }
    }
}

impl LeanEstimator for Products<'_> {
    #[inline(always)]
    fn estimate(self, vertex: u32, coded: f32) -> f32 {
        finite(self.lower_bound(vertex, coded))
    }

    #[inline(always)]
    fn lower_bound(self, vertex: u32, coded: f32) -> f32 {
        self.lengths[vertex as usize] * ((coded - self.rounding_bias) * self.half_unit - 1.0)
    }

    #[inline(always)]
    fn prefetch(self, vertices: &[u32]) {
        vertices.iter().for_each(|&vertex| prefetch_line(self.lengths.as_ptr().wrapping_add(vertex as usize)));
    }
}
