//! What a search walks on: choosing a layout, and coding the vertices in it.

use rnnd_distance::internal::codes::{BlockCodes, BlockLimits, Codes, Quantizer, Sample};
use rnnd_distance::internal::kernels::floats::squared_l2;
use rnnd_distance::internal::{OwnedMatrix, Points, Space};
use rnnd_distance::{Metric, Result};
use rnnd_support::{Buffer, OutOfMemory, Spill};

use crate::blocks::{Encoder, Shape, WIDTHS};
use crate::layer::Layers;
use crate::transform::Transform;

/// Bytes in a block for its code and signs. With its lanes and the upper layers, a row then takes under 1,700.
const BLOCK_ROOM: usize = 1344;
/// The most that [`Layout::Auto`] spends on blocks, beyond what the lean layout would take.
const MOST_ADDED: u64 = 4 << 30;
/// The share of what a code lost that counts towards a distance. Near rows lose much the same, so not all does.
pub(crate) const LOST_SHARE: f32 = 0.5;
/// Under inner product, the floor level of a row that is far too long for its code, and may beat any estimate.
const TOO_LONG: u8 = u8::MAX;

/// How a graph lies in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Layout {
    /// `Fast`, unless that would not pay on these rows or would add more than 4 GiB. Nothing but the rows decides.
    #[default]
    Auto,
    /// Each vertex has a block with a code for every edge, so that a hop reads one place. It takes about 400 to
    /// 1,700 bytes a row.
    Fast,
    /// Each vertex has a code and a list of targets, and a hop reads a code for every neighbour. It takes about 140
    /// bytes a row and the code.
    Lean,
}

/// How the vertices of a graph are coded.
#[derive(Debug)]
pub struct Coding {
    pub quantizer: Quantizer,
    /// Under inner product, the coordinates that the codes are in.
    pub transform: Transform,
    pub form: Form,
}

#[derive(Debug)]
pub enum Form {
    Lean {
        codes: Codes,
        /// Under inner product, each vertex's length; its code holds only its direction.
        lengths: Buffer<f32>,
    },
    /// The layers' records are blocks.
    Fast {
        shape: Shape,
        /// Under inner product, the largest square of a code. A vertex's bias is what its own lacks of that, so
        /// that a code distance plus the bias falls as the product grows.
        largest_square: f32,
    },
}

/// A chosen layout and its quantizer, waiting for the edges.
pub struct Coder<'a> {
    space: Space<'a>,
    spill: Spill<'a>,
    transform: Transform,
    /// The rows in the transform's coordinates, if those differ.
    moved: Option<OwnedMatrix>,
    /// Under inner product, one over the length of each of those.
    unit_scales: Buffer<f64>,
    pub quantizer: Quantizer,
    /// `None` for the lean layout.
    sign_bits: Option<usize>,
}

impl<'a> Coder<'a> {
    /// Chooses for the listed rows of `space`. Sample `queries` have been [prepared](Metric::prepare), and under
    /// inner product have unit length.
    pub fn train(
        space: Space<'a>,
        rows: &[u32],
        layout: Layout,
        queries: &[f32],
        seed: u64,
        spill: Spill<'a>,
    ) -> Result<Self> {
        let (isa, is_product) = (space.isa, space.metric == Metric::InnerProduct);
        let transform =
            if is_product { Transform::fit(space.raw(), rows, queries, seed)? } else { Transform::default() };
        let moved = transform.rows(isa, space.matrix, spill)?;
        let points = Points { matrix: moved.as_ref().map_or(space.matrix, OwnedMatrix::view), ..space.points() };
        let mut unit_scales = Buffer::default();
        let mut moved_queries = rnnd_support::collect(queries.iter().copied())?;
        if is_product {
            unit_scales = Space::admit_all(isa, Metric::Cosine, points.matrix)?;
            for query in moved_queries.chunks_exact_mut(points.dim()) {
                transform.query(isa, query);
                Metric::Cosine.prepare(isa, query, 0)?;
            }
        }

        // An edge's signs estimate a product too roughly for blocks to beat the lean layout.
        let (mut sample, mut blocks) = (None, None);
        if layout == Layout::Fast || layout == Layout::Auto && !is_product {
            let limits = BlockLimits { bytes: BLOCK_ROOM, insist: layout == Layout::Fast };
            let sample = sample.insert(Sample::new(points, rows, if is_product { &[] } else { queries }, seed)?);
            blocks = sample
                .block_codes(limits, seed)?
                // A product is a small difference of code distances, which vanishes if the codes all but coincide.
                .filter(|codes| !is_product || codes.is_to_scale)
                .filter(|codes| limits.insist || added_bytes(codes, rows.len()) <= MOST_ADDED);
        }
        let (quantizer, sign_bits) = match (blocks, sample) {
            (Some(BlockCodes { quantizer, sign_bits, .. }), _) => (quantizer, Some(sign_bits)),
            (None, Some(sample)) if !is_product => (sample.lean_codes(true)?, None),
            (None, _) => {
                let points = if is_product { Points { scales: Some(&unit_scales), ..points } } else { points };
                (Sample::new(points, rows, &moved_queries, seed)?.lean_codes(!is_product)?, None)
            }
        };
        Ok(Self { space, spill, transform, moved, unit_scales, quantizer, sign_bits })
    }

