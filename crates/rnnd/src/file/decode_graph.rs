//! From a segment's sections back to its graph.

use std::sync::Arc;

use rnnd_distance::Metric;
use rnnd_distance::internal::codes::{Bits, Codes, Projection, Quantizer};
use rnnd_distance::internal::kernels::byte_matrix::ByteMatrix;
use rnnd_distance::internal::kernels::rotation::Rotation;
use rnnd_distance::internal::kernels::shorts::Shorts;
use rnnd_graph::internal::{
    Cells, Codec, Coding, Form, Landmarks, Layer, Layers, Parts, Reduction, Shape, Transform, WIDTHS,
};
use rnnd_support::Buffer;

use super::decode::{IMPOSSIBLE, Sections};
use super::settings::{BITS, SegmentHead, choice, layer_tag};
use crate::Result;
use crate::error::{damaged, sound};
use crate::limits::MAX_PAPER_PARAMETER;
use crate::store::Table;

/// Each layer has under a sixth of the vertices below it, so no index has more above the bottom one.
const MOST_UPPER_LAYERS: u32 = 12;
const IMPOSSIBLE_BLOCKS: &str = "its blocks are impossible";

pub(super) fn decode_graph(
    sections: &mut Sections,
    head: &SegmentHead,
    table: &Table,
    main_codec: Option<&Arc<Codec>>,
) -> Result<Parts> {
    sound(head.width as usize <= 2 * MAX_PAPER_PARAMETER && head.upper_layers <= MOST_UPPER_LAYERS, IMPOSSIBLE)?;
    let rows: Buffer<u32> = sections.take(b"VROW", |len| len <= table.len())?;
    let codec = if head.shares_codec != 0 {
        main_codec.filter(|codec| !codec.reduction.is_product()).cloned().ok_or_else(|| damaged(IMPOSSIBLE))?
    } else {
        Arc::new(decode_codec(sections, head, table)?)
    };
    let (form, cells) = (decode_form(sections, head, &codec, rows.len())?, decode_cells(sections, &codec, rows.len())?);
    let coding = Coding { codec, form, cells };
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
    let next_copy = sections.take(b"COPY", |len| len == 0 || len == table.len())?;
    Ok(Parts {
        layers,
        coding,
        rows,
        next_copy,
        zeros: sections.take(b"ZERO", |len| len <= table.len())?,
        derived: Default::default(),
    })
}

fn decode_codec(sections: &mut Sections, head: &SegmentHead, table: &Table) -> Result<Codec> {
    let (dim, bits, is_fast) = (table.matrix.view().dim(), choice(&BITS, head.bits)?, head.sign_bits > 0);
    let weights: Buffer<u8> = sections.any(b"PROJ")?;
    let projection = match (head.projection, is_fast) {
        (0, true) => ByteMatrix::from_parts(weights, dim, head.weight_step).map(Projection::Bytes),
        (0, false) if weights.is_empty() => Some(Projection::None),
        (0, false) => weights.cast().and_then(|rows| Shorts::from_unit_rows(rows, dim)).map(Projection::Shorts),
        (1, _) => weights.cast().and_then(|signs| Rotation::from_signs(signs, dim)).map(Projection::Rotation),
        _ => None,
    };
    let (center, origin) = (sections.take(b"CNTR", |len| len == dim)?, sections.any(b"ORIG")?);
    let quantizer =
        projection.and_then(|projection| Quantizer::from_parts(bits, head.quantizer, center, origin, projection));
    let quantizer = quantizer.ok_or_else(|| damaged("its quantizer is impossible"))?;
    let is_legacy = head.slack_share == 0.0;
    let reduction = if table.checked.metric != Metric::InnerProduct {
        Reduction::Euclidean
    } else if head.radius != 0.0 {
        sound(head.radius.is_normal() && head.radius > 0.0, IMPOSSIBLE)?;
        Reduction::Sphere { radius: head.radius }
    } else {
        let transform = Transform {
            mean: sections.any(b"MEAN")?,
            axes: sections.any(b"AXES")?,
            gains: sections.any(b"GAIN")?,
            column_squares: if is_legacy { Buffer::default() } else { sections.any(b"COLS")? },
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
    Ok(Codec { shape: shape.transpose()?, quantizer, reduction, usual_loss: head.usual_loss, slack_share, is_legacy })
}

fn decode_form(sections: &mut Sections, head: &SegmentHead, codec: &Codec, vertices: usize) -> Result<Form> {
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
