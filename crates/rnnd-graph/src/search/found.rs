//! The public view of an answer: the rows that a search has found for one query, and what finding them cost. One answer
//! may merge the rows of several graphs.

use super::query::Query;

/// A row that a search found.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Neighbor {
    /// The row's number in its own graph, from 0.
    pub row: u32,
    /// The number of the graph that holds the row. Graphs count from 0, in the order in which they were given to
    /// [`Queries::search`](crate::Queries::search).
    pub graph: usize,
    /// The key, or identifying number, that [`Scope::keys`](crate::Scope::keys) gave the row. If the scope gave none,
    /// the key is `row` plus the number of rows in all the graphs that were searched before the row's graph.
    pub key: u64,
    /// The row's distance from the query, measured on the row itself and not estimated. Under L2 it is squared.
    pub distance: f32,
}

/// The answer to one query. It borrows the [`Scratch`](crate::Scratch) of the search, so copy the neighbours out before
/// the next search.
#[derive(Clone, Copy, Debug)]
pub struct Found<'a>(pub(super) &'a Query);

impl<'a> Found<'a> {
    /// Returns the rows found, from near to far. Rows whose distances are equal, before those are rounded to `f32`,
    /// come in order of key.
    #[inline]
    pub fn neighbors(&self) -> impl ExactSizeIterator<Item = Neighbor> + Clone + use<'a> {
        self.0.result.neighbors()
    }

    /// Returns how many distances the search computed, counting both estimates from compressed rows and distances
    /// measured on the rows themselves.
    pub fn distance_evals(&self) -> u64 {
        self.0.distance_evals
    }

    /// Returns whether the [budget](crate::Search::budget), a limit on the query's work, cut the search short, so that
    /// it may have found fewer or worse rows.
    pub fn ran_out(&self) -> bool {
        self.0.ran_out
    }
}
