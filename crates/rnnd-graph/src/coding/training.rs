//! Chooses a layout for some rows and trains their codec, before a graph is built on them.
//!
//! `rnnd-build` and `Graph::from_csr` call [`Coder::train`], and later hand the edges to the resulting [`Coder`]. A
//! *code* is a compressed row. A *codec* makes codes with its *quantizer*, which projects, scales and rounds a row. The
//! lean layout keeps the codes in one array. The fast layout keeps a *block* for each vertex, with its code and, for
//! each edge, *sign bits* from which the distance to that neighbour is estimated.
//!
//! "Products" below means [`Reduction::Product`], which is inner product on rows of many different norms.

use std::sync::Arc;

use rnnd_codes::codes::{BlockCodes, Fit, Quantizer, Sample, growth_among_bits};
use rnnd_codes::{Points, Space};
use rnnd_distance::{ErrorKind, Metric, Result};
use rnnd_support::{Buffer, LINE, Spill, collect};

use super::column_scales;
use super::{Codec, Coder, Layout, Reduction, SharedCodec, Transform};
use crate::blocks::{Shape, WIDTHS};

/// [`Layout::Auto`] chooses the fast layout only if that takes at most this many bytes more than the lean layout.
const MOST_ADDED_BYTES: u64 = 4 << 30;

/// The options for training a [`Coder`].
#[derive(Clone, Copy, Debug, Default)]
pub struct Training<'a> {
    pub layout: Layout,
    /// Sample queries, one after another, or none. They must have been [prepared](Metric::prepare), and under inner
    /// product must have unit length.
    pub queries: &'a [f32],
    pub seed: u64,
    /// The codec of the other graphs that this graph will be searched with. It is reused if it suits the rows, so that
    /// a query is coded only once for all the graphs. Its layout then overrides `layout`.
    pub shared: Option<&'a SharedCodec>,
    /// The bytes per vertex that the fast layout should stay within. It is met by keeping fewer sign bits. The aim is
    /// ignored for products, and if meeting it would slow searches much.
    pub byte_aim: Option<usize>,
}

/// The sizes of the chosen codes, from which a build estimates its memory.
#[derive(Clone, Copy, Debug)]
pub struct CodeSizes {
    /// The bytes in a code that searches use.
    pub code: usize,
    /// The bytes in a code that the build uses, or `None` if the build uses the same codes as searches.
    pub for_building: Option<usize>,
    /// The shape of a block at its largest number of edges, or `None` in the lean layout.
    pub shape: Option<Shape>,
    /// Whether the codec is for products.
    pub is_product: bool,
}

impl CodeSizes {
    pub fn new(codec: &Codec, for_building: Option<&Quantizer>) -> Self {
        let (code, for_building) = (codec.quantizer.stride(), for_building.map(Quantizer::stride));
        Self { code, for_building, shape: codec.shape, is_product: codec.reduction.is_product() }
    }
}

impl<'a> Coder<'a> {
    /// Chooses a layout and trains a codec for the listed `rows` of `space`, which holds all vectors and their metric.
    /// `spill` provides the memory for large buffers. Fails if memory runs out, or if a new codec for the fast layout
    /// is asked for on rows of packed bits.
    pub fn train(space: Space<'a>, rows: &[u32], training: Training<'_>, spill: Spill<'a>) -> Result<Self> {
        let trained = match training.shared {
            Some(SharedCodec(codec)) if codec.suits(space, rows)? => Some((Arc::clone(codec), None)),
            _ => Self::train_for_distances(space, rows, 1, training)?,
        };
        let Some((codec, for_building)) = trained else {
            return Self::train_for_products(space, rows, training, spill);
        };
        Ok(Self { space, spill, codec, for_building, transformed: None, unit_scales: Buffer::default() })
    }

    /// Trains one codec for several graphs, among which the `rows` will be divided. `graphs` is their number. Returns
    /// `None` for products, where each graph needs its own codec.
    pub fn shared_codec(
        space: Space<'_>,
        rows: &[u32],
        graphs: usize,
        training: Training<'_>,
    ) -> Result<Option<SharedCodec>> {
        Ok(Self::train_for_distances(space, rows, graphs, training)?.map(|(codec, _)| SharedCodec(codec)))
    }

