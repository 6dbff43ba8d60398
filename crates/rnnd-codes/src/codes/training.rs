//! Choosing the smallest codes that still tell near neighbours apart, for the lean layout.
//!
//! A poor choice here costs speed and never recall, since every code carries its own floor.

use rnnd_support::{LINE, OutOfMemory};

use super::grid::{Grid, Spread};
use super::projection::{Pieces, Subspace};
use super::{Bits, Projection, Quantizer, Sample};
use crate::kernels::shorts::Shorts;

/// Sizes of projection to try. Powers of two, for the Hadamard matrix.
const PROJECTIONS: [usize; 3] = [128, 256, 512];
/// The most bytes a projection may take: more would not stay in cache between queries.
const PROJECTION_BYTES: usize = 4 << 20;
/// A projection is used if it drops at most this share of a typical squared distance between neighbours.
const DROPPED_SHARE: f32 = 0.22;
/// Four bits are used if at most this share of points has its neighbours under their noise floor.
pub(super) const CROWDED_SHARE: f32 = 0.08;

impl Sample {
    /// The smallest codes that suit the sampled points.
    pub fn lean_codes(&self) -> Result<Quantizer, OutOfMemory> {
        let may_shrink = !self.gaps.is_empty() && self.dim() > LINE;
        let basis = if may_shrink { self.fit_projection()? } else { None };
        let projected = basis.as_ref().map(|basis| self.pieces.times(self.isa, basis)).transpose()?;
        let components = basis.as_ref().map_or(self.dim(), Shorts::rows);
        let values = projected.as_deref().unwrap_or(&self.values);
        let spreads = Spread::of_columns(values, components)?;

        let coarse = (may_shrink && (basis.is_none() || components > 2 * LINE))
            .then(|| Grid::four_bits(values, &spreads))
            .filter(|grid| self.crowded_share(Bits::Four, grid) <= CROWDED_SHARE);
        let bits = if coarse.is_some() { Bits::Four } else { Bits::Seven };
        let grid = coarse.unwrap_or_else(|| Grid::seven_bits(&spreads));
        self.quantizer(bits, basis.map_or(Projection::None, Projection::Shorts), &grid, values)
    }

    /// The smallest projection that keeps the probes' neighbourhoods, if any at least halves the points.
    fn fit_projection(&self) -> Result<Option<Shorts>, OutOfMemory> {
        let (isa, dim) = (self.isa, self.dim());
        let useful = |&size: &usize| 2 * size <= dim && 2 * size * dim <= PROJECTION_BYTES;
        if !useful(&PROJECTIONS[0]) {
            return Ok(None);
        }
        let (columns, probes) = (Pieces::columns(isa, self.training(), dim)?, Pieces::rows(isa, self.probes(), dim)?);
        for size in PROJECTIONS.into_iter().filter(useful) {
            let mut subspace = Subspace::new(isa, &[], self.training(), dim, size)?;
            subspace.improve(isa, &self.pieces, &columns, self.training().len() / dim)?;
            let basis = subspace.balanced(isa)?;
            if self.dropped_share(&probes.times(isa, &basis)?, size) <= DROPPED_SHARE {
                return Ok(Some(basis));
            }
        }
        Ok(None)
    }
}
