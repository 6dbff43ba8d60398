//! Chooses the quantizer for the *fast layout*, the form of graph that spends memory on search speed. The quantizer
//! applies either a rotation that keeps every component, or a projection onto the leading principal components.
//!
//! In that layout, each vertex has a *block* of memory. The block holds the vertex's *code*: its vector, or *point*,
//! quantized to seven bits a component. For each edge it also holds the *signs* of the leading components of the edge's
//! direction, one bit each, from which a query's distance to the edge's target is estimated. A *hop* of a search reads
//! one block. At the end, the search *reranks* its best candidates on the original vectors, or *rows*.
//!
//! Fewer components make a hop cheaper. But a projection costs a matrix product for each query, and its errors cost
//! more hops and more reranking. Those errors are measured on the [`Sample`], and the choice with the least estimated
//! search cost wins. A *small set*, of fewer than 4,096 points, has too few for those measurements.

use rayon::prelude::*;
use rnnd_support::{LINE, OutOfMemory, collect, copied, zeros};

use super::grid::{ColumnRange, Grid};
use super::subspace::{ChunkedRows, Subspace, rotate};
use super::{Bits, Projection, Quantizer, Sample};
use crate::kernels::byte_matrix::{ByteMatrix, ByteVector};
use crate::kernels::rotation::Rotation;
use crate::kernels::shorts::Shorts;
use rnnd_distance::internal::sums::floats::dot;

/// A projection keeps at least this many components, which fill two cache lines. Points that have no more columns than
/// this are always rotated.
const FEWEST_COMPONENTS: usize = 2 * LINE;
/// This many sign bits estimate an edge well enough. A longer code has signs for this many of its components or for
/// half of them, whichever is more.
const ENOUGH_SIGNS: usize = 768;
/// The most components in a code. With more, the `threshold` that each edge stores for its distance estimate could
/// overflow its 16 bits.
const MOST_COMPONENTS: usize = 4096;
/// The numbers of principal axes to fit. The larger subspace is fitted only if it could give a cheaper search.
const SUBSPACES: [usize; 2] = [256, 512];
/// The steps of subspace iteration. The second step sorts the axes roughly by variance, so that the last ones can be
/// cut off.
const ITERATIONS: usize = 2;
/// A build takes time in proportion to the components. So if a rotation keeps more than `SUBSPACES[1]` of them, the
/// graph is built on separate codes of this many principal components, unless the set is small.
const FOR_BUILDING: usize = 448;
/// The grid of code values covers this many times the widest range of a sampled component. Rotated components all have
/// about the same range, so the extra tenth is needed for rows that lie outside the sample's range.
const HEADROOM: f32 = 1.1;
/// The fast layout is not worthwhile if the [`Choice::error`] of its codes exceeds this.
const MOST_ERROR: f32 = 2.0;
/// The fast layout is not worthwhile if more than this share of points have a squared distance to their tenth neighbour
/// that is below the codes' rounding noise, since a search must then measure those neighbours on the original rows.
const MOST_CROWDED: f32 = 0.5;

/// The terms of a query's cost. The unit is the time that one cache line of a block takes. The figures were fitted to
/// image features and text embeddings.
mod cost {
    /// The cost of each weight of the matrix, when a query is projected.
    pub const WEIGHT: f32 = 1.0 / 450.0;
    /// The cost of each of a query's values, when the query is rotated.
    pub const ROTATED_VALUE: f32 = 0.1;
    /// The fixed cost of a hop.
    pub const HOP: f32 = 15.0;
    /// A hop's cost for each component, which takes one byte of the block.
    pub const COMPONENT: f32 = 1.0 / 64.0;
    /// A hop's cost for each component that has signs, which takes one bit in each of about 24 edges.
    pub const SIGN: f32 = 3.0 / 64.0;
    /// The cost of reranking ten rows, for each of their columns.
    pub const VALUE: f32 = 10.0 * 0.6 / 16.0;
    /// A search takes about `HOPS_TIMES_GROWTH / growth` hops, where `growth` is the share by which the squared
    /// distance to a neighbour grows when the neighbour's rank doubles. The less the distances to a query's neighbours
    /// differ, the longer the search.
    pub const HOPS_TIMES_GROWTH: f32 = 3.2;
    /// Each further cache line of a code also costs memory and build time, so it must speed a search up by at least
    /// this share.
    pub const LINE_SHARE: f32 = 0.03;
    /// Lines beyond this many cost no more build time, because the graph is then built on shorter codes. So
    /// [`LINE_SHARE`] is not charged for them.
    pub const LINES_BUILT_ON: f32 = 8.0;
}

