//! The `HEAD` section of a stored graph, which holds its sizes and settings. The `encode` module writes it, and the
//! `decode` module reads it.
//!
//! A *code* is a compressed row, and the *quantizer* projects, scales and rounds a row to make its code. The *fast*
//! layout keeps data for estimating distances beside the edges, and the *lean* layout does not. `docs/index-file.md`
//! describes the whole format.

use bytemuck::{Pod, Zeroable};
use rnnd_codes::codes::Bits;
use rnnd_distance::Metric;
use rnnd_support::container::Tag;

/// A metric is stored as its position in this list, so the order must not change.
pub(super) const METRICS: [Metric; 5] =
    [Metric::L2, Metric::Cosine, Metric::InnerProduct, Metric::Hamming, Metric::Jaccard];
/// The number of bits in a code's component is stored as its position in this list.
pub(super) const BITS: [Bits; 4] = [Bits::Four, Bits::Seven, Bits::One(Metric::Hamming), Bits::One(Metric::Jaccard)];

/// Returns the tag of one of an upper layer's three sections, such as `UE01`. `kind` is `E` for the layer's edges, `B`
/// for its vertices' numbers in the layer below, and `V` for their numbers in the bottom layer.
pub(super) fn layer_tag(kind: u8, level: usize) -> Tag {
    [b'U', kind, b'0' + (level / 10) as u8, b'0' + (level % 10) as u8]
}

/// The contents of the `HEAD` section, exactly as they are stored.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Head {
    pub rows: u32,
    pub dim: u32,
    /// The metric's position in `METRICS`.
    pub metric: u32,
    /// The most edges that a vertex of the bottom layer has room for, or zero if the graph has no edges.
    pub width: u32,
    pub upper_layers: u32,
    /// The position in `BITS` of the number of bits in a code's component.
    pub bits: u32,
    /// The number of leading components of each edge's direction whose signs the fast layout keeps, or zero in the lean
    /// layout.
    pub sign_bits: u32,
    /// The factor by which the quantizer scales a row, its noise floor (the squared distance below which rounding
    /// drowns the true one), and its rounding bias (what rounding adds to a squared distance on average).
    pub quantizer: [f32; 3],
    /// In the fast layout, any projection matrix is stored as bytes. This is the value of one step of such a byte.
    pub weight_step: f32,
    /// In the fast layout under inner product on rows of many different norms, the largest squared norm of a code.
    pub largest_square: f32,
    /// Under inner product on rows that all have about one norm, a number just over the largest norm. It is zero
    /// otherwise.
    pub radius: f64,
    /// A loss that about nine in ten rows do not exceed. A row's *loss* is the squared norm of what projection removes
    /// from it, plus four times that of what clipping removes, at the codes' scale.
    pub usual_loss: f32,
    /// A share from 0 to 1 that scales how far past the k-th best distance a search looks. Zero marks codes from format
    /// version 1 or 2.
    pub slack_share: f32,
    /// The kind of projection: 0 for a matrix or for no projection, and 1 for a rotation.
    pub projection: u64,
}
