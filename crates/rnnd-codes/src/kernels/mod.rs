//! The inner loops on codes, each written once over the vector operations of `rnnd-distance`. `tests/oracles` has a
//! plain version of each.

pub mod byte_matrix;
pub mod codes;
pub mod edges;
pub(crate) mod outer_product;
pub mod panels;
pub mod rotation;
pub mod shorts;
pub mod sorted;