/// The quantizer and the related settings that were chosen for the fast layout.
#[derive(Debug)]
pub struct BlockCodes {
    /// The quantizer, whose codes have seven bits for each of a multiple of 64 components.
    pub quantizer: Quantizer,
    /// The number of leading components for which an edge stores a sign. It is also a multiple of 64.
    pub sign_bits: usize,
    /// A quantizer with shorter codes to build the graph on, if the codes of `quantizer` are long.
    pub for_building: Option<Quantizer>,
    /// The share by which the squared distance to a neighbour typically grows when the neighbour's rank doubles.
    pub growth: f32,
    /// Whether the points could be scaled to fill the codes' range. It is false if they are so tiny that the scale for
    /// that would be more than twice the quantizer's limit of 10³⁰.
    pub fills_range: bool,
}

/// A candidate for the codes.
#[derive(Clone, Copy, Debug)]
struct Choice {
    components: usize,
    /// Whether the codes keep the leading principal components. If not, they keep a rotation of all columns.
    is_principal: bool,
    /// The standard error that dropping components gives a neighbour's squared distance, divided by the amount by which
    /// that distance grows when the neighbour's rank doubles.
    error: f32,
}

impl Choice {
    fn sign_bits(self) -> usize {
        self.components.min(ENOUGH_SIGNS).max((self.components / 2).next_multiple_of(LINE))
    }
}

