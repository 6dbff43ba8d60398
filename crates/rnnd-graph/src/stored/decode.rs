//! Rebuilds a graph from its stored *sections*, the byte ranges with four-letter tags that `docs/index-file.md` lists.
//!
//! `Graph::from_shared` calls this, and the large sections are used in place. Only the settings, a few small tables and
//! the sections' sizes are checked, which is all that a search needs to stay in bounds. `Graph::verify` checks the
//! rest. The *codec* is what compresses rows and queries into *codes*.

use std::sync::Arc;

use bytemuck::Pod;
use rnnd_codes::codes::{Bits, Codes, Projection, Quantizer};
use rnnd_codes::kernels::byte_matrix::ByteMatrix;
use rnnd_codes::kernels::rotation::Rotation;
use rnnd_codes::kernels::shorts::Shorts;
use rnnd_distance::{Error, Isa, MAX_DIM, Metric, Result};
use rnnd_support::Buffer;
use rnnd_support::container::{Sections, Tag};

use super::head::{BITS, Head, METRICS, layer_tag};
use crate::MAX_ROWS;
use crate::blocks::{Shape, WIDTHS};
use crate::cells::Cells;
use crate::checks::{GroupCheck, RowGroup};
use crate::coding::{Codec, Coding, Form, Reduction, Transform};
use crate::csr::{MOST_EDGES, MOST_LAYERS};
use crate::graph::{CheckedRows, Graph};
use crate::layer::{Landmarks, Layer, Layers};
use crate::parts::Parts;
use crate::sketches::Sketches;

const IMPOSSIBLE: &str = "its settings are impossible";
const IMPOSSIBLE_BLOCKS: &str = "its blocks are impossible";

fn damaged(problem: &str) -> Error {
    Error::Damaged(problem.into())
}

fn sound(holds: bool, problem: &str) -> Result<()> {
    if holds { Ok(()) } else { Err(damaged(problem)) }
}

/// Returns the value that is stored as its `position` in the list `all`.
fn choice<T: Copy>(all: &[T], position: u32) -> Result<T> {
    all.get(position as usize).copied().ok_or_else(|| damaged(IMPOSSIBLE))
}

/// Makes a graph from its `head`, the section of sizes and settings, and its other `sections`. Index files of format
/// versions 1 and 2 hold the same sections, so the `rnnd` crate reads those through this function too.
pub fn decode(head: &Head, sections: &mut Sections) -> Result<Graph> {
    let (metric, dim, len) = (choice(&METRICS, head.metric)?, head.dim as usize, head.rows as usize);
    sound((1..=MAX_DIM).contains(&dim) && len <= MAX_ROWS, IMPOSSIBLE)?;
    let scales = sections.take(b"SCAL", |stored| stored == if metric.has_scales() { len } else { 0 })?;
    let checked = CheckedRows { isa: Isa::current()?, metric, dim, len, scales };
    let parts = (head.width > 0).then(|| decode_parts(sections, head, &checked)).transpose()?;
    Ok(Graph::from_parts(checked, parts))
}

fn decode_parts(sections: &mut Sections, head: &Head, checked: &CheckedRows) -> Result<Parts> {
    sound(head.width as usize <= MOST_EDGES && (head.upper_layers as usize) < MOST_LAYERS, IMPOSSIBLE)?;
    let rows: Buffer<u32> = sections.take(b"VROW", |len| len <= checked.len)?;
    let slots: Buffer<u32> = sections.take(b"SKCH", |len| len == 0 || len == Sketches::slots_for(rows.len()))?;
    let mut codec = decode_codec(sections, head, checked)?;
    // A graph in `Layout::Lean` that should have a hash table of entry points (`SKCH`), but has none, is from format
    // version 3. That version did not measure how much slack, or search past the k-th best distance, suits the rows, so
    // the graph gets next to none. The share is not exactly zero, because a stored zero marks a codec from version 1 or
    // 2.
    if slots.is_empty() && codec.shape.is_none() && !codec.is_legacy && !codec.reduction.is_product() {
        codec.slack_share = f32::MIN_POSITIVE;
    }
    let codec = Arc::new(codec);
    let (form, cells) = (decode_form(sections, head, &codec, rows.len())?, decode_cells(sections, &codec, rows.len())?);
    let coding = Coding { codec, form, cells, sketches: Sketches { slots } };
    // A layer's width is its room for edges per vertex. Only the bottom layer's width is stored. An upper layer's width
    // follows from its words per vertex.
    let layer = |words: Buffer<u32>, vertices: usize, width: Option<usize>| {
        let stride = words.len().checked_div(vertices);
        let layer = match coding.form {
            Form::Lean { .. } => Layer::new(words, width.or(stride).unwrap_or(0)),
            Form::Fast { shape, .. } => {
                let mut shapes = width.into_iter().chain(WIDTHS).filter_map(|width| shape.with_width(width));
                shapes
                    .find(|shape| width.is_some() || Some(shape.bytes() / size_of::<u32>()) == stride)
                    .and_then(|shape| shape.layer(words))
            }
        };
        layer.filter(|layer| layer.vertices() == vertices).ok_or_else(|| damaged("its edges are not whole"))
    };
    let mut layers =
        Layers { bottom: layer(sections.any(b"EDGE")?, rows.len(), Some(head.width as usize))?, upper: Vec::new() };
    for level in 1..=head.upper_layers as usize {
        let below: Buffer<u32> =
            sections.take(&layer_tag(b'B', level), |len| (1..=layers.layer(level - 1).vertices()).contains(&len))?;
        let vertices = sections.take(&layer_tag(b'V', level), |len| len == below.len())?;
        layers.upper.push(Landmarks {
            layer: layer(sections.any(&layer_tag(b'E', level))?, below.len(), None)?,
            below,
            vertices,
        });
    }
    let next_copy = sections.take(b"COPY", |len| len == 0 || len == checked.len)?;
    let checks: Buffer<u32> = sections.take(b"CHEK", |len| len.is_multiple_of(4) && len / 4 <= RowGroup::ALL.len())?;
    let checks = checks.as_chunks().0.iter().map(|&words| GroupCheck::from_words(words, checked.len));
    Ok(Parts {
        checks: checks.collect::<Option<_>>().ok_or_else(|| damaged("its checks are impossible"))?,
        layers,
        coding,
        rows,
        next_copy,
        zeros: sections.take(b"ZERO", |len| len <= checked.len)?,
        derived: Default::default(),
    })
}

