//! The fixed-size headers of an index file, and the numbers by which it stores enums. The modules `encode` and `decode`
//! share them, and the file that lists a sharded index's shards uses the same numbers. See `docs/index-file.md`.

use bytemuck::{Pod, Zeroable};
use rnnd_distance::internal::Kind;
use rnnd_graph::Layout;

use crate::error::damaged;
use crate::{KeyKind, Metric, Result, Store};

/// A file stores an enum's value as its position in this list or one of those below, so their order must not change.
pub(crate) const METRICS: [Metric; 5] =
    [Metric::L2, Metric::Cosine, Metric::InnerProduct, Metric::Hamming, Metric::Jaccard];
pub(super) const KINDS: [Kind; 5] = [Kind::F32, Kind::F16, Kind::U8, Kind::I8, Kind::Bf16];
pub(super) const LAYOUTS: [Layout; 3] = [Layout::Auto, Layout::Fast, Layout::Lean];
pub(super) const STORES: [Store; 3] = [Store::Exact, Store::F16, Store::EightBit];
pub(crate) const KEY_KINDS: [KeyKind; 2] = [KeyKind::Number, KeyKind::Text];

/// Returns the number that a file stores for `value`, which is its position in the list `all`.
pub(crate) fn position<T: PartialEq>(all: &[T], value: T) -> u32 {
    all.iter().position(|other| *other == value).expect("every value is listed") as u32
}

/// Returns the value that a stored number stands for, and fails if the list `all` has no such position.
pub(crate) fn choice<T: Copy>(all: &[T], position: u32) -> Result<T> {
    all.get(position as usize).copied().ok_or_else(|| damaged("its settings are impossible"))
}

/// The header of the whole index. `kind` (the rows' element type), `metric`, `layout` (of the graphs in memory),
/// `key_kind` and `store` (the precision in which rows are stored) are positions in the lists above.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Head {
    pub seed: u64,
    pub next_id: u64,
    /// The recall that the index was tuned to, or zero if it was not tuned or the recall is not known.
    pub tuned_recall: f64,
    pub dim: u32,
    pub kind: u32,
    pub metric: u32,
    pub layout: u32,
    pub key_kind: u32,
    pub segments: u32,
    /// RNN-Descent's parameters S, R, T1 and T2, for `Preset::Paper`. All are zero for `Preset::Fast`.
    pub schedule: [u16; 4],
    /// The tuned `k`, beam (the candidates that a search keeps) and degree limit (the edges that it follows from a
    /// vertex, or zero for all), and the number of rows at the time of tuning. All are zero if the index is not tuned.
    pub tuned: [u32; 4],
    /// 1 if the index's first graph comes from a file of format version 1, and otherwise 0. A search with a filter or
    /// removed rows then widens the caller's beam, as the release that wrote version 1 did.
    pub has_version_1_beams: u32,
    pub store: u32,
}

/// The header of one segment, which is a table of rows with its graph.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct SegmentHead {
    /// The element type in which the segment's rows are stored, as a position in `KINDS`. For rows that
    /// `Store::EightBit` has rounded it is `f32`, the type that they are read as.
    pub kind: u32,
    /// The number of rows that are marked as removed.
    pub removed: u32,
}
