//! Choosing a layout and its codes for some rows, and coding a graph's vertices.

use std::sync::Arc;

use rnnd_codes::codes::{BlockCodes, Codes, Fit, Quantizer, Sample};
use rnnd_codes::{OwnedMatrix, Points, Space};
use rnnd_distance::internal::sums::floats::squared_l2;
use rnnd_distance::{ErrorKind, Metric, Result};
use rnnd_support::{Buffer, LINE, OutOfMemory, Spill, collect};

use super::column_scales;
use super::{Codec, Coding, Form, Layout, RESIDUAL_WEIGHT, Reduction, SharedCodec, Transform};
use crate::blocks::{BlockEncoder, Shape, WIDTHS};
use crate::cells::Cells;
use crate::layer::Layers;
use crate::sketches::Sketches;

/// The most that [`Layout::Auto`] spends on blocks, beyond what the lean layout would take.
const MOST_ADDED: u64 = 4 << 30;
/// For products in the fast layout, a query is scaled until its components are typically this many code units: as
/// large as leaves them unclipped.
pub(crate) const PRODUCT_SPREAD: f64 = 13.0;
/// For products in the fast layout, a block's floor level stands for the standard error that its code's loss causes.
/// This is the level of a row that is far too long for its code, and may beat any estimate.
pub(crate) const TOO_LONG: u8 = u8::MAX;

/// What a [`Coder`] is to choose from.
#[derive(Clone, Copy, Debug, Default)]
pub struct Training<'a> {
    pub layout: Layout,
    /// Sample queries. They have been [prepared](Metric::prepare), and under inner product have unit length.
    pub queries: &'a [f32],
    pub seed: u64,
    /// The codec of the graphs that this one will be searched with. It is taken over if it suits the rows, so that a
    /// query is coded once for all of them.
    pub shared: Option<&'a SharedCodec>,
    /// The bytes a vertex that blocks should stay within, if that costs little.
    pub byte_aim: Option<usize>,
}

/// What the memory of a build depends on.
#[derive(Clone, Copy, Debug)]
pub struct CodeSizes {
    /// Bytes in a code, and in one of those that the graph is built on if those are others.
    pub code: usize,
    pub for_building: Option<usize>,
    /// That of the widest blocks; `None` in the lean layout.
    pub shape: Option<Shape>,
    pub is_product: bool,
}

impl CodeSizes {
    pub fn new(codec: &Codec, for_building: Option<&Quantizer>) -> Self {
        let (code, for_building) = (codec.quantizer.stride(), for_building.map(Quantizer::stride));
        Self { code, for_building, shape: codec.shape, is_product: codec.reduction.is_product() }
    }
}

/// A codec, waiting for the edges.
pub struct Coder<'a> {
    space: Space<'a>,
    spill: Spill<'a>,
    pub codec: Arc<Codec>,
    /// What codes the points that the graph is built on, if not the codec.
    for_building: Option<Quantizer>,
    /// For [`Reduction::Product`]: the rows in the transform's coordinates if those differ, and one over their lengths.
    moved: Option<OwnedMatrix>,
    unit_scales: Buffer<f64>,
}

impl<'a> Coder<'a> {
    /// Chooses for the listed rows of `space`.
    pub fn train(space: Space<'a>, rows: &[u32], training: Training<'_>, spill: Spill<'a>) -> Result<Self> {
        let trained = match training.shared {
            Some(SharedCodec(codec)) if codec.suits(space, rows)? => Some((Arc::clone(codec), None)),
            _ => Self::train_for_distances(space, rows, 1, training)?,
        };
        let Some((codec, for_building)) = trained else {
            return Self::train_for_products(space, rows, training, spill);
        };
        Ok(Self { space, spill, codec, for_building, moved: None, unit_scales: Buffer::default() })
    }

    /// A codec for this many `graphs` that share out `rows`; `None` if those need [`Reduction::Product`].
    pub fn shared_codec(
        space: Space<'_>,
        rows: &[u32],
        graphs: usize,
        training: Training<'_>,
    ) -> Result<Option<SharedCodec>> {
        Ok(Self::train_for_distances(space, rows, graphs, training)?.map(|(codec, _)| SharedCodec(codec)))
    }

