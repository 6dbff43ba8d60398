//! Reading files of format versions 1 and 2, for the module `decode`. A file is a series of *sections*, or tagged runs
//! of bytes; see `docs/index-file.md`.
//!
//! An index is a list of *segments*, each a table of rows with its graph. The current format nests each graph in one
//! section. In these versions, the graph's sections lie among those of its segment, and the graph's header fields are
//! part of the segment's header.

use bytemuck::{Pod, Zeroable};
use rnnd_graph::Graph;
use rnnd_support::container::Sections;

use super::settings::{Head, SegmentHead};
use crate::Result;
use crate::limits::MAX_BEAM;
use crate::search::Goal;

/// The size in bytes of version 2's header of the whole index, which is a prefix of the current `Head`.
pub(super) const VERSION_2_HEAD: usize = std::mem::offset_of!(Head, has_version_1_beams);

/// Version 2's header of a segment: the current `SegmentHead`, and then fields of `rnnd_graph::internal::Head`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct OldSegmentHead {
    pub segment: SegmentHead,
    width: u32,
    upper_layers: u32,
    bits: u32,
    sign_bits: u32,
    quantizer: [f32; 3],
    weight_step: f32,
    largest_square: f32,
}

impl OldSegmentHead {
    /// Decodes the graph from the `sections` of a segment that has this many `rows`, in an index with this `head`.
    pub fn graph(self, head: &Head, rows: usize, sections: &mut Sections) -> Result<Graph> {
        let Self { width, upper_layers, bits, sign_bits, quantizer, weight_step, largest_square, .. } = self;
        let (rows, dim, metric, zeros) = (rows as u32, head.dim, head.metric, Zeroable::zeroed());
        let head = rnnd_graph::internal::Head {
            rows,
            dim,
            metric,
            width,
            upper_layers,
            bits,
            sign_bits,
            quantizer,
            weight_step,
            largest_square,
            ..zeros
        };
        Ok(rnnd_graph::internal::decode(&head, sections)?)
    }
}

/// Returns the beam that finds as much as `beam` found in the release that wrote version 1, for a search with a filter
/// or removed rows. The *beam* is the number of candidates that a search keeps.
///
/// That release planned such a search for 50% more rows than were wanted, and kept 1.5 more candidates for each extra
/// row. So the beam grows by `0.5 × 1.5 = 3/4` of the rows wanted. A search within a radius counts as wanting a third
/// of the beam.
pub(crate) fn version_1_beam(beam: usize, goal: Goal) -> usize {
    let wanted = match goal {
        Goal::Nearest(k) => k,
        Goal::Within(_) => beam.div_ceil(3),
    };
    (beam.max(wanted) + 3 * wanted / 4).min(MAX_BEAM)
}

/// The only header of a version 1 file, which describes both the index and its single segment.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Version1 {
    seed: u64,
    next_id: u64,
    dim: u32,
    kind: u32,
    metric: u32,
    removed: u32,
    built_rows: u32,
    width: u32,
    upper_layers: u32,
    bits: u32,
    quantizer: [f32; 3],
    schedule: [u16; 4],
    /// The default `k`, beam and degree limit, where the degree limit is the most edges that a search follows from a
    /// vertex, or zero for no limit.
    defaults: [u32; 3],
}

impl Version1 {
    /// Converts this header to version 2's headers of the index and of the segment.
    pub fn upgrade(self) -> (Head, OldSegmentHead) {
        const UNTUNED: [u32; 3] = [10, 96, 0];
        let Self { seed, next_id, dim, kind, metric, removed, width, upper_layers, bits, quantizer, schedule, .. } =
            self;
        let [k, mut beam, degree] = self.defaults;
        if removed > 0 && (1..=MAX_BEAM as u32).contains(&beam) {
            beam = version_1_beam(beam as usize, Goal::Nearest(k as usize)) as u32;
        }
        let tuned = if self.defaults == UNTUNED { [0; 4] } else { [k, beam, degree, self.built_rows] };
        let head = Head { seed, next_id, dim, kind, metric, segments: 1, schedule, tuned, ..Head::zeroed() };
        let segment = OldSegmentHead {
            segment: SegmentHead { kind, removed },
            width,
            upper_layers,
            bits,
            quantizer,
            ..Zeroable::zeroed()
        };
        (Head { has_version_1_beams: 1, ..head }, segment)
    }
}
