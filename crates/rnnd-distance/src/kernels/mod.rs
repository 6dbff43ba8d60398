//! The inner loops, each written once over the vector trait. `tests/oracles` has an oracle for each.
//!
//! Vector operations belong in `for` loops. An adapter such as `for_each` may stay out of line, where it lacks the CPU's
//! features and each instruction becomes a call.

pub mod byte_matrix;
pub mod codes;
pub mod edges;
pub mod floats;
pub mod panels;
pub mod rotation;
pub mod shorts;
pub mod sorted;
pub mod whole;