    /// What [`Self::train`] would choose. For [`Reduction::Product`], which takes a copy of the rows to tell, the most.
    pub fn expected_sizes(space: Space<'_>, rows: &[u32], training: Training<'_>) -> Result<CodeSizes> {
        let trained = match training.shared {
            Some(SharedCodec(codec)) if codec.suits(space, rows)? => Some((Arc::clone(codec), None)),
            _ => Self::train_for_distances(space, rows, 1, training)?,
        };
        Ok(trained.map_or_else(
            || {
                let components = space.rows.dim().next_multiple_of(LINE);
                let shape = Shape { components, sign_bits: components, groups: WIDTHS.len() };
                let shape = Some(shape).filter(|_| training.layout == Layout::Fast);
                CodeSizes { code: components, for_building: Some(components), shape, is_product: true }
            },
            |(codec, for_building)| CodeSizes::new(&codec, for_building.as_ref()),
        ))
    }

    fn train_for_distances(
        space: Space<'_>,
        rows: &[u32],
        graphs: usize,
        Training { layout, queries, seed, byte_aim, .. }: Training<'_>,
    ) -> Result<Option<(Arc<Codec>, Option<Quantizer>)>> {
        if space.metric.is_for_bits() {
            if layout == Layout::Fast {
                let reason = "rows of bits have only the lean layout, in which each row is already its own code";
                return Err(ErrorKind::Mismatch.invalid(reason));
            }
            let codec = Codec::lean(space.metric, space.lean_quantizer(rows, seed)?, Reduction::Euclidean);
            return Ok(Some((Arc::new(codec), None)));
        }
        let (reduction, sample) = if space.metric != Metric::InnerProduct {
            (Reduction::Euclidean, Sample::new(space.points(), rows, queries, seed)?)
        } else if let Some(radius) = Reduction::radius_of(space, rows)
            && let queries = collect(queries.iter().map(|&value| (f64::from(value) * radius) as f32))?
            && let sample = Sample::new(space.points(), rows, &queries, seed)?
            && Reduction::are_of_one_length(space, rows, &sample)
        {
            (Reduction::Sphere { radius }, sample)
        } else {
            return Ok(None);
        };
        let insists = layout == Layout::Fast;
        let blocks = if layout == Layout::Lean { None } else { sample.block_codes(insists, seed)? };
        let fits = |codes: &BlockCodes| insists || added_bytes(codes, rows.len() / graphs) <= MOST_ADDED;
        let (for_building, codec) = match blocks.filter(fits) {
            Some(mut codes) => {
                codes.sign_bits = byte_aim.and_then(|aim| sign_bits_within(&codes, aim)).unwrap_or(codes.sign_bits);
                (codes.for_building.take(), Codec::of_blocks(space.metric, codes, reduction))
            }
            None => {
                let slack_share = Codec::slack_share_for(sample.growth);
                (None, Codec { slack_share, ..Codec::lean(space.metric, sample.lean_codes()?, reduction) })
            }
        };
        let usual_loss = Fit::measure(&codec.quantizer, space.points(), rows)?.loss;
        Ok(Some((Arc::new(Codec { usual_loss, ..codec }), for_building)))
    }

    fn train_for_products(space: Space<'a>, rows: &[u32], training: Training<'_>, spill: Spill<'a>) -> Result<Self> {
        let (isa, Training { layout, queries, seed, .. }) = (space.isa, training);
        let transform = Transform::fit(space.raw(), rows, queries, seed)?;
        let moved = transform.rows(isa, space.rows, spill)?;
        let points = Points { rows: moved.as_ref().map_or(space.rows, |moved| moved.view().into()), ..space.points() };
        let unit_scales = Space::admit_all(isa, Metric::Cosine, points.rows)?;
        // An edge's signs estimate a product too roughly for blocks to beat the lean layout.
        let blocks = match layout {
            Layout::Fast => Sample::new(points, rows, &[], seed)?.block_codes(true, seed)?,
            _ => None,
        };
        // A product is a small difference of code distances, which vanishes if the codes all but coincide.
        let codec = match blocks.filter(|codes| codes.is_to_scale) {
            Some(codes) => Codec::of_blocks(space.metric, codes, Reduction::Product(transform)),
            None => {
                let directions = Points { scales: Some(&unit_scales), ..points };
                let column_scales = column_scales::column_scales(directions, rows)?;
                let quantizer = Sample::new(directions, rows, &[], seed)?.direction_codes(column_scales, seed)?;
                Codec::lean(space.metric, quantizer, Reduction::Product(transform))
            }
        };
        Ok(Self { space, spill, codec: Arc::new(codec), for_building: None, moved, unit_scales })
    }

