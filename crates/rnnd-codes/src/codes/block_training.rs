//! Choosing the codes of the fast layout: a rotation that keeps every component, or the leading principal components.
//!
//! Fewer components make a hop cheaper, but cost a matrix product for each query, and their errors cost hops and
//! reranked rows. Those errors are measured on the sample, and the cheapest choice wins.

use rayon::prelude::*;
use rnnd_support::{LINE, OutOfMemory, collect, copied, zeros};

use super::grid::{Grid, Spread};
use super::projection::{Pieces, Subspace, rotate};
use super::{Bits, Projection, Quantizer, Sample};
use crate::kernels::byte_matrix::{ByteMatrix, ByteVector};
use crate::kernels::rotation::Rotation;
use crate::kernels::shorts::Shorts;
use rnnd_distance::internal::sums::floats::dot;

/// A code has at least this many components, since it takes two cache lines anyway.
const FEWEST: usize = 2 * LINE;
/// This many signs estimate an edge well enough. A longer code has them for half of its components.
const ENOUGH_SIGNS: usize = 768;
/// With more components, an edge's threshold could leave its 16 bits.
const MOST: usize = 4096;
/// Sizes of subspace to try. The second is fitted only if it could win.
const SUBSPACES: [usize; 2] = [256, 512];
/// Steps of subspace iteration. The second puts the components in order, so that the last can be cut off.
const ITERATIONS: usize = 2;
/// Building costs in proportion to the components. So where a rotation keeps more than the second of those sizes, the
/// graph is built on this many principal ones.
const FOR_BUILDING: usize = 448;
/// Rotated components all spread alike, so the grid leaves a tenth to spare for rows beyond the sample.
const HEADROOM: f32 = 1.1;
/// Blocks do not pay if their codes' [error](Choice::error) is larger than this,
const MOST_ERROR: f32 = 2.0;
/// or if more than this share of points has its neighbours under the noise floor, and must measure them in full.
const MOST_CROWDED: f32 = 0.5;

/// What a query costs, in the time that one cache line of a block takes. Fitted to image features and text embeddings.
mod cost {
    pub const WEIGHT: f32 = 1.0 / 450.0;
    pub const ROTATED_VALUE: f32 = 0.1;
    pub const HOP: f32 = 15.0;
    /// A component takes a byte in a block's code, and a sign a bit in each of about 24 edges.
    pub const COMPONENT: f32 = 1.0 / 64.0;
    pub const SIGN: f32 = 3.0 / 64.0;
    /// Of the ten rows that are reranked.
    pub const VALUE: f32 = 10.0 * 0.6 / 16.0;
    /// Hops, times the growth of distances with each doubling of rank: the less they differ, the longer the walk.
    pub const HOPS_TIMES_GROWTH: f32 = 3.2;
    /// Each further line of a code also costs memory and build time, so it must gain at least this share. Past
    /// [`LINES_BUILT_ON`] it costs no more build time.
    pub const LINE_SHARE: f32 = 0.03;
    pub const LINES_BUILT_ON: f32 = 8.0;
}

/// The codes of the fast layout.
#[derive(Debug)]
pub struct BlockCodes {
    /// Seven bits for each of a multiple of 64 components.
    pub quantizer: Quantizer,
    /// The leading components that have signs: a multiple of 64 too.
    pub sign_bits: usize,
    /// Shorter codes to build the graph on, if those are long.
    pub for_building: Option<Quantizer>,
    /// By what share a typical squared distance to a neighbour grows when its rank doubles.
    pub growth: f32,
    /// False if the points are so tiny that no `f32` scale spreads them over the codes' range.
    pub is_to_scale: bool,
}

#[derive(Clone, Copy, Debug)]
struct Choice {
    components: usize,
    /// Whether they are principal ones, and not a rotation of all.
    is_principal: bool,
    /// The standard error that the dropped components give a neighbour's squared distance, over what that distance
    /// grows by when its rank doubles.
    error: f32,
}

impl Choice {
    fn sign_bits(self) -> usize {
        self.components.min(ENOUGH_SIGNS).max((self.components / 2).next_multiple_of(LINE))
    }
}

