//! The constants by which C names an element type, a metric, a layout or a store, and their conversion to and from the
//! enums of the `rnnd` crate. A *layout* is how an index's graph is arranged in memory, and a *store* is how precisely
//! its vectors, or *rows*, are kept.

use rnnd::{ElementType, Layout, Metric, Store};

use crate::error::{Failure, Outcome, RNND_ERROR_OUT_OF_RANGE};

/// An element type: each value is a `float`.
pub const RNND_F32: u32 = 0;
/// An element type: each value is an IEEE 754 half-precision float.
pub const RNND_F16: u32 = 1;
/// An element type: each value is a bfloat16.
pub const RNND_BF16: u32 = 2;
/// An element type: each value is a `uint8_t`. Under `RNND_HAMMING` and `RNND_JACCARD`, it holds eight packed bits.
pub const RNND_U8: u32 = 3;
/// An element type: each value is an `int8_t`. Under `RNND_HAMMING` and `RNND_JACCARD`, the value plus 128 is a byte of
/// eight packed bits.
pub const RNND_I8: u32 = 4;

/// A metric: the squared Euclidean distance.
pub const RNND_L2: u32 = 0;
/// A metric: one minus the cosine of the angle between two vectors.
pub const RNND_COSINE: u32 = 1;
/// A metric: minus the dot product, so that the largest product is the nearest.
pub const RNND_INNER_PRODUCT: u32 = 2;
/// A metric for rows of packed bits: the number of bits that differ.
pub const RNND_HAMMING: u32 = 3;
/// A metric for rows of packed bits: `1 - (bits set in both rows) / (bits set in either row)`.
pub const RNND_JACCARD: u32 = 4;

/// A layout: rnnd chooses the fast or the lean one to suit the rows. Use this unless you need one in particular.
pub const RNND_LAYOUT_AUTO: u32 = 0;
/// A layout: the graph is stored for the fastest searches, and takes more memory.
pub const RNND_LAYOUT_FAST: u32 = 1;
/// A layout: the graph is stored in the least memory.
pub const RNND_LAYOUT_LEAN: u32 = 2;

/// A store: the index keeps every value as it was given.
pub const RNND_STORE_EXACT: u32 = 0;
/// A store: the index rounds the rows' values to half-precision floats, if that makes the rows smaller.
pub const RNND_STORE_F16: u32 = 1;
/// A store: the index rounds the rows' values to about one byte each, if that makes the rows smaller.
pub const RNND_STORE_8BIT: u32 = 2;

/// A table that pairs each C constant of one option with the Rust value that it stands for.
pub(crate) type Choices<T> = &'static [(u32, T)];

pub(crate) const ELEMENT_TYPES: Choices<ElementType> = &[
    (RNND_F32, ElementType::F32),
    (RNND_F16, ElementType::F16),
    (RNND_BF16, ElementType::Bf16),
    (RNND_U8, ElementType::U8),
    (RNND_I8, ElementType::I8),
];
pub(crate) const METRICS: Choices<Metric> = &[
    (RNND_L2, Metric::L2),
    (RNND_COSINE, Metric::Cosine),
    (RNND_INNER_PRODUCT, Metric::InnerProduct),
    (RNND_HAMMING, Metric::Hamming),
    (RNND_JACCARD, Metric::Jaccard),
];
pub(crate) const LAYOUTS: Choices<Layout> =
    &[(RNND_LAYOUT_AUTO, Layout::Auto), (RNND_LAYOUT_FAST, Layout::Fast), (RNND_LAYOUT_LEAN, Layout::Lean)];
pub(crate) const STORES: Choices<Store> =
    &[(RNND_STORE_EXACT, Store::Exact), (RNND_STORE_F16, Store::F16), (RNND_STORE_8BIT, Store::EightBit)];

/// Returns the value that the constant `number` stands for. If there is none, the error gives the option's `name`.
pub(crate) fn choice<T: Copy>(choices: Choices<T>, number: u32, name: &str) -> Outcome<T> {
    let unknown = || Failure { status: RNND_ERROR_OUT_OF_RANGE, message: format!("there is no {name} {number}") };
    choices.iter().find(|choice| choice.0 == number).map(|choice| choice.1).ok_or_else(unknown)
}

/// Returns the constant that stands for `chosen`, or `u32::MAX` if C has none for it.
pub(crate) fn number_of<T: PartialEq>(choices: Choices<T>, chosen: T) -> u32 {
    choices.iter().find(|choice| choice.1 == chosen).map_or(u32::MAX, |choice| choice.0)
}
