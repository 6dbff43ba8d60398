//! The SIMD inner loops, or *kernels*, that work on quantized vectors. Each is written once, over the vector operations
//! of `rnnd-distance`, and compiled for every instruction set. `tests/oracles` checks each against a plain scalar
//! version.

pub mod byte_matrix;
pub mod codes;
pub mod edges;
pub(crate) mod outer_product;
pub mod panels;
pub mod rotation;
pub mod shorts;
pub mod sorted;
