//! rnnd's C interface, for C, C++ and any language that can call C. It is a thin layer that checks the caller's
//! pointers and then calls the `rnnd` crate, which Rust programs should use directly.
//!
//! The doc comments of the public items are copied into `include/rnnd.h`, and so are written for a C programmer.
//!
//! Every exported function that takes a pointer is `unsafe` under one *pointer contract*, which the header and
//! `docs/c.md` state for the caller:
//!
//! - A pointer is either null or valid for its stated length throughout the call.
//! - A string ends in a zero byte.
//! - A handle (an index, a filter or a cursor) came from this library and has not been freed.
//!
//! A null pointer where a value is required, a misaligned pointer, and lengths that contradict each other are detected
//! and become errors. The functions that free a handle check only for null.

#![deny(missing_docs, clippy::missing_errors_doc)]
#![allow(clippy::missing_safety_doc, reason = "all functions share the contract above")]

mod changes;
mod choices;
mod describe;
mod error;
mod index;
mod pointers;
mod rows;
mod search;
