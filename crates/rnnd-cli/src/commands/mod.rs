//! Each command's flags and what it prints.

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
