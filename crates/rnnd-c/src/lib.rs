//! rnnd's C interface: a thin layer that checks C's pointers and calls the `rnnd` crate.
//!
//! The doc comments of the public items are copied into `include/rnnd.h`, and so are written for a C programmer.
//!
//! Every exported function is `unsafe` under one contract, which `docs/c.md` gives the caller. A pointer is either null or
//! valid for its stated length during the call. A text ends in a zero byte. A handle came from this library and has not been
//! freed. Null and misaligned pointers, and lengths that contradict each other, are detected and become errors.

#![allow(clippy::missing_safety_doc, reason = "all functions share the contract above")]

mod changes;
mod describe;
mod error;
mod index;
mod pointers;
mod rows;
mod search;