    /// Whether the layout is the fast one, so that a layer's width must be one of [`WIDTHS`].
    pub fn is_fast(&self) -> bool {
        self.sign_bits.is_some()
    }

    /// The points that stand for the rows, before any scaling that inner product needs.
    pub fn points(&self) -> Points<'_> {
        Points { matrix: self.moved.as_ref().map_or(self.space.matrix, OwnedMatrix::view), ..self.space.points() }
    }

    /// Under inner product, what turns [`Self::points`] into the x/|x|² that the graph is built on.
    pub fn inverting_scales(&self) -> Result<Buffer<f64>, OutOfMemory> {
        let scale = |unit: f64| if unit == 0.0 { 0.0 } else { Metric::InnerProduct.scale(1.0 / (unit * unit)) };
        Buffer::from_fn(self.unit_scales.len(), |row| scale(self.unit_scales[row]))
    }

    /// Codes the vertices, which have these `rows`, unless `codes` are what [`Self::quantizer`] made of them
    /// already. In the fast layout, `layers` become blocks. Once `stop` says so, the result means nothing.
    pub fn finish(
        self,
        layers: &mut Layers,
        rows: &[u32],
        codes: Option<Codes>,
        stop: &(dyn Fn() -> bool + Sync),
    ) -> Result<Coding, OutOfMemory> {
        let (isa, quantizer, is_product) = (self.space.isa, &self.quantizer, self.space.metric == Metric::InnerProduct);
        let mut points = self.points();
        if is_product && !self.is_fast() {
            points.scales = Some(&self.unit_scales);
        }
        let codes = codes.map_or_else(|| Codes::encode(quantizer, points, rows, stop), Ok)?;
        let form = if let Some(sign_bits) = self.sign_bits {
            let shape = Shape::new(quantizer.components(), sign_bits, WIDTHS[1]).expect("training gives whole lines");
            let (biases, floor_levels, largest_square) = if is_product {
                product_biases(&self, &codes)?
            } else {
                let bias = |vertex: usize| LOST_SHARE * quantizer.lost(codes.floor_level(vertex as u32));
                (Buffer::from_fn(rows.len(), bias)?, Buffer::copied(codes.parts().1)?, 0.0)
            };
            let encoder = Encoder {
                isa,
                shape,
                codes: &codes,
                biases: &biases,
                floor_levels: &floor_levels,
                always_tried: is_product.then_some(TOO_LONG),
                spill: self.spill,
                stop,
            };
            layers.bottom = encoder.encode(&layers.bottom, |vertex| vertex)?;
            for landmarks in &mut layers.upper {
                landmarks.layer = encoder.encode(&landmarks.layer, |at| landmarks.vertices[at as usize])?;
            }
            Form::Fast { shape: shape.of(&layers.bottom), largest_square }
        } else {
            let length = |vertex: usize| {
                Some(self.unit_scales[rows[vertex] as usize])
                    .filter(|&unit| unit != 0.0)
                    .map_or(0.0, |unit| (1.0 / unit) as f32)
            };
            Form::Lean { codes, lengths: Buffer::from_fn(if is_product { rows.len() } else { 0 }, length)? }
        };
        Ok(Coding { quantizer: self.quantizer, transform: self.transform, form })
    }
}

/// What the larger blocks would take beyond the lean layout's codes and targets, at most.
fn added_bytes(codes: &BlockCodes, vertices: usize) -> u64 {
    /// The least that a lean vertex takes.
    const LEAN: usize = 128;
    let shape = Shape { components: codes.quantizer.components(), sign_bits: codes.sign_bits, groups: 2 };
    vertices as u64 * (shape.bytes() + shape.bytes() / 31 - LEAN) as u64
}

/// Under inner product: each vertex's bias, its floor level, and the largest square of a code.
fn product_biases(coder: &Coder<'_>, codes: &Codes) -> Result<(Buffer<f32>, Buffer<u8>, f32), OutOfMemory> {
    /// A code that lost more than this share of its square, or whose components are typically this small a square,
    /// says too little about its products.
    const MOST_LOST: f32 = 0.5;
    const LEAST_SQUARE: f32 = 8.0;
    /// One that lost this many times its square is of a row several times as long as the code.
    const CLIPPED: f32 = 16.0;
    let (quantizer, origin) = (&coder.quantizer, coder.quantizer.parts().2);
    let mut squares = Buffer::from_fn(codes.len(), |vertex| {
        let parts = codes.code(vertex as u32).as_chunks::<64>().0.iter().zip(origin.chunks_exact(64));
        parts.map(|(code, origin)| squared_l2(coder.space.isa, &code.map(f32::from), origin)).sum::<f32>()
    })?;
    let floor_levels = Buffer::from_fn(codes.len(), |vertex| {
        let (lost, square) = (quantizer.lost(codes.floor_level(vertex as u32)), squares[vertex]);
        if lost > CLIPPED * square {
            TOO_LONG
        } else if lost > MOST_LOST * square || square < LEAST_SQUARE * origin.len() as f32 {
            TOO_LONG - 1
        } else {
            0
        }
    })?;
    let largest = squares.iter().copied().fold(0.0, f32::max);
    squares.as_mut()?.iter_mut().for_each(|square| *square = largest - *square);
    Ok((squares, floor_levels, largest))
}
