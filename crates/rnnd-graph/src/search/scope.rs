//! The options that apply to one graph in a search of several: which of its rows are allowed, their *keys* (numbers
//! that identify them in an answer), and their *groups* (such as their documents).
//!
//! Callers build a [`Scope`]. The search checks it against the graph and turns it into a `Selection`, which is what the
//! inner loops consult.

use std::fmt;

use rnnd_distance::{Error, ErrorKind, Result};

use super::meter::Meter;
use super::selection::Selection;
use crate::filter::Filter;
use crate::graph::{Graph, check_keys};

/// Totals over the graphs that a batch of queries has searched so far. The next graph's number, default keys and
/// default weight follow from them.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Searched {
    graphs: u32,
    rows: u64,
    vertices: u64,
}

impl Searched {
    #[inline]
    pub fn add(&mut self, graph: &Graph) {
        self.graphs = self.graphs.saturating_add(1);
        self.rows += graph.len() as u64;
        self.vertices += graph.vertices() as u64;
    }
}

/// The options for one graph in [`Queries::search`](crate::Queries::search): which of its rows may be returned, and
/// under which keys.
///
/// The default allows every row, and gives it the key `row + the number of rows in the graphs searched before`. To
/// restrict the rows, use [`filter`](Self::filter) for a condition that changes from one query to the next, and
/// [`only`](Self::only) for a set of rows that serves many queries. [`Queries`](crate::Queries) has an example.
#[must_use]
#[derive(Clone, Copy, Default)]
pub struct Scope<'a> {
    pub(super) filter: Option<&'a Filter>,
    pub(super) predicate: Option<&'a dyn Fn(u32) -> bool>,
    pub(super) predicate_share: Option<f64>,
    pub(super) keys: Option<&'a [u64]>,
    pub(super) weight: Option<f64>,
    pub(super) groups: Option<&'a dyn Fn(u32) -> u64>,
    pub(super) cancel: Option<&'a dyn Fn() -> bool>,
}

impl<'a> Scope<'a> {
    /// Allows only the rows of `filter`, which must have been made for this graph. That is faster than a
    /// [predicate](Self::filter), as [`Search::only`](crate::Search::only) explains. If a scope has both, a row must
    /// pass both.
    pub fn only(self, filter: &'a Filter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    /// Allows only the rows for whose number the predicate `allow` returns true. The search may call it for any row,
    /// and more than once for the same row, but only on the calling thread.
    pub fn filter(self, allow: &'a dyn Fn(u32) -> bool) -> Self {
        Self { predicate: Some(allow), ..self }
    }

    /// Tells the search what share of the rows the [predicate](Self::filter) accepts, from 0 to 1, so that it can plan
    /// better. A caller whose predicate rules out deleted rows knows that share, for example. If the scope also has a
    /// filter from `only`, the share is of that filter's rows.
    pub fn share(self, share: f64) -> Self {
        Self { predicate_share: Some(share), ..self }
    }

    /// Gives each row a key, which is reported as [`Neighbor::key`](crate::Neighbor::key). Keys must be unique across
    /// all the graphs that are searched. An empty slice makes each row's key its number in this graph.
    ///
    /// Rows at equal distances come in order of key. Equal rows share one vertex, which lists them in the order of the
    /// keys that the graph was built with, so pass those keys for this to hold among equal rows too.
    pub fn keys(self, keys: &'a [u64]) -> Self {
        Self { keys: Some(keys), ..self }
    }

    /// Sets the function that maps a row's number to its group, such as its document, for a search that wants [only a
    /// few rows of each group](crate::Search::per_group).
    ///
    /// A group must have the same number in all graphs. A row that is mapped to [`NO_GROUP`](crate::NO_GROUP) is not
    /// limited, and without this function no row is.
    pub fn groups(self, group_of_row: &'a dyn Fn(u32) -> u64) -> Self {
        Self { groups: Some(group_of_row), ..self }
    }

    /// Sets the share of the answer that this graph is expected to hold, from 0 to 1. The lower it is, the sooner the
    /// search leaves this graph when earlier graphs have given nearer rows.
    ///
    /// The default is this graph's share of the vertices in all graphs searched so far, including itself. A `Cursor`
    /// ignores the weight.
    pub fn weight(self, weight: f64) -> Self {
        Self { weight: Some(weight), ..self }
    }

    /// Makes the search call `cancel` every few microseconds, on the calling thread, and fail with [`Error::Cancelled`]
    /// once that returns true.
    pub fn cancel(self, cancel: &'a dyn Fn() -> bool) -> Self {
        Self { cancel: Some(cancel), ..self }
    }

    /// Checks this scope against `graph`, and runs `job` with the resulting selection. `earlier` describes the graphs
    /// that were searched before. If the search is cancelled meanwhile, an error replaces the job's outcome.
    #[inline]
    pub(super) fn with_selection<T>(
        &self,
        graph: &Graph,
        earlier: Searched,
        budget: u64,
        job: impl FnOnce(Selection<'_>) -> Result<T>,
    ) -> Result<T> {
        let meter = Meter::new(budget, self.cancel);
        if meter.as_ref().is_some_and(Meter::is_cancelled) {
            return Err(Error::Cancelled);
        }
        let outcome = job(Selection { meter: meter.as_ref(), ..self.selection(graph, earlier)? });
        if meter.as_ref().is_some_and(Meter::was_cancelled) { Err(Error::Cancelled) } else { outcome }
    }

    #[inline]
    fn selection(&self, graph: &Graph, earlier: Searched) -> Result<Selection<'a>> {
        let Self { filter, predicate, predicate_share, keys, weight, groups, .. } = *self;
        filter.map_or(Ok(()), |filter| filter.check(graph))?;
        check_keys(keys.unwrap_or_default(), graph.len())?;
        if !predicate_share.iter().chain(&weight).all(|share| (0.0..=1.0).contains(share)) {
            return Err(ErrorKind::OutOfRange.invalid("a share or a weight must be from 0 to 1"));
        }
        let vertices = graph.vertices().max(1) as f64;
        Ok(Selection {
            filter,
            predicate,
            predicate_share,
            weight: weight.unwrap_or_else(|| vertices / (vertices + earlier.vertices as f64)),
            keys: keys.unwrap_or_default(),
            first_key: keys.map_or(earlier.rows, |_| 0),
            groups,
            graph: earlier.graphs,
            meter: None,
        })
    }
}

impl fmt::Debug for Scope<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Scope").field("filter", &self.filter).field("weight", &self.weight).finish_non_exhaustive()
    }
}