impl Sample {
    /// The codes for blocks; `None` if those would not pay, unless the caller `insists`.
    pub fn block_codes(&self, insists: bool, seed: u64) -> Result<Option<BlockCodes>, OutOfMemory> {
        if self.gaps.is_empty() && !insists {
            return Ok(None);
        }
        let (choice, basis) = self.choose()?;
        let projection = if choice.is_principal {
            self.principal(&basis, choice.components, seed)?
        } else {
            Projection::Rotation(Rotation::random(choice.components, seed)?)
        };
        let (quantizer, grid) = self.seven_bit_codes(projection)?;
        if !insists && (choice.error > MOST_ERROR || self.crowded_share(Bits::Seven, &grid) > MOST_CROWDED) {
            return Ok(None);
        }
        let mut for_building = None;
        if choice.components > SUBSPACES[1] && !basis.is_empty() {
            let basis =
                if basis.len() < FOR_BUILDING * self.dim() { self.subspace(&basis, FOR_BUILDING)? } else { basis };
            for_building = Some(self.seven_bit_codes(self.principal(&basis, FOR_BUILDING, seed)?)?.0);
        }
        let is_to_scale = f64::from(quantizer.scale) > 0.5 * f64::from(grid.scale) * self.scale;
        let sign_bits = choice.sign_bits();
        Ok(Some(BlockCodes { quantizer, sign_bits, for_building, growth: self.growth, is_to_scale }))
    }

    /// The projection onto the first axes of `basis`, mixed so that all its components spread alike.
    fn principal(&self, basis: &[f32], components: usize, seed: u64) -> Result<Projection, OutOfMemory> {
        let mut rows = copied(&basis[..components * self.dim()])?;
        rotate(&mut rows, self.dim(), seed)?;
        Ok(Projection::Bytes(ByteMatrix::from_floats(&rows, self.dim())?))
    }

    fn seven_bit_codes(&self, projection: Projection) -> Result<(Quantizer, Grid), OutOfMemory> {
        let values = self.projected(&projection)?;
        let spreads = Spread::of_columns(&values, projection.components(self.dim()))?;
        let grid = Grid::new(Bits::Seven, &spreads, HEADROOM * Grid::widest(&spreads));
        Ok((self.quantizer(Bits::Seven, projection, &grid, &values)?, grid))
    }

    /// The leading `size` principal axes, in order, of which the first are `known`.
    fn subspace(&self, known: &[f32], size: usize) -> Result<Vec<f32>, OutOfMemory> {
        let (isa, dim, training) = (self.isa, self.dim(), self.training());
        let mut subspace = Subspace::new(isa, known, training, dim, size)?;
        if !training.is_empty() && known.len() < size * dim {
            let columns = Pieces::columns(isa, training, dim)?;
            (0..ITERATIONS).try_for_each(|_| subspace.improve(isa, &self.pieces, &columns, training.len() / dim))?;
        }
        Ok(subspace.basis)
    }

    /// The cheapest choice, and the principal axes that were fitted on the way.
    fn choose(&self) -> Result<(Choice, Vec<f32>), OutOfMemory> {
        let rotation = Choice { components: self.dim().next_multiple_of(LINE), is_principal: false, error: 0.0 };
        if rotation.components <= FEWEST || self.gaps.is_empty() && rotation.components <= MOST {
            return Ok((rotation, Vec::new()));
        }
        let (mut best, mut basis) = (rotation, Vec::new());
        for size in SUBSPACES.map(|size| size.min(rotation.components - LINE)) {
            basis = self.subspace(&basis, size)?;
            let choices = self.principal_choices(&basis)?;
            let all = choices.iter().copied().chain([rotation]);
            best = all.min_by(|a, b| self.cost(*a).total_cmp(&self.cost(*b))).unwrap_or(rotation);
            // At best, the error goes on falling as it did over the last line.
            let [.., before, last] = choices[..] else { break };
            let further = |lines: usize| Choice {
                components: size + lines * LINE,
                error: (0..lines).fold(last.error, |error, _| error * (last.error / before.error).min(1.0)),
                ..last
            };
            let room = SUBSPACES[1].min(rotation.components - LINE) - size;
            if !(1..=room / LINE).any(|lines| self.cost(further(lines)) < self.cost(best)) {
                break;
            }
        }
        Ok((best, basis))
    }