    /// Returns the sizes of the codes that [`Self::train`] would choose. For products, finding out would take a copy of
    /// the rows, so the result is an upper bound.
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

    /// Trains a codec under which Euclidean distances between codes rank the rows. Returns the codec, and the quantizer
    /// to build the graph with if that is another. Returns `None` if the rows need a codec for products. `graphs` is
    /// the number of graphs among which the rows will be divided.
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
            let slack_share = Codec::slack_share_for(growth_among_bits(space, rows, seed)?);
            return Ok(Some((Arc::new(Codec { slack_share, ..codec }), None)));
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
        let fits = |codes: &BlockCodes| insists || added_bytes(codes, rows.len() / graphs) <= MOST_ADDED_BYTES;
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
        let transformed = transform.rows(isa, space.rows, spill)?;
        let points =
            Points { rows: transformed.as_ref().map_or(space.rows, |copy| copy.view().into()), ..space.points() };
        let unit_scales = Space::check_rows(isa, Metric::Cosine, points.rows)?;
        // An edge's sign bits estimate a product too roughly for the fast layout to beat the lean one, so the fast
        // layout is used only on request.
        let blocks = match layout {
            Layout::Fast => Sample::new(points, rows, &[], seed)?.block_codes(true, seed)?,
            _ => None,
        };
        // The fast layout derives a row's inner product with a query from the squared distance between their codes. If
        // the rows' values are so near zero that even the quantizer's largest scale cannot fill the codes' range, the
        // codes all but coincide. The lean layout is then used, because it normalises each row before coding it.
        let codec = match blocks.filter(|codes| codes.fills_range) {
            Some(codes) => Codec::of_blocks(space.metric, codes, Reduction::Product(transform)),
            None => {
                let directions = Points { scales: Some(&unit_scales), ..points };
                let column_scales = column_scales::column_scales(directions, rows)?;
                let quantizer = Sample::new(directions, rows, &[], seed)?.direction_codes(column_scales, seed)?;
                Codec::lean(space.metric, quantizer, Reduction::Product(transform))
            }
        };
        Ok(Self { space, spill, codec: Arc::new(codec), for_building: None, transformed, unit_scales })
    }
}

/// Returns the most sign bits per edge with which a vertex takes at most `aim` bytes. Returns `None` if that would
/// leave too few of the sign bits that training chose.
fn sign_bits_within(codes: &BlockCodes, aim: usize) -> Option<usize> {
    /// At least this many eighths of the sign bits are kept. With three quarters of them, a search of high-dimensional
    /// rows slows by about a tenth. With half, it becomes several times slower.
    const LEAST_EIGHTHS: usize = 6;
    // Besides its block, a vertex is charged for three things. The graph's upper layers, as in HNSW, repeat one vertex
    // in 31 and a few more that are hard to reach, so about one in 28. Filtered searches scan clusters of vertices, for
    // which each vertex has the sign bits of an edge from its cluster's centre. `LINE` bytes allow for all else.
    let bytes = |shape: Shape| shape.bytes() + shape.bytes() / 28 + shape.sign_bits / 8 + LINE;
    let mut choices = ((codes.sign_bits * LEAST_EIGHTHS / 8).next_multiple_of(LINE)..codes.sign_bits + 1).step_by(LINE);
    choices.rfind(|&sign_bits| bytes(Shape { sign_bits, ..Shape::widest(codes) }) <= aim)
}

/// Returns an estimate of the bytes that the fast layout takes beyond the lean layout, for this many `vertices`. It
/// assumes the widest blocks, and one block in the upper layers for every 31 vertices.
fn added_bytes(codes: &BlockCodes, vertices: usize) -> u64 {
    /// A vertex takes at least this many bytes in the lean layout.
    const LEAN: usize = 128;
    let bytes = Shape::widest(codes).bytes();
    vertices as u64 * (bytes + bytes / 31 - LEAN) as u64
}