/// Copies a section of the codec out of the stored bytes, so that the codec can outlive them. The copy is cheap, since
/// a codec's size does not grow with the number of rows.
fn copied<T: Pod + Send + Sync>(sections: &mut Sections, tag: &Tag) -> Result<Buffer<T>> {
    Ok(Buffer::copied(&sections.any(tag)?)?)
}

fn decode_codec(sections: &mut Sections, head: &Head, checked: &CheckedRows) -> Result<Codec> {
    let (dim, bits, is_fast) = (checked.dim, choice(&BITS, head.bits)?, head.sign_bits > 0);
    if checked.metric.is_for_bits() || matches!(bits, Bits::One(_)) {
        sound(bits == Bits::One(checked.metric) && !is_fast, IMPOSSIBLE)?;
        return Ok(Codec::lean(checked.metric, Quantizer::of_bits(checked.metric, dim)?, Reduction::Euclidean));
    }
    let weights: Buffer<u8> = copied(sections, b"PROJ")?;
    let projection = match (head.projection, is_fast) {
        (0, true) => ByteMatrix::from_parts(weights, dim, head.weight_step).map(Projection::Bytes),
        (0, false) if weights.is_empty() => Some(Projection::None),
        (0, false) => weights.cast().and_then(|rows| Shorts::from_unit_rows(rows, dim)).map(Projection::Shorts),
        (1, _) => weights.cast().and_then(|signs| Rotation::from_signs(signs, dim)).map(Projection::Rotation),
        _ => None,
    };
    let (center, origin) = (Buffer::copied(&sections.take(b"CNTR", |len| len == dim)?)?, copied(sections, b"ORIG")?);
    let column_scales = copied(sections, b"CSCL")?;
    let quantizer = projection.and_then(|projection| {
        Quantizer::from_parts(bits, head.quantizer, center, origin, projection)?.with_column_scales(column_scales)
    });
    let quantizer = quantizer.ok_or_else(|| damaged("its quantizer is impossible"))?;
    let is_legacy = head.slack_share == 0.0;
    let reduction = if checked.metric != Metric::InnerProduct {
        Reduction::Euclidean
    } else if head.radius != 0.0 {
        sound(head.radius.is_normal() && head.radius > 0.0, IMPOSSIBLE)?;
        Reduction::Sphere { radius: head.radius }
    } else {
        let transform = Transform {
            mean: copied(sections, b"MEAN")?,
            axes: copied(sections, b"AXES")?,
            gains: copied(sections, b"GAIN")?,
        };
        sound(transform.is_sound(dim), "its change of coordinates is impossible")?;
        Reduction::Product(transform)
    };
    let shape = is_fast.then(|| {
        let (components, sign_bits) = (quantizer.components(), head.sign_bits as usize);
        let shape = Shape { components, sign_bits, groups: 0 };
        shape.with_width(WIDTHS[1]).filter(|_| bits == Bits::Seven).ok_or_else(|| damaged(IMPOSSIBLE_BLOCKS))
    });
    sound((0.0..=1.0).contains(&head.slack_share), IMPOSSIBLE)?;
    let slack_share = if is_legacy { 1.0 } else { head.slack_share };
    let (shape, usual_loss) = (shape.transpose()?, head.usual_loss);
    Ok(Codec { shape, usual_loss, slack_share, is_legacy, ..Codec::lean(checked.metric, quantizer, reduction) })
}

fn decode_form(sections: &mut Sections, head: &Head, codec: &Codec, vertices: usize) -> Result<Form> {
    if let Some(shape) = codec.shape {
        let shape = shape.with_width(head.width as usize).ok_or_else(|| damaged(IMPOSSIBLE_BLOCKS))?;
        return Ok(Form::Fast { shape, largest_square: head.largest_square });
    }
    let (bytes, floor_levels) = (sections.any(b"CODE")?, sections.take(b"DOUB", |len| len == vertices)?);
    let codes = Codes::from_parts(&codec.quantizer, bytes, floor_levels);
    let has_terms = !matches!(codec.reduction, Reduction::Euclidean);
    let terms = sections.take(b"VLEN", |len| len == if has_terms { vertices } else { 0 })?;
    Ok(Form::Lean { codes: codes.ok_or_else(|| damaged("its codes are not whole"))?, terms })
}

fn decode_cells(sections: &mut Sections, codec: &Codec, vertices: usize) -> Result<Cells> {
    let starts: Buffer<u32> = sections.any(b"CELL")?;
    if starts.is_empty() || codec.is_legacy {
        return Ok(Cells::whole(vertices)?);
    }
    let centers = Codes::from_parts(&codec.quantizer, sections.any(b"CCOD")?, sections.any(b"CDOU")?);
    let cells = Cells { starts, centers, groups: sections.any(b"CSGN")? };
    sound(cells.are_sound(vertices, codec.shape), "its cells are impossible").map(|()| cells)
}
