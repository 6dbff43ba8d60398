//! Turning an index into the *sections* of its file: runs of bytes, each with a tag of four letters. The sections for
//! the whole index come first, and then those of each *segment*, a table of rows with its graph. `Index::write_to`
//! writes the sections, and `Index::stats` adds up their sizes. See `docs/index-file.md`.

use std::borrow::Cow;
use std::io::{self, Write};

use bytemuck::bytes_of;
use rnnd_graph::{Graph, Layout};
use rnnd_support::container::{Checksummer, Summary, Tag, parallel_checksum};

use super::settings::{Head, KEY_KINDS, KINDS, LAYOUTS, METRICS, STORES, SegmentHead, position};
use crate::store::Segment;
use crate::tune::Tuned;
use crate::{Index, KeyKind, Result};

/// The names of the parts by which [`Stats::part_bytes`](crate::Stats::part_bytes) reports an index's size. `codes` are
/// the compressed rows, `blocks` are the edges as `Layout::Fast` stores them, and `landmarks` are the upper layers.
pub(super) const PARTS: [&str; 9] =
    ["rows", "keys", "labels", "codes", "edges", "blocks", "landmarks", "queries", "other"];

pub(super) enum Section<'a> {
    /// Plain bytes, whose size counts towards `part`, one of [`PARTS`].
    Bytes { tag: Tag, part: &'static str, bytes: Cow<'a, [u8]> },
    /// A segment's graph, which `rnnd-graph` writes in its own format.
    Graph(&'a Graph),
}

fn section<'a>(tag: &Tag, part: &'static str, bytes: impl Into<Cow<'a, [u8]>>) -> Section<'a> {
    Section::Bytes { tag: *tag, part, bytes: bytes.into() }
}

impl Section<'_> {
    pub fn len(&self) -> u64 {
        match self {
            Self::Bytes { bytes, .. } => bytes.len() as u64,
            Self::Graph(graph) => graph.stored_size().total,
        }
    }

    /// Returns how many of this section's bytes count towards the part `name`, one of [`PARTS`]. A graph's bytes that
    /// are in no part here are later counted as `other`.
    pub fn weight_in(&self, name: &str) -> u64 {
        match (self, name) {
            (Self::Bytes { part, .. }, _) if *part == name => self.len(),
            (Self::Graph(graph), "codes") => graph.stored_size().codes,
            (Self::Graph(graph), "landmarks") => graph.stored_size().landmarks,
            (Self::Graph(graph), "edges") if graph.layout() == Layout::Lean => graph.stored_size().edges,
            (Self::Graph(graph), "blocks") if graph.layout() == Layout::Fast => graph.stored_size().edges,
            _ => 0,
        }
    }

    /// Returns the tag, length and checksum that the file's table of sections records for this section.
    pub fn summary(&self) -> Result<Summary> {
        let (tag, checksum) = match self {
            Self::Bytes { tag, bytes, .. } => (*tag, parallel_checksum(bytes)),
            Self::Graph(graph) => {
                let mut sum = Checksummer::default();
                graph.write_to(&mut sum)?;
                (*b"GRPH", sum.finish())
            }
        };
        Ok(Summary { tag, len: self.len(), checksum })
    }

    pub fn write_to(&self, mut out: impl Write) -> io::Result<()> {
        match self {
            Self::Bytes { bytes, .. } => out.write_all(bytes),
            Self::Graph(graph) => graph.write_to(out),
        }
    }
}

/// Returns the sections of `index`, in the order of the file. Empty sections are left out.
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
        store: position(&STORES, index.recipe.store),
    };
    let mut sections = vec![
        section(b"HEAD", "other", bytes_of(&head).to_vec()),
        section(
            b"RNDG",
            "other",
            index.rounding().map_or(Vec::new(), |rounding| bytes_of(&rounding.to_words()).to_vec()),
        ),
        section(b"SAMP", "queries", index.sample_queries.0.bytes()),
        section(b"TUNE", "queries", index.tuned.as_ref().map_or(&[][..], |tuned| tuned.queries.bytes())),
        section(b"LNUM", "labels", if index.has_number_labels { &[1][..] } else { &[] }),
        section(b"ATCH", "other", index.attachment()),
    ];
    index.segments.iter().for_each(|segment| encode_segment(segment, &mut sections));
    sections.retain(|section| section.len() > 0);
    sections
}

fn encode_segment<'a>(Segment { table, graph, removed }: &'a Segment, sections: &mut Vec<Section<'a>>) {
    let head = SegmentHead { kind: position(&KINDS, table.values.kind()), removed: removed.count() as u32 };
    sections.extend([
        section(b"SEGM", "other", bytes_of(&head).to_vec()),
        section(b"ROWS", "rows", table.values.bytes()),
        section(b"RCEN", "rows", table.values.compact().map_or(&[][..], |rows| rows.centers.bytes())),
        section(b"IDS ", "keys", table.ids.bytes()),
        section(b"IMAP", "keys", table.map(KeyKind::Number).0.bytes()),
        section(b"KEND", "keys", table.keys.ends.bytes()),
        section(b"KTXT", "keys", table.keys.text.bytes()),
        section(b"KMAP", "keys", table.map(KeyKind::Text).0.bytes()),
        section(b"LEND", "labels", table.labels.texts.ends.bytes()),
        section(b"LTXT", "labels", table.labels.texts.text.bytes()),
        section(b"LROW", "labels", table.labels.numbers.bytes()),
        section(b"GONE", "other", removed.words().flat_map(u64::to_le_bytes).collect::<Vec<_>>()),
        Section::Graph(graph),
    ]);
}
