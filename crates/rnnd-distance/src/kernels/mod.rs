//! The inner loops, each written once over the vector trait. `tests/oracles` has an oracle for each.

pub mod codes;
pub mod floats;
pub mod shorts;
pub mod sorted;
