//! An index as named sections. See `docs/index-file.md`.

use std::borrow::Cow;
use std::sync::Arc;

use bytemuck::{Zeroable, bytes_of, cast_slice};
use rnnd_distance::internal::codes::Projection;
use rnnd_graph::internal::{Codec, Coding, Form, Landmarks, Parts, Reduction};

use super::container::Tag;
use super::settings::{BITS, Head, KEY_KINDS, KINDS, LAYOUTS, METRICS, SegmentHead, layer_tag, position};
use crate::store::Segment;
use crate::tune::Tuned;
use crate::{Index, KeyKind};

/// What [`Stats::part_bytes`](crate::Stats::part_bytes) calls the parts.
pub(super) const PARTS: [&str; 9] =
    ["rows", "keys", "labels", "codes", "edges", "blocks", "landmarks", "queries", "other"];

pub(super) struct Section<'a> {
    pub tag: Tag,
    /// One of [`PARTS`].
    pub part: &'static str,
    pub bytes: Cow<'a, [u8]>,
}

fn section<'a>(tag: &Tag, part: &'static str, bytes: impl Into<Cow<'a, [u8]>>) -> Section<'a> {
    Section { tag: *tag, part, bytes: bytes.into() }
}

/// The sections of `index`. An empty one is left out.
pub(super) fn encode(index: &Index) -> Vec<Section<'_>> {
    let numbers = |Tuned { defaults, rows, .. }: &Tuned| {
        [defaults.k, defaults.beam, defaults.max_degree.unwrap_or(0), *rows].map(|number| number as u32)
    };
    let head = Head {
        seed: index.recipe.seed,
        next_id: index.next_id,
        tuned_recall: index.tuned_recall().map_or(0.0, |(recall, _)| recall),
        dim: index.dim() as u32,
        kind: position(&KINDS, index.kind),
        metric: position(&METRICS, index.metric),
        layout: position(&LAYOUTS, index.recipe.layout),
        key_kind: position(&KEY_KINDS, index.key_kind),
        segments: index.segments.len() as u32,
        schedule: index.recipe.paper.map_or([0; 4], |schedule| schedule.values()),
        tuned: index.tuned.as_ref().map_or([0; 4], numbers),
        has_version_1_beams: index.has_version_1_beams.into(),
    };
    let mut sections = vec![
        section(b"HEAD", "other", bytes_of(&head).to_vec()),
        section(b"SAMP", "queries", index.sample_queries.values.bytes()),
        section(b"TUNE", "queries", index.tuned.as_ref().map_or(&[][..], |tuned| tuned.queries.bytes())),
        section(b"ATCH", "other", index.attachment()),
    ];
    for (at, segment) in index.segments.iter().enumerate() {
        encode_segment(segment, index.codec().filter(|_| at > 0), &mut sections);
    }
    sections.retain(|section| !section.bytes.is_empty());
    sections
}

/// `main_codec` has been written already.
fn encode_segment<'a>(
    Segment { table, graph, removed }: &'a Segment,
    main_codec: Option<&Arc<Codec>>,
    sections: &mut Vec<Section<'a>>,
) {
    let mut head = SegmentHead {
        kind: position(&KINDS, table.matrix.view().kind()),
        removed: removed.count() as u32,
        ..SegmentHead::zeroed()
    };
    let of_graph = graph.as_ref().map(|graph| encode_graph(graph, main_codec, &mut head));
    sections.extend([
        section(b"SEGM", "other", bytes_of(&head).to_vec()),
        section(b"ROWS", "rows", table.matrix.view().bytes()),
        section(b"SCAL", "other", table.checked.scales.bytes()),
        section(b"IDS ", "keys", table.ids.bytes()),
        section(b"IMAP", "keys", table.map(KeyKind::Number).0.bytes()),
        section(b"KEND", "keys", table.keys.ends.bytes()),
        section(b"KTXT", "keys", table.keys.text.bytes()),
        section(b"KMAP", "keys", table.map(KeyKind::Text).0.bytes()),
        section(b"LEND", "labels", table.labels.ends.bytes()),
        section(b"LTXT", "labels", table.labels.text.bytes()),
        section(b"GONE", "other", removed.words().flat_map(u64::to_le_bytes).collect::<Vec<_>>()),
    ]);
    sections.extend(of_graph.into_iter().flatten());
}

