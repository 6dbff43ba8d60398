//! Tests the public API of `rnnd`, mostly by comparing its answers with brute force.
//!
//! All these modules form one test binary, so that the library is linked only once.

mod bad_input;
mod bits;
mod building;
mod damage;
mod documents;
mod files;
mod filters;
mod joins;
mod keys;
mod layouts;
mod mixtures;
mod model;
mod older_formats;
mod searching;
mod several_graphs;
mod shapes;
mod shards;
mod sharing;
mod stores;
mod support;
mod unusual_rows;
mod updating;
