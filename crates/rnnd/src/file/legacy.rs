//! Files of format versions 1 and 2. Their graphs have today's sections, but among the segment's own, and other records.

use bytemuck::{Pod, Zeroable};
use rnnd_graph::Graph;
use rnnd_support::container::Sections;

use super::settings::{Head, SegmentHead};
use crate::Result;
use crate::limits::MAX_BEAM;
use crate::search::Goal;

/// Bytes in version 2's record of the whole index, which today's starts with.
pub(super) const VERSION_2_HEAD: usize = std::mem::offset_of!(Head, has_version_1_beams);

/// Version 2's record of a segment.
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
    /// The graph of a segment of this many `rows`, in an index with this `head`.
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

/// The beam that does today what `beam` did in version 1's release, in a search that has a filter or removed rows.
/// That release planned for half as many rows again, with 1.5 places in the beam for each.
pub(crate) fn version_1_beam(beam: usize, goal: Goal) -> usize {
    let wanted = match goal {
        Goal::Nearest(k) => k,
        Goal::Within(_) => beam.div_ceil(3),
    };
    (beam.max(wanted) + 3 * wanted / 4).min(MAX_BEAM)
}

/// Version 1 has one segment, and this in place of both records.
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
    /// k, the beam, and the degree limit or zero.
    defaults: [u32; 3],
}

impl Version1 {
    /// As version 2 would have had it.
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
