//! The subcommands. Each module has the flags of one command or of a few related ones, and the functions that `lib.rs`
//! calls to run them.

pub mod build;
pub mod demo;
pub mod eval;
pub mod export;
pub mod inspect;
pub mod joins;
pub mod neighbors;
pub mod peek;
pub mod search;
pub mod tune;
pub mod update;
