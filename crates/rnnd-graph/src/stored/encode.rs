//! Turns a graph into *sections*, the byte ranges with four-letter tags that `docs/index-file.md` lists.
//!
//! `Graph::write_to` writes the sections, and `Graph::stored_size` adds up their sizes. The `decode` module reads them
//! back. Large sections borrow the graph's memory, so nothing large is copied.

use std::borrow::Cow;

use bytemuck::{Zeroable, bytes_of, cast_slice};
use rnnd_codes::codes::Projection;
use rnnd_support::container::Tag;

use super::head::{BITS, Head, METRICS, layer_tag};
use crate::coding::{Codec, Coding, Form, Reduction};
use crate::graph::Graph;
use crate::layer::Landmarks;
use crate::parts::Parts;

/// The field of [`StoredSize`](super::StoredSize) that a section's size is added to. `Other` counts only in the total.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Content {
    Codes,
    Edges,
    Landmarks,
    Other,
}

pub(super) struct Section<'a> {
    pub tag: Tag,
    pub content: Content,
    pub bytes: Cow<'a, [u8]>,
}

fn sections<'a, const N: usize>(content: Content, all: [(&Tag, &'a [u8]); N]) -> [Section<'a>; N] {
    all.map(|(tag, bytes)| Section { tag: *tag, content, bytes: bytes.into() })
}

fn position<T: PartialEq>(all: &[T], value: T) -> u32 {
    all.iter().position(|other| *other == value).expect("every value is listed") as u32
}

/// Returns the graph's sections in the order in which they are written. Empty sections are left out.
pub(super) fn encode(graph: &Graph) -> Vec<Section<'_>> {
    let (rows, dim, metric) = (graph.len() as u32, graph.dim() as u32, position(&METRICS, graph.metric()));
    let mut head = Head { rows, dim, metric, ..Head::zeroed() };
    let mut all = Vec::from(sections(Content::Other, [(b"SCAL", graph.checked.scales.bytes())]));
    if let Some(parts) = &graph.parts {
        encode_codec(&parts.coding.codec, &mut head, &mut all);
        encode_parts(parts, &mut head, &mut all);
    }
    all.insert(0, Section { tag: *b"HEAD", content: Content::Other, bytes: bytes_of(&head).to_vec().into() });
    all.retain(|section| !section.bytes.is_empty());
    all
}

fn encode_codec<'a>(codec: &'a Codec, head: &mut Head, all: &mut Vec<Section<'a>>) {
    let Codec { quantizer, reduction, shape, usual_loss, slack_share, is_legacy, .. } = codec;
    let (numbers, center, origin, projection) = quantizer.parts();
    (head.bits, head.quantizer, head.usual_loss) = (position(&BITS, quantizer.bits()), numbers, *usual_loss);
    head.slack_share = if *is_legacy { 0.0 } else { *slack_share };
    match projection {
        Projection::Bytes(matrix) => head.weight_step = matrix.parts().1,
        Projection::Rotation(_) => head.projection = 1,
        Projection::None | Projection::Shorts(_) => {}
    }
    head.sign_bits = shape.map_or(0, |shape| shape.sign_bits as u32);
    let (center, origin, scales) = (cast_slice(center), cast_slice(origin), cast_slice(quantizer.column_scales()));
    let quantizer = [(b"CNTR", center), (b"CSCL", scales), (b"ORIG", origin), (b"PROJ", projection.bytes())];
    all.extend(sections(Content::Codes, quantizer));
    match reduction {
        Reduction::Euclidean => {}
        Reduction::Sphere { radius } => head.radius = *radius,
        Reduction::Product(transform) => {
            let (mean, axes, gains) = (transform.mean.bytes(), transform.axes.bytes(), transform.gains.bytes());
            all.extend(sections(Content::Codes, [(b"MEAN", mean), (b"AXES", axes), (b"GAIN", gains)]));
        }
    }
}

fn encode_parts<'a>(parts: &'a Parts, head: &mut Head, all: &mut Vec<Section<'a>>) {
    let Parts { layers, coding: Coding { form, cells, sketches, .. }, rows, next_copy, zeros, checks, .. } = parts;
    (head.width, head.upper_layers) = (layers.bottom.width() as u32, layers.upper.len() as u32);
    all.extend(sections(
        Content::Other,
        [(b"COPY", next_copy.bytes()), (b"ZERO", zeros.bytes()), (b"VROW", rows.bytes())],
    ));
    let checks = checks.iter().flat_map(|check| check.to_words()).flat_map(u32::to_le_bytes);
    all.push(Section { tag: *b"CHEK", content: Content::Other, bytes: checks.collect() });
    match form {
        Form::Lean { codes, terms } => {
            let (codes, floor_levels) = codes.parts();
            all.extend(sections(Content::Codes, [(b"VLEN", terms.bytes()), (b"CODE", codes), (b"DOUB", floor_levels)]));
        }
        Form::Fast { largest_square, .. } => head.largest_square = *largest_square,
    }
    all.extend(sections(Content::Codes, [(b"SKCH", sketches.slots.bytes())]));
    all.extend(sections(Content::Edges, [(b"EDGE", layers.bottom.words().bytes())]));
    if let Some((codes, floor_levels)) = cells.centers.as_ref().map(|centers| centers.parts()) {
        let (starts, groups) = (cells.starts.bytes(), cells.groups.bytes());
        let cells = [(b"CELL", starts), (b"CCOD", codes), (b"CDOU", floor_levels), (b"CSGN", groups)];
        all.extend(sections(Content::Codes, cells));
    }
    for (level, Landmarks { layer, below, vertices }) in (1..).zip(&layers.upper) {
        let [e, b, v] = [b'E', b'B', b'V'].map(|kind| layer_tag(kind, level));
        all.extend(sections(
            Content::Landmarks,
            [(&e, layer.words().bytes()), (&b, below.bytes()), (&v, vertices.bytes())],
        ));
    }
}
