//! Chooses the usual quantizer for the *lean layout*, the form of graph that aims at the least memory. That layout
//! stores one *code*, or quantized vector, for each vertex. The choice is the smallest codes that still tell near
//! neighbours apart on a [`Sample`] of the vectors. Similarity joins use such codes too. Under inner product on vectors
//! of different norms, they serve only to find the edges.
//!
//! A poor choice mainly costs speed and not recall. Every code records the distance below which it cannot be trusted,
//! so builds and searches know when to measure on the full vectors, or *points*, instead.

use rnnd_support::{LINE, OutOfMemory};

use super::grid::{ColumnRange, Grid};
use super::subspace::{ChunkedRows, Subspace};
use super::{Bits, Projection, Quantizer, Sample};
use crate::kernels::shorts::Shorts;

/// The numbers of components to try projecting onto. They are powers of two, because the axes are then mixed by a
/// Hadamard matrix to even out the components' variances.
const PROJECTIONS: [usize; 3] = [128, 256, 512];
/// The most bytes that a projection matrix may take. A larger one would not stay in the CPU's cache between queries.
const PROJECTION_BYTES: usize = 4 << 20;
/// A projection is used only if the squared length that it drops from a typical point is at most this share of the
/// squared distance to that point's tenth neighbour.
const DROPPED_SHARE: f32 = 0.22;
/// Four-bit codes are used only if at most this share of points is *crowded*, which means that the squared distance to
/// a point's tenth neighbour is below the codes' rounding noise.
pub(super) const CROWDED_SHARE: f32 = 0.08;

impl Sample {
    /// Trains the quantizer with the smallest codes that suit the sampled points.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn lean_codes(&self) -> Result<Quantizer, OutOfMemory> {
        let may_shrink = !self.gaps.is_empty() && self.dim() > LINE;
        let basis = if may_shrink { self.fit_projection()? } else { None };
        let projected = basis.as_ref().map(|basis| self.fixed_point.times(self.isa, basis)).transpose()?;
        let components = basis.as_ref().map_or(self.dim(), Shorts::rows);
        let values = projected.as_deref().unwrap_or(&self.values);
        let ranges = ColumnRange::of_columns(values, components)?;

        let coarse = (may_shrink && (basis.is_none() || components > 2 * LINE))
            .then(|| Grid::four_bits(values, &ranges))
            .filter(|grid| self.crowded_share(Bits::Four, grid) <= CROWDED_SHARE);
        let bits = if coarse.is_some() { Bits::Four } else { Bits::Seven };
        let grid = coarse.unwrap_or_else(|| Grid::seven_bits(&ranges));
        self.quantizer(bits, basis.map_or(Projection::None, Projection::Shorts), &grid, values)
    }

    /// Fits the smallest projection that meets [`DROPPED_SHARE`]. Returns `None` if there is none that also at least
    /// halves the dimension and fits in [`PROJECTION_BYTES`].
    fn fit_projection(&self) -> Result<Option<Shorts>, OutOfMemory> {
        let (isa, dim) = (self.isa, self.dim());
        let useful = |&size: &usize| 2 * size <= dim && 2 * size * dim <= PROJECTION_BYTES;
        if !useful(&PROJECTIONS[0]) {
            return Ok(None);
        }
        let (columns, held_out) =
            (ChunkedRows::columns(isa, self.training(), dim)?, ChunkedRows::rows(isa, self.held_out(), dim)?);
        for size in PROJECTIONS.into_iter().filter(useful) {
            let mut subspace = Subspace::new(isa, &[], self.training(), dim, size)?;
            subspace.improve(isa, &self.fixed_point, &columns, self.training().len() / dim)?;
            let basis = subspace.balanced(isa)?;
            if self.dropped_share(&held_out.times(isa, &basis)?, size) <= DROPPED_SHARE {
                return Ok(Some(basis));
            }
        }
        Ok(None)
    }
}
