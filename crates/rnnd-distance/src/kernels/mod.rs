//! The inner loops, each written once over the vector trait. `tests/oracles` has an oracle for each.

pub mod byte_matrix;
pub mod codes;
pub mod edges;
pub mod floats;
pub mod panels;
pub mod rotation;
pub mod shorts;
pub mod sorted;
pub mod whole;
