//! Clusters of nearby vertices, for filtered searches.
//!
//! A *cell* is a range of consecutively numbered vertices that lie near each other, like a list of an IVF index. Where
//! a filter allows too few *rows*, or vectors, for a graph search to find them, the search may scan cells instead,
//! starting with the cell whose centre is nearest to the query. `Coder::finish` makes the cells.
//!
//! A *code* is a compressed row. A graph's memory layout is either *lean* or *fast*. The fast layout also encodes each
//! vertex as if an edge led to it from its cell's centre, in the form that the `blocks` module describes. The edge's
//! *signs* are a bit for each of the first `sign_bits` components of `vertex − centre`. Its *term* packs the slope and
//! the threshold that turn those signs into a distance estimate.

use std::ops::Range;

use bytemuck::cast_slice_mut;
use rayon::prelude::*;
use rnnd_codes::Points;
use rnnd_codes::codes::{BitCounts, Codes, Quantizer};
use rnnd_codes::kernels::edges::{GROUP, GroupEncoder, MIDDLE, group_bytes};
use rnnd_distance::internal::{Kind, Simd};
use rnnd_distance::{Matrix, dispatch};
use rnnd_support::{Buffer, OutOfMemory, collect};

use crate::blocks::{BlockEncoder, Lanes, Shape};

/// A cell's centre is the mean of at most this many of its rows, evenly spaced. For rows of packed bits, the centre has
/// the bits that those rows set most often.
const SAMPLE: usize = 64;

/// The cells of one graph.
#[derive(Debug, Default)]
pub struct Cells {
    /// Each cell's first vertex, followed by the total number of vertices.
    pub starts: Buffer<u32>,
    /// The code of each cell's centre, or `None` if there is only one cell, which holds all vertices.
    pub centers: Option<Codes>,
    /// In the fast layout, a record for each *group* of up to [`GROUP`] consecutive vertices of a cell: the signs, and
    /// then the terms, of the edges from the centre to those vertices. The buffer is empty in the lean layout, and if
    /// there are no centres.
    pub groups: Buffer<u32>,
}

impl Cells {
    /// Makes a single cell that holds all `vertices`.
    pub fn whole(vertices: usize) -> Result<Self, OutOfMemory> {
        Ok(Self { starts: Buffer::copied(&[0, vertices as u32])?, ..Self::default() })
    }

    /// Makes the cells and codes their centres. `regions` holds each cell's first vertex, `rows` holds each vertex's
    /// row number, and `points` reads those rows. With fewer than two regions, the result is a single cell without a
    /// centre.
    pub(crate) fn new(
        regions: &[u32],
        points: Points<'_>,
        rows: &[u32],
        quantizer: &Quantizer,
    ) -> Result<Self, OutOfMemory> {
        if regions.len() < 2 {
            return Self::whole(rows.len());
        }
        let starts = collect(regions.iter().copied().chain([rows.len() as u32]))?;
        let mut means = Buffer::<f32>::zeroed((starts.len() - 1) * points.dim())?;
        means.as_mut()?.par_chunks_mut(points.dim()).enumerate().for_each_init(Vec::new, |scratch, (cell, mean)| {
            let members = &rows[starts[cell] as usize..starts[cell + 1] as usize];
            let count = members.len().min(SAMPLE);
            let sample = Vec::from_iter((0..count).map(|at| members[at * members.len() / count]));
            if quantizer.is_exact() {
                let mut counts = BitCounts::new(points.dim());
                points.for_each(&sample, scratch, |_, values| counts.add(values));
                return counts.write_center(mean);
            }
            points.for_each_in_order(&sample, scratch, |_, values| {
                mean.iter_mut().zip(values).for_each(|(mean, value)| *mean += value * (1.0 / count as f32));
            });
        });
        let means = Matrix::from_checked_parts(means.bytes(), Kind::F32, points.dim(), starts.len() - 1);
        let (means, all) = (Points::of(points.isa, means), collect(0..starts.len() as u32 - 1)?);
        let centers = Codes::encode(quantizer, means, &all, &|| false)?;
        Ok(Self { starts: Buffer::sharing(starts), centers: Some(centers), groups: Buffer::default() })
    }