fn encode_codec<'a>(codec: &'a Codec, head: &mut SegmentHead) -> Vec<Section<'a>> {
    let Codec { quantizer, reduction, shape, usual_loss, slack_share, is_legacy } = codec;
    let (numbers, center, origin, projection) = quantizer.parts();
    (head.bits, head.quantizer, head.usual_loss) = (position(&BITS, quantizer.bits()), numbers, *usual_loss);
    head.slack_share = if *is_legacy { 0.0 } else { *slack_share };
    match projection {
        Projection::Bytes(matrix) => head.weight_step = matrix.parts().1,
        Projection::Rotation(_) => head.projection = 1,
        Projection::None | Projection::Shorts(_) => {}
    }
    head.sign_bits = shape.map_or(0, |shape| shape.sign_bits as u32);
    let mut sections = vec![
        section(b"CNTR", "codes", cast_slice(center)),
        section(b"ORIG", "codes", cast_slice(origin)),
        section(b"PROJ", "codes", projection.bytes()),
    ];
    match reduction {
        Reduction::Euclidean => {}
        Reduction::Sphere { radius } => head.radius = *radius,
        Reduction::Product(transform) => {
            sections.extend([
                section(b"MEAN", "codes", transform.mean.bytes()),
                section(b"AXES", "codes", transform.axes.bytes()),
                section(b"GAIN", "codes", transform.gains.bytes()),
            ]);
            sections.extend((!is_legacy).then(|| section(b"COLS", "codes", transform.column_squares.bytes())));
        }
    }
    sections
}

fn encode_graph<'a>(graph: &'a Parts, main_codec: Option<&Arc<Codec>>, head: &mut SegmentHead) -> Vec<Section<'a>> {
    let Parts { layers, coding: Coding { codec, form, cells }, rows, next_copy, zeros, .. } = graph;
    (head.width, head.upper_layers) = (layers.bottom.width() as u32, layers.upper.len() as u32);
    let mut sections = Vec::new();
    if main_codec.is_some_and(|main| Arc::ptr_eq(main, codec)) {
        head.shares_codec = 1;
    } else {
        sections = encode_codec(codec, head);
    }
    sections.extend([
        section(b"COPY", "other", next_copy.bytes()),
        section(b"ZERO", "other", zeros.bytes()),
        section(b"VROW", "other", rows.bytes()),
    ]);
    match form {
        Form::Lean { codes, terms } => sections.extend([
            section(b"VLEN", "codes", terms.bytes()),
            section(b"CODE", "codes", codes.parts().0),
            section(b"DOUB", "codes", codes.parts().1),
            section(b"EDGE", "edges", layers.bottom.words().bytes()),
        ]),
        Form::Fast { largest_square, .. } => {
            head.largest_square = *largest_square;
            sections.push(section(b"EDGE", "blocks", layers.bottom.words().bytes()));
        }
    }
    if let Some(centers) = &cells.centers {
        let parts = [cells.starts.bytes(), centers.parts().0, centers.parts().1, cells.groups.bytes()];
        sections.extend(
            [b"CELL", b"CCOD", b"CDOU", b"CSGN"]
                .into_iter()
                .zip(parts)
                .map(|(tag, bytes)| section(tag, "codes", bytes)),
        );
    }
    for (level, Landmarks { layer, below, vertices }) in (1..).zip(&layers.upper) {
        let parts = [(b'E', layer.words()), (b'B', below), (b'V', vertices)];
        sections.extend(parts.map(|(kind, values)| section(&layer_tag(kind, level), "landmarks", values.bytes())));
    }
    sections
}
