//! The fixed-size records of an index file. See `docs/index-file.md`.

use bytemuck::{Pod, Zeroable};
use rnnd_distance::internal::Kind;
use rnnd_graph::Layout;

use crate::error::damaged;
use crate::{KeyKind, Metric, Result, Store};

/// A stored choice is a position in one of these.
pub(crate) const METRICS: [Metric; 5] =
    [Metric::L2, Metric::Cosine, Metric::InnerProduct, Metric::Hamming, Metric::Jaccard];
pub(super) const KINDS: [Kind; 5] = [Kind::F32, Kind::F16, Kind::U8, Kind::I8, Kind::Bf16];
pub(super) const LAYOUTS: [Layout; 3] = [Layout::Auto, Layout::Fast, Layout::Lean];
pub(super) const STORES: [Store; 3] = [Store::Exact, Store::F16, Store::EightBit];
pub(crate) const KEY_KINDS: [KeyKind; 2] = [KeyKind::Number, KeyKind::Text];

pub(crate) fn position<T: PartialEq>(all: &[T], value: T) -> u32 {
    all.iter().position(|other| *other == value).expect("every value is listed") as u32
}

pub(crate) fn choice<T: Copy>(all: &[T], position: u32) -> Result<T> {
    all.get(position as usize).copied().ok_or_else(|| damaged("its settings are impossible"))
}

/// What holds for the whole index.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Head {
    pub seed: u64,
    pub next_id: u64,
    /// Zero if it is not known.
    pub tuned_recall: f64,
    pub dim: u32,
    pub kind: u32,
    pub metric: u32,
    pub layout: u32,
    pub key_kind: u32,
    pub segments: u32,
    /// S, R, T1 and T2; all zero for the fast preset.
    pub schedule: [u16; 4],
    /// k, the beam, the degree limit or zero, and the number of rows then; all zero if the index is not tuned.
    pub tuned: [u32; 4],
    /// 1 if the main graph is from a file of version 1.
    pub has_version_1_beams: u32,
    pub store: u32,
}

/// What holds for one segment.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct SegmentHead {
    /// The type that its rows are stored in, or read as if they are compact.
    pub kind: u32,
    pub removed: u32,
}
