//! Codes the vertices of a built graph, with the codec that the `training` module chose.
//!
//! `rnnd-build` and `Graph::from_csr` train a [`Coder`], make the edges, and then call [`Coder::finish`]. A *code* is a
//! compressed row, or vector, from which a search estimates distances. A *codec* makes codes with its *quantizer*,
//! which projects a row, clips it, and rounds it to a grid. The lean layout keeps the codes in one array. The fast
//! layout keeps each code in a *block* with the vertex's edges, and with two corrections:
//!
//! - The *bias* is added to the squared distance between the vertex's code and the query's.
//! - The *floor level* is a byte that tells, on a log scale, the code's *loss*: the squared length that projection
//!   removed from the row, plus four times the squared length that clipping removed. For products it tells the standard
//!   error that the loss causes instead.
//!
//! "Products" below means [`Reduction::Product`], which is inner product on rows of many different lengths. A vector's
//! *length* is its Euclidean norm.

use std::sync::Arc;

use rnnd_codes::codes::{Codes, Quantizer};
use rnnd_codes::{OwnedMatrix, Points, Space};
use rnnd_distance::Metric;
use rnnd_distance::internal::sums::floats::squared_l2;
use rnnd_support::{Buffer, OutOfMemory, Spill};

use super::column_scales;
use super::{Codec, Coding, Form, RESIDUAL_WEIGHT, Reduction};
use crate::blocks::BlockEncoder;
use crate::cells::Cells;
use crate::layer::Layers;
use crate::sketches::Sketches;

/// For products in the fast layout, a query is scaled until the root mean square of its components is this many steps
/// of a code's grid. The grid reaches about 64 steps to each side, so hardly any component is clipped.
pub(crate) const PRODUCT_SPREAD: f64 = 13.0;
/// The floor level that marks a row which is several times as long as its clipped code, so that its true product may
/// exceed any estimate. It applies only to products in the fast layout, where a floor level stands for the standard
/// error that the code's loss causes, and not for the loss itself.
pub(crate) const TOO_LONG: u8 = u8::MAX;

/// A trained codec together with the rows that it is for. It codes the vertices once the graph's edges are built.
pub struct Coder<'a> {
    pub(super) space: Space<'a>,
    pub(super) spill: Spill<'a>,
    pub codec: Arc<Codec>,
    /// The quantizer for the shorter codes that the graph is built on, or `None` if the codec's own codes serve.
    pub(super) for_building: Option<Quantizer>,
    /// For products, a copy of the rows after the codec's `Transform`, which may centre and stretch them. It is `None`
    /// if the transform changes nothing.
    pub(super) transformed: Option<OwnedMatrix>,
    /// For products, `1/|x|` for each transformed row `x`, or 0 for a zero row. It is empty otherwise.
    pub(super) unit_scales: Buffer<f64>,
}

