//! Searching graphs for the rows that are nearest to a query.
//!
//! A search mostly works on *codes*, which are compressed copies of the rows that give estimated distances. It measures
//! only the most promising rows *in full*, that is on the rows themselves. A query may search several graphs in turn,
//! each over rows of its own, and gets one merged answer. For each graph it goes through these steps, where each name
//! is a submodule:
//!
//! 1. `plan` chooses a route: a *walk* (a best-first search of the graph), a scan of the nearest *cells* (clusters of
//!    vertices, as in an inverted file), or an exact scan.
//! 2. `walk` carries out either of the first two routes. One of the `scorers` estimates the distances, and one of the
//!    `collectors` decides which vertices to keep as candidates and when to stop.
//! 3. `rerank` measures the candidates in full.
//! 4. `answer`, which drives steps 2 and 3, judges the result and may try again with more effort. Queries that remain
//!    unanswered go to the exact scan in `crate::scan`.
//!
//! The `queries` module has the ordinary search methods. `cursor` gives an answer a page at a time, and `steps` pauses
//! whenever it needs rows, for a caller that fetches them itself.

mod answer;
#[doc(hidden)]
mod best;
mod collectors;
mod context;
mod cost;
mod cursor;
mod found;
mod groups;
mod meter;
mod plan;
mod queries;
mod query;
mod request;
mod rerank;
mod routing;
mod scope;
mod scorers;
mod scratch;
mod selection;
mod steps;
mod walk;

pub use self::best::Best;
use self::context::Context;
pub use self::cursor::Cursor;
pub use self::found::{Found, Neighbor};
pub use self::groups::NO_GROUP;
pub use self::queries::Queries;
pub(crate) use self::query::Query;
pub use self::request::{Goal, Search, default_beam};
pub use self::routing::CodedPoints;
pub use self::scope::Scope;
pub(crate) use self::scorers::QueryCoder;
pub use self::scratch::Scratch;
pub(crate) use self::selection::Selection;
pub use self::steps::{Candidate, Steps};
pub use self::walk::Visited;
