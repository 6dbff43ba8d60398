//! The fixed-size record of a stored graph.

use bytemuck::{Pod, Zeroable};
use rnnd_codes::codes::Bits;
use rnnd_distance::Metric;
use rnnd_support::container::Tag;

/// A stored choice is a position in one of these.
pub(super) const METRICS: [Metric; 5] =
    [Metric::L2, Metric::Cosine, Metric::InnerProduct, Metric::Hamming, Metric::Jaccard];
pub(super) const BITS: [Bits; 4] = [Bits::Four, Bits::Seven, Bits::One(Metric::Hamming), Bits::One(Metric::Jaccard)];

/// The tag of one of an upper layer's three sections.
pub(super) fn layer_tag(kind: u8, level: usize) -> Tag {
    [b'U', kind, b'0' + (level / 10) as u8, b'0' + (level % 10) as u8]
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub struct Head {
    pub rows: u32,
    pub dim: u32,
    pub metric: u32,
    /// The most edges of a vertex in the bottom layer; zero if the graph has no edges.
    pub width: u32,
    pub upper_layers: u32,
    pub bits: u32,
    /// Zero in the lean layout.
    pub sign_bits: u32,
    /// Its scale, noise floor and rounding bias.
    pub quantizer: [f32; 3],
    /// In the fast layout, the value of a weight of one in the projection, and the largest square of a code.
    pub weight_step: f32,
    pub largest_square: f32,
    /// Under inner product on rows of one length, that length; otherwise zero.
    pub radius: f64,
    pub usual_loss: f32,
    /// Zero in a codec from version 1 or 2.
    pub slack_share: f32,
    /// 0 for a matrix or for none, and 1 for a rotation.
    pub projection: u64,
}