    /// Encodes the edges from each centre to its cell's vertices, which the fast layout keeps in `groups`.
    pub(crate) fn with_groups(self, encoder: BlockEncoder<'_>) -> Result<Self, OutOfMemory> {
        let Some(centers) = &self.centers else { return Ok(self) };
        let stride = group_words(encoder.shape);
        let mut groups = encoder.spill.zeroed(self.first_group(self.len() as u32) * stride)?;
        let (mut rest, cells) = (groups.as_mut()?, 0..self.len() as u32);
        let share = |cell: u32| rest.split_off_mut(..(self.first_group(cell + 1) - self.first_group(cell)) * stride);
        let shares = collect(cells.map(share).map(Option::unwrap_or_default))?;
        shares.into_par_iter().zip(0..self.len() as u32).for_each(|(words, cell)| {
            let cell = CellEncoder { encoder, center: centers.code(cell), vertices: self.vertices(cell), words };
            dispatch!(encoder.isa, |simd| cell.encode(simd));
        });
        Ok(Self { groups, ..self })
    }

    /// Returns whether stored cells are consistent: they cover this many `vertices` in order, each has a centre unless
    /// there is only one, and `groups` has the right size for the number of sign bits in `shape`. `shape` is `None` in
    /// the lean layout.
    pub fn are_sound(&self, vertices: usize, shape: Option<Shape>) -> bool {
        let is_whole = self.starts.len() > 1 && self.starts[0] == 0 && self.starts[self.len()] as usize == vertices;
        let words = |shape| self.first_group(self.len() as u32) as u64 * group_words(shape) as u64;
        is_whole
            && self.starts.is_sorted()
            && self.centers.as_ref().map_or(1, Codes::len) == self.len()
            && self.groups.len() as u64 == shape.filter(|_| self.centers.is_some()).map_or(0, words)
    }

    #[inline(always)]
    pub(crate) fn len(&self) -> usize {
        self.starts.len() - 1
    }

    #[inline(always)]
    pub(crate) fn vertices(&self, cell: u32) -> Range<u32> {
        self.starts[cell as usize]..self.starts[cell as usize + 1]
    }

    /// Returns the index of the cell's first record in `groups`, which is `first vertex / GROUP + cell`. Adding `cell`
    /// reserves one extra record for each earlier cell, since a cell's last group may be only partly filled.
    #[inline(always)]
    fn first_group(&self, cell: u32) -> usize {
        self.starts[cell as usize] as usize / GROUP + cell as usize
    }

    /// Returns the first vertex, the signs and the terms of each of a cell's groups.
    #[inline(always)]
    pub(crate) fn groups(&self, cell: u32, shape: Shape) -> impl Iterator<Item = (u32, &[u8], &[u32; GROUP])> {
        let records = self.groups[self.first_group(cell) * group_words(shape)..].chunks_exact(group_words(shape));
        self.vertices(cell).step_by(GROUP).zip(records).filter_map(|(first, record)| {
            record.split_last_chunk().map(|(signs, terms)| (first, bytemuck::cast_slice(signs), terms))
        })
    }

    pub(crate) fn bytes(&self) -> usize {
        let centers = self.centers.as_ref().map_or(0, |centers| centers.parts().0.len() + centers.len());
        self.starts.bytes().len() + centers + self.groups.bytes().len()
    }
}

#[inline(always)]
fn group_words(shape: Shape) -> usize {
    group_bytes(shape.sign_bits) / size_of::<u32>() + GROUP
}

struct CellEncoder<'a> {
    encoder: BlockEncoder<'a>,
    center: &'a [u8],
    vertices: Range<u32>,
    words: &'a mut [u32],
}

impl CellEncoder<'_> {
    #[inline(always)]
    fn encode<S: Simd>(self, simd: S) {
        let Self { encoder: BlockEncoder { shape, codes, biases, .. }, center, vertices, words } = self;
        let center_sum = center[..shape.sign_bits].iter().map(|&value| i32::from(value) - i32::from(MIDDLE)).sum();
        let mut group = GroupEncoder::new(shape.sign_bits);
        for (first, record) in vertices.clone().step_by(GROUP).zip(words.chunks_exact_mut(group_words(shape))) {
            let (signs, terms) = record.split_at_mut(record.len() - GROUP);
            let mut pending = Lanes::<GROUP>::default();
            for (lane, vertex) in (first..vertices.end).take(GROUP).enumerate() {
                let sums = group.encode(simd, center, codes.code(vertex), lane);
                pending.set(lane, sums, biases[vertex as usize]);
            }
            group.finish(simd, cast_slice_mut(signs));
            pending.write_terms(center_sum, 0.0, (first..vertices.end).len(), terms);
        }
    }
}
