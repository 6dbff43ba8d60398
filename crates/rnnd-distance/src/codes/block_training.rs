//! Choosing the components of the fast layout's codes, and how many of them give an edge its signs.

use rayon::prelude::*;
use rnnd_support::{LINE, OutOfMemory};

use super::grid::{Grid, Spread};
use super::projection::{Pieces, Subspace, rotate};
use super::{Bits, Projection, Quantizer, Sample};
use crate::kernels::byte_matrix::ByteMatrix;
use crate::kernels::shorts::Shorts;

/// Up to this dimension a code is two cache lines anyway, so it is only a rotation and every component has a sign.
const NARROW: usize = 2 * LINE;
/// Sizes of subspace to try. The second is fitted only if the first drops too much.
const SUBSPACES: [usize; 2] = [256, 512];
/// Steps of subspace iteration. The second puts the components in order, which the signs rely on.
const ITERATIONS: usize = 2;
/// A code grows by a cache line while it drops more than this share of a typical squared distance between
/// neighbours, or while that line would recover this much. Less would not repay projecting and reading it.
const CODE_DROPS: f32 = 0.2;
const LEAST_GAIN: f32 = 0.055;
/// Rotated components all spread alike, so the grid leaves a tenth to spare for rows beyond the sample.
const HEADROOM: f32 = 1.1;
/// Blocks do not pay if even the largest drop more than this,
const MOST_DROPPED: f32 = 0.25;
/// or if more than this share of points has its neighbours under the noise floor, and must measure them in full.
const MOST_CROWDED: f32 = 0.5;

/// What a block has room for.
#[derive(Clone, Copy, Debug)]
pub struct BlockLimits {
    /// Bytes for the code and the signs of 32 edges.
    pub bytes: usize,
    /// Whether to return codes even where they would not pay.
    pub insist: bool,
}

/// The codes of the fast layout.
#[derive(Debug)]
pub struct BlockCodes {
    /// Seven bits for each of a multiple of 64 components.
    pub quantizer: Quantizer,
    /// The leading components that have signs: a multiple of 64 too.
    pub sign_bits: usize,
    /// False if the points are so tiny that no `f32` scale spreads them over the codes' range.
    pub is_to_scale: bool,
}

impl Sample {
    /// The codes for blocks; `None` if those would not pay.
    pub fn block_codes(&self, limits: BlockLimits, seed: u64) -> Result<Option<BlockCodes>, OutOfMemory> {
        if self.gaps.is_empty() && !limits.insist {
            return Ok(None);
        }
        let (isa, dim) = (self.isa, self.dim());
        let (mut basis, sign_bits, dropped) = if dim <= NARROW {
            let identity = (0..dim.next_multiple_of(LINE) * dim).map(|at| f32::from(at / dim == at % dim));
            (identity.collect(), dim.next_multiple_of(LINE), 0.0)
        } else {
            self.leading_components(limits.bytes)?
        };
        let (signed, unsigned) = basis.split_at_mut(sign_bits * dim);
        rotate(signed, dim, seed);
        rotate(unsigned, dim, !seed);

        let matrix = ByteMatrix::from_floats(&basis, dim)?;
        let mut values = vec![0.0; self.values.len() / dim * matrix.rows()];
        let rows = values.par_chunks_mut(matrix.rows()).zip(self.values.par_chunks(dim)).with_min_len(64);
        rows.for_each_init(Vec::new, |bytes, (out, row)| _ = matrix.add_product(isa, &mut row.to_vec(), bytes, out));
        let spreads = Spread::of_columns(&values, matrix.rows());
        let grid = Grid::new(Bits::Seven, &spreads, HEADROOM * Grid::widest(&spreads));
        if !limits.insist && (dropped > MOST_DROPPED || self.crowded_share(Bits::Seven, &grid) > MOST_CROWDED) {
            return Ok(None);
        }
        let quantizer = self.quantizer(Bits::Seven, Projection::Bytes(matrix), &grid, &values)?;
        let is_to_scale = f64::from(quantizer.scale) > 0.5 * f64::from(grid.scale) * self.scale;
        Ok(Some(BlockCodes { quantizer, sign_bits, is_to_scale }))
    }

    /// The rows of a projection, the number of them that get signs, and the share of a gap that all of them drop.
    fn leading_components(&self, room: usize) -> Result<(Vec<f32>, usize, f32), OutOfMemory> {
        let (isa, dim, training) = (self.isa, self.dim(), self.training());
        let columns = if training.is_empty() { Pieces::default() } else { Pieces::columns(isa, training, dim)? };
        let (mut basis, mut drops) = (Vec::new(), Vec::new());
        for size in SUBSPACES.map(|size| size.min(dim)) {
            let mut subspace = Subspace::new(isa, training, dim, size);
            for _ in 0..if training.is_empty() { 0 } else { ITERATIONS } {
                subspace.improve(isa, &self.pieces, &columns, training.len() / dim)?;
            }
            basis = subspace.basis;
            // A small set has no probes to judge by, and gets all that fits.
            drops = vec![1.0; size.div_ceil(LINE)];
            if !self.gaps.is_empty() {
                let kept = Pieces::rows(isa, self.probes(), dim)?.times(isa, &Shorts::from_floats(isa, &basis, dim)?);
                drops = (1..=drops.len()).map(|lines| self.dropped_share(&kept, size.min(lines * LINE))).collect();
            }
            if size == dim || drops.last().is_some_and(|&dropped| dropped <= CODE_DROPS) {
                break;
            }
        }
        let is_enough = |pair: &[f32]| pair[0] <= CODE_DROPS && pair[0] - pair[1] < LEAST_GAIN;
        let components = (LINE * drops.windows(2).position(is_enough).map_or(drops.len(), |at| at + 1)).max(NARROW);
        // A component's sign takes four bytes in 32 edges.
        let sign_bits = components.min((room - components) / 4 / LINE * LINE);
        basis.resize(components * dim, 0.0);
        Ok((basis, sign_bits, drops[components / LINE - 1]))
    }
}