    /// Keeping each whole number of lines of the `basis`, from the fewest on.
    fn principal_choices(&self, basis: &[f32]) -> Result<Vec<Choice>, OutOfMemory> {
        let (isa, dim, size) = (self.isa, self.dim(), basis.len() / self.dim());
        if self.gaps.is_empty() {
            return Ok(vec![Choice { components: size, is_principal: true, error: 0.0 }]);
        }
        let (basis, probes) = (Shorts::from_floats(isa, basis, dim)?, self.probes());
        let others = self.nearest.as_flattened().iter().flat_map(|&at| &self.values[at * dim..][..dim]);
        let others = collect(others.copied())?;
        let kept_probes = Pieces::rows(isa, probes, dim)?.times(isa, &basis)?;
        let kept_others = Pieces::rows(isa, &others, dim)?.times(isa, &basis)?;
        let choice = |components: usize| {
            // A walk allows for the lengths of what two points drop. The angle between those it cannot know.
            let dropped = |a: [&[f32]; 2], b: [&[f32]; 2]| {
                dot(isa, a[0], b[0]) - dot(isa, &a[1][..components], &b[1][..components])
            };
            let cosine = |at: usize| {
                let probe = [&probes[at / 2 * dim..][..dim], &kept_probes[at / 2 * size..]];
                let other = [&others[at * dim..][..dim], &kept_others[at * size..]];
                let squares = dropped(probe, probe) * dropped(other, other);
                if squares > 0.0 { (dropped(probe, other) / squares.sqrt()).clamp(-1.0, 1.0) } else { 0.0 }
            };
            let cosines = Vec::from_iter((0..2 * self.gaps.len()).map(cosine));
            let mean = cosines.iter().sum::<f32>() / cosines.len() as f32;
            let variance =
                cosines.iter().map(|cosine| (cosine - mean) * (cosine - mean)).sum::<f32>() / cosines.len() as f32;
            let error = 2.0 * variance.sqrt() * self.dropped_share(&kept_probes, components).max(0.0);
            Choice { components, is_principal: true, error: error / self.growth }
        };
        Ok((FEWEST..=size).step_by(LINE).map(choice).collect())
    }

    fn cost(&self, choice @ Choice { components, is_principal, error }: Choice) -> f32 {
        let (dim, lines) = (self.dim() as f32, (components / LINE) as f32);
        let coding = if is_principal { cost::WEIGHT * components as f32 } else { cost::ROTATED_VALUE } * dim;
        let hops = cost::HOPS_TIMES_GROWTH / self.growth * (1.0 + error * (0.5 + 0.7 * error));
        let walk = hops * (cost::HOP + cost::COMPONENT * components as f32 + cost::SIGN * choice.sign_bits() as f32);
        let rerank = cost::VALUE * dim * (1.0 + 2.0 * error);
        if components > MOST {
            f32::INFINITY
        } else {
            (coding + walk + rerank) * (1.0 + cost::LINE_SHARE * lines.min(cost::LINES_BUILT_ON))
        }
    }

    /// The sample's components.
    fn projected(&self, projection: &Projection) -> Result<Vec<f32>, OutOfMemory> {
        let (isa, dim, components) = (self.isa, self.dim(), projection.components(self.dim()));
        let mut values = zeros(self.values.len() / dim * components)?;
        let rows = values.par_chunks_mut(components).zip(self.values.par_chunks(dim)).with_min_len(64);
        rows.for_each_init(<(Vec<f32>, [ByteVector; 1])>::default, |(padded, vector), (out, row)| {
            padded.clear();
            padded.extend_from_slice(row);
            padded.resize(dim.next_multiple_of(LINE), 0.0);
            if let Projection::Bytes(matrix) = projection {
                vector[0].round(isa, padded);
                matrix.add_products(isa, vector, out);
            } else if let Projection::Rotation(rotation) = projection {
                out.copy_from_slice(padded);
                rotation.apply(isa, out, padded);
            }
        });
        Ok(values)
    }
}
