//! The library as its users see it, against brute force. One binary, so that it links once.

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