    /// Whether the layout is the fast one, so that a layer's width must be one of [`WIDTHS`](crate::blocks::WIDTHS).
    pub fn is_fast(&self) -> bool {
        self.codec.shape.is_some()
    }

    /// The quantizer to build the graph with, if that is not the codec's.
    pub fn take_build_quantizer(&mut self) -> Option<Quantizer> {
        self.for_building.take()
    }

    /// The points that stand for the rows, before any scaling that products need.
    pub fn points(&self) -> Points<'_> {
        Points { rows: self.moved.as_ref().map_or(self.space.rows, |moved| moved.view().into()), ..self.space.points() }
    }

    /// For products, what turns [`Self::points`] into the x/|x|² that the graph is built on.
    pub fn inverting_scales(&self) -> Result<Buffer<f64>, OutOfMemory> {
        let scale = |unit: f64| if unit == 0.0 { 0.0 } else { Metric::InnerProduct.scale(1.0 / (unit * unit)) };
        Buffer::from_fn(self.unit_scales.len(), |row| scale(self.unit_scales[row]))
    }

    /// Codes the vertices, which have these `rows`, unless `codes` are what the quantizer made of them already. In the
    /// fast layout, `layers` become blocks. `regions` has the first of each run of vertices that lie together. Once `stop` says so, the result means nothing.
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
        // Neither a centre nor a sketch tells which rows have the largest products.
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

    fn bias(&self, row: u32) -> f32 {
        self.codec.quantizer.units(self.codec.reduction.bias(self.space, row))
    }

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

    fn product_terms(&self, codes: &Codes) -> Result<BlockTerms, OutOfMemory> {
        /// A code that lost more than this share of its square, or whose components are typically this small a square,
        /// says too little about its products.
        const MOST_LOST: f32 = 0.5;
        const LEAST_SQUARE: f32 = 8.0;
        /// One that lost this many times its square is of a row several times as long as the code.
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
                // The lost part meets the query's components at random, and a block's distance has twice that product.
                quantizer.floor_level(2.0 * PRODUCT_SPREAD as f32 * lost.sqrt())
            }
        })?;
        let largest_square = squares.iter().copied().fold(0.0, f32::max);
        squares.as_mut()?.iter_mut().for_each(|square| *square = largest_square - *square);
        Ok(BlockTerms { biases: squares, floor_levels, largest_square })
    }
}

/// What blocks hold of each vertex beside its code.
struct BlockTerms {
    biases: Buffer<f32>,
    floor_levels: Buffer<u8>,
    /// See [`Form::Fast`].
    largest_square: f32,
}

/// The most signs with which a vertex takes at most `aim` bytes; `None` if those would be too few.
fn sign_bits_within(codes: &BlockCodes, aim: usize) -> Option<usize> {
    /// With three quarters of its signs a search of wide rows slows by about a tenth, and with half several times.
    const LEAST_EIGHTHS: usize = 6;
    // Upper layers add a block for about every 28th vertex, and cells an edge for each.
    let bytes = |shape: Shape| shape.bytes() + shape.bytes() / 28 + shape.sign_bits / 8 + LINE;
    let mut choices = ((codes.sign_bits * LEAST_EIGHTHS / 8).next_multiple_of(LINE)..codes.sign_bits + 1).step_by(LINE);
    choices.rfind(|&sign_bits| bytes(Shape { sign_bits, ..Shape::widest(codes) }) <= aim)
}

/// What the larger blocks would take beyond the lean layout's codes and targets, at most.
fn added_bytes(codes: &BlockCodes, vertices: usize) -> u64 {
    /// The least that a lean vertex takes.
    const LEAN: usize = 128;
    let bytes = Shape::widest(codes).bytes();
    vertices as u64 * (bytes + bytes / 31 - LEAN) as u64
}