impl Coder<'_> {
    /// Returns whether the layout is the fast one. If so, each layer's room for edges per vertex must be one of
    /// [`WIDTHS`](crate::blocks::WIDTHS).
    pub fn is_fast(&self) -> bool {
        self.codec.shape.is_some()
    }

    /// Takes the quantizer to build the graph with. Returns `None` if the codec's own quantizer serves.
    pub fn take_build_quantizer(&mut self) -> Option<Quantizer> {
        self.for_building.take()
    }

    /// Returns the vectors that are coded: the rows, normalised under cosine, and transformed for products. For
    /// products they are not yet divided by their lengths or squared lengths.
    pub fn points(&self) -> Points<'_> {
        Points {
            rows: self.transformed.as_ref().map_or(self.space.rows, |copy| copy.view().into()),
            ..self.space.points()
        }
    }

    /// For products, returns the factor `1/|x|²` for each vector `x` of [`Self::points`], since the graph is built on
    /// `x/|x|²`. The result is empty otherwise.
    pub fn inverting_scales(&self) -> Result<Buffer<f64>, OutOfMemory> {
        let scale = |unit: f64| if unit == 0.0 { 0.0 } else { Metric::InnerProduct.scale(1.0 / (unit * unit)) };
        Buffer::from_fn(self.unit_scales.len(), |row| scale(self.unit_scales[row]))
    }

    /// Codes the vertices, and in the fast layout replaces the records of `layers` by blocks.
    ///
    /// - `rows` holds each vertex's row.
    /// - `regions` holds the first vertex of each *cell*, a range of vertices that lie near each other. It may be
    ///   empty.
    /// - `codes` saves the work of coding, if the caller already has the vertices' codes from this codec's quantizer.
    /// - `stop` cancels the work. Once it has returned true, the result is meaningless.
    pub fn finish(
        self,
        layers: &mut Layers,
        rows: &[u32],
        regions: &[u32],
        codes: Option<Codes>,
        stop: &(dyn Fn() -> bool + Sync),
    ) -> Result<Coding, OutOfMemory> {
        let (Codec { quantizer, reduction, shape, .. }, mut points) = (&*self.codec, self.points());
        let mut unit_scales = Buffer::default();
        if reduction.is_product() && shape.is_none() {
            let directions = Points { scales: Some(&self.unit_scales), ..points };
            unit_scales = column_scales::unit_scales(directions, quantizer.column_scales())?;
            points.scales = Some(&unit_scales);
        }
        let codes = codes.map_or_else(|| Codes::encode(quantizer, points, rows, stop), Ok)?;
        // Cells and sketches (hashes of the codes) both serve to find rows that lie near the query. Those need not have
        // the largest products with it, so a graph for products has neither.
        let (cells, sketches) = if reduction.is_product() {
            (Cells::whole(rows.len())?, Sketches::default())
        } else {
            let cells = || Cells::new(regions, points, rows, quantizer);
            let (cells, sketches) = rayon::join(cells, || Sketches::new(quantizer, &codes));
            (cells?, sketches?)
        };
        let Some(shape) = *shape else {
            let form = Form::Lean { codes, terms: self.lean_terms(rows, &unit_scales)? };
            return Ok(Coding { codec: self.codec, form, cells, sketches });
        };
        let BlockTerms { biases, floor_levels, largest_square } = self.block_terms(rows, &codes)?;
        let encoder = BlockEncoder {
            isa: self.space.isa,
            shape,
            codes: &codes,
            biases: &biases,
            floor_levels: &floor_levels,
            is_product: reduction.is_product(),
            spill: self.spill,
            stop,
        };
        layers.bottom = encoder.encode(&layers.bottom, |vertex| vertex)?;
        for landmarks in &mut layers.upper {
            landmarks.layer = encoder.encode(&landmarks.layer, |at| landmarks.vertices[at as usize])?;
        }
        let (form, cells) =
            (Form::Fast { shape: shape.of(&layers.bottom), largest_square }, cells.with_groups(encoder)?);
        Ok(Coding { codec: self.codec, form, cells, sketches })
    }

    /// Returns the part of a row's bias that comes from the metric, in the units of squared distances between codes. It
    /// is 0 except under inner product on rows of about one length.
    fn bias(&self, row: u32) -> f32 {
        self.codec.quantizer.units(self.codec.reduction.bias(self.space, row))
    }

    /// Returns the `terms` of [`Form::Lean`]. They are each vertex's length for products, each vertex's bias under
    /// inner product on rows of about one length, and otherwise empty.
    fn lean_terms(&self, rows: &[u32], unit_scales: &[f64]) -> Result<Buffer<f32>, OutOfMemory> {
        let length = |row: u32| match unit_scales[row as usize] {
            0.0 => 0.0,
            unit => (1.0 / unit) as f32,
        };
        match self.codec.reduction {
            Reduction::Euclidean => Ok(Buffer::default()),
            Reduction::Sphere { .. } => Buffer::from_fn(rows.len(), |vertex| self.bias(rows[vertex])),
            Reduction::Product(_) => Buffer::from_fn(rows.len(), |vertex| length(rows[vertex])),
        }
    }

    fn block_terms(&self, rows: &[u32], codes: &Codes) -> Result<BlockTerms, OutOfMemory> {
        if self.codec.reduction.is_product() {
            return self.product_terms(codes);
        }
        let lost = |vertex: usize| self.codec.quantizer.lost(codes.floor_level(vertex as u32));
        Ok(BlockTerms {
            biases: Buffer::from_fn(rows.len(), |vertex| RESIDUAL_WEIGHT * lost(vertex) + self.bias(rows[vertex]))?,
            floor_levels: Buffer::copied(codes.parts().1)?,
            largest_square: 0.0,
        })
    }

    /// Returns the biases and the floor levels of the fast layout for products.
    fn product_terms(&self, codes: &Codes) -> Result<BlockTerms, OutOfMemory> {
        /// A code says too little about its row's products if its loss is more than this share of its squared length.
        /// It then gets the level `TOO_LONG − 1`, which stands for a huge standard error.
        const MOST_LOST: f32 = 0.5;
        /// A code also says too little if the mean square of its components is under this.
        const LEAST_SQUARE: f32 = 8.0;
        /// If a code's loss is this many times its squared length, the row is several times as long as the code.
        const CLIPPED: f32 = 16.0;
        let quantizer = &self.codec.quantizer;
        let origin = quantizer.parts().2;
        let mut squares = Buffer::from_fn(codes.len(), |vertex| {
            let parts = codes.code(vertex as u32).as_chunks::<64>().0.iter().zip(origin.chunks_exact(64));
            parts.map(|(code, origin)| squared_l2(self.space.isa, &code.map(f32::from), origin)).sum::<f32>()
        })?;
        let floor_levels = Buffer::from_fn(codes.len(), |vertex| {
            let (lost, square) = (quantizer.lost(codes.floor_level(vertex as u32)), squares[vertex]);
            if lost > CLIPPED * square {
                TOO_LONG
            } else if lost > MOST_LOST * square || square < LEAST_SQUARE * origin.len() as f32 {
                TOO_LONG - 1
            } else {
                // The lost part points in a random direction, so its product with the query has the standard error
                // `PRODUCT_SPREAD × √lost`. A squared distance contains twice that product.
                quantizer.floor_level(2.0 * PRODUCT_SPREAD as f32 * lost.sqrt())
            }
        })?;
        let largest_square = squares.iter().copied().fold(0.0, f32::max);
        squares.as_mut()?.iter_mut().for_each(|square| *square = largest_square - *square);
        Ok(BlockTerms { biases: squares, floor_levels, largest_square })
    }
}

/// The biases and the floor levels that go into the blocks, indexed by vertex.
struct BlockTerms {
    biases: Buffer<f32>,
    floor_levels: Buffer<u8>,
    /// The `largest_square` of [`Form::Fast`].
    largest_square: f32,
}