impl Sample {
    /// Chooses the codes for the fast layout. Unless the caller `insists`, it returns `None` if that layout is not
    /// worthwhile, because the set is small or the codes would be too inexact.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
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
        let fills_range = f64::from(quantizer.scale) > 0.5 * f64::from(grid.scale) * self.scale;
        let sign_bits = choice.sign_bits();
        Ok(Some(BlockCodes { quantizer, sign_bits, for_building, growth: self.growth, fills_range }))
    }

    /// Makes the projection onto the first `components` axes of `basis`. The axes are mixed by a random rotation, so
    /// that all components have about the same variance.
    fn principal(&self, basis: &[f32], components: usize, seed: u64) -> Result<Projection, OutOfMemory> {
        let mut rows = copied(&basis[..components * self.dim()])?;
        rotate(&mut rows, self.dim(), seed)?;
        Ok(Projection::Bytes(ByteMatrix::from_floats(&rows, self.dim())?))
    }

    fn seven_bit_codes(&self, projection: Projection) -> Result<(Quantizer, Grid), OutOfMemory> {
        let values = self.projected(&projection)?;
        let ranges = ColumnRange::of_columns(&values, projection.components(self.dim()))?;
        let grid = Grid::new(Bits::Seven, &ranges, HEADROOM * Grid::widest(&ranges));
        Ok((self.quantizer(Bits::Seven, projection, &grid, &values)?, grid))
    }

    /// Returns the leading `size` principal axes, in order. The first of them are the `known` axes, which are not
    /// fitted again.
    fn subspace(&self, known: &[f32], size: usize) -> Result<Vec<f32>, OutOfMemory> {
        let (isa, dim, training) = (self.isa, self.dim(), self.training());
        let mut subspace = Subspace::new(isa, known, training, dim, size)?;
        if !training.is_empty() && known.len() < size * dim {
            let columns = ChunkedRows::columns(isa, training, dim)?;
            (0..ITERATIONS)
                .try_for_each(|_| subspace.improve(isa, &self.fixed_point, &columns, training.len() / dim))?;
        }
        Ok(subspace.basis)
    }

    /// Returns the cheapest choice, and the principal axes that were fitted to find it, if any.
    fn choose(&self) -> Result<(Choice, Vec<f32>), OutOfMemory> {
        let rotation = Choice { components: self.dim().next_multiple_of(LINE), is_principal: false, error: 0.0 };
        if rotation.components <= FEWEST_COMPONENTS || self.gaps.is_empty() && rotation.components <= MOST_COMPONENTS {
            return Ok((rotation, Vec::new()));
        }
        let (mut best, mut basis) = (rotation, Vec::new());
        for size in SUBSPACES.map(|size| size.min(rotation.components - LINE)) {
            basis = self.subspace(&basis, size)?;
            let choices = self.principal_choices(&basis)?;
            let all = choices.iter().copied().chain([rotation]);
            best = all.min_by(|a, b| self.cost(*a).total_cmp(&self.cost(*b))).unwrap_or(rotation);
            // The larger subspace is fitted only if it could win on an optimistic guess: that each further 64
            // components shrink the error by the same factor as the last 64 did.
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

    /// Returns a choice for each multiple of 64 leading axes of `basis`, from [`FEWEST_COMPONENTS`] up, with its
    /// measured error. A small set has no neighbour distances to measure by, and gets one choice that keeps all axes.
    fn principal_choices(&self, basis: &[f32]) -> Result<Vec<Choice>, OutOfMemory> {
        let (isa, dim, size) = (self.isa, self.dim(), basis.len() / self.dim());
        if self.gaps.is_empty() {
            return Ok(vec![Choice { components: size, is_principal: true, error: 0.0 }]);
        }
        let (basis, held_out) = (Shorts::from_floats(isa, basis, dim)?, self.held_out());
        let others = self.nearest.as_flattened().iter().flat_map(|&at| &self.values[at * dim..][..dim]);
        let others = collect(others.copied())?;
        let kept_held_out = ChunkedRows::rows(isa, held_out, dim)?.times(isa, &basis)?;
        let kept_others = ChunkedRows::rows(isa, &others, dim)?.times(isa, &basis)?;
        let choice = |components: usize| {
            // Dropping the parts `a` and `b` of two points removes `|a|² + |b|² − 2 |a| |b| cos` from their squared
            // distance. A search corrects for the lengths but cannot know the angle, so the error comes from the
            // variance of the cosine. `dropped` gives `a · b`, from each point as `[whole, projected]`.
            let dropped = |a: [&[f32]; 2], b: [&[f32]; 2]| {
                dot(isa, a[0], b[0]) - dot(isa, &a[1][..components], &b[1][..components])
            };
            let cosine = |at: usize| {
                let point = [&held_out[at / 2 * dim..][..dim], &kept_held_out[at / 2 * size..]];
                let other = [&others[at * dim..][..dim], &kept_others[at * size..]];
                let squares = dropped(point, point) * dropped(other, other);
                if squares > 0.0 { (dropped(point, other) / squares.sqrt()).clamp(-1.0, 1.0) } else { 0.0 }
            };
            let cosines = Vec::from_iter((0..2 * self.gaps.len()).map(cosine));
            let mean = cosines.iter().sum::<f32>() / cosines.len() as f32;
            let variance =
                cosines.iter().map(|cosine| (cosine - mean) * (cosine - mean)).sum::<f32>() / cosines.len() as f32;
            let error = 2.0 * variance.sqrt() * self.dropped_share(&kept_held_out, components).max(0.0);
            Choice { components, is_principal: true, error: error / self.growth }
        };
        Ok((FEWEST_COMPONENTS..=size).step_by(LINE).map(choice).collect())
    }

    /// Estimates a query's cost with the codes of this `choice`, from the terms in the module `cost`.
    fn cost(&self, choice @ Choice { components, is_principal, error }: Choice) -> f32 {
        let (dim, lines) = (self.dim() as f32, (components / LINE) as f32);
        let coding = if is_principal { cost::WEIGHT * components as f32 } else { cost::ROTATED_VALUE } * dim;
        let hops = cost::HOPS_TIMES_GROWTH / self.growth * (1.0 + error * (0.5 + 0.7 * error));
        let walk = hops * (cost::HOP + cost::COMPONENT * components as f32 + cost::SIGN * choice.sign_bits() as f32);
        let rerank = cost::VALUE * dim * (1.0 + 2.0 * error);
        if components > MOST_COMPONENTS {
            f32::INFINITY
        } else {
            (coding + walk + rerank) * (1.0 + cost::LINE_SHARE * lines.min(cost::LINES_BUILT_ON))
        }
    }

    /// Returns the sampled points after `projection`, back to back.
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
