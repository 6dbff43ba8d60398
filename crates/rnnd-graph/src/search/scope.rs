//! What a search takes from one of several graphs.

use std::fmt;

use rnnd_distance::{Error, ErrorKind, Result};

use super::meter::Meter;
use super::selection::Selection;
use crate::filter::Filter;
use crate::graph::{Graph, check_keys};

/// The totals of the graphs that some queries have been put to so far.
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

/// Which of one graph's rows [`Queries::search`](crate::Queries::search) may return, and under which keys. By default
/// all of them, numbered on from the rows of the graphs searched before.
#[must_use]
#[derive(Clone, Copy, Default)]
pub struct Scope<'a> {
    pub(super) filter: Option<&'a Filter>,
    pub(super) allow: Option<&'a dyn Fn(u32) -> bool>,
    pub(super) allow_share: Option<f64>,
    pub(super) keys: Option<&'a [u64]>,
    pub(super) weight: Option<f64>,
    pub(super) groups: Option<&'a dyn Fn(u32) -> u64>,
    pub(super) cancel: Option<&'a dyn Fn() -> bool>,
}

impl<'a> Scope<'a> {
    /// See [`Search::only`](crate::Search::only).
    pub fn only(self, filter: &'a Filter) -> Self {
        Self { filter: Some(filter), ..self }
    }

    /// Allows only the rows whose number `allow` accepts. It may be asked about any row, more than once, but only on
    /// the calling thread.
    pub fn filter(self, allow: &'a dyn Fn(u32) -> bool) -> Self {
        Self { allow: Some(allow), ..self }
    }

    /// Tells what share of the rows that predicate accepts, as a host knows of those that it has not deleted. The
    /// search then plans better.
    pub fn share(self, share: f64) -> Self {
        Self { allow_share: Some(share), ..self }
    }

    /// Each row's key, which must be unique among all the graphs searched; or none, if the keys are the row numbers. Ties
    /// come in order of key, so these should be the keys that the graph was built with.
    pub fn keys(self, keys: &'a [u64]) -> Self {
        Self { keys: Some(keys), ..self }
    }

    /// Gives each row's group, such as its document, for a search that wants [a few of each](crate::Search::per_group). A
    /// group has the same number in all graphs. A row of [`NO_GROUP`](crate::NO_GROUP) counts alone, as all do by default.
    pub fn groups(self, group_of_row: &'a dyn Fn(u32) -> u64) -> Self {
        Self { groups: Some(group_of_row), ..self }
    }

    /// The share of the answer that this graph is expected to hold, from 0 to 1. The less it is, the sooner the
    /// earlier graphs' rows end its search. By default it is its share of the vertices searched so far.
    pub fn weight(self, weight: f64) -> Self {
        Self { weight: Some(weight), ..self }
    }

    /// Asks `cancel` every few microseconds, on the calling thread, and fails with [`Error::Cancelled`] once it returns true.
    pub fn cancel(self, cancel: &'a dyn Fn() -> bool) -> Self {
        Self { cancel: Some(cancel), ..self }
    }

    /// Lends `job` the rows of `graph` that this scope selects, after the `earlier` graphs have been searched. The job's
    /// outcome is replaced by an error if it was cancelled.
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
        let Self { filter, allow, allow_share, keys, weight, groups, .. } = *self;
        filter.map_or(Ok(()), |filter| filter.check(graph))?;
        check_keys(keys.unwrap_or_default(), graph.len())?;
        if !allow_share.iter().chain(&weight).all(|share| (0.0..=1.0).contains(share)) {
            return Err(ErrorKind::OutOfRange.invalid("a share or a weight must be from 0 to 1"));
        }
        let vertices = graph.vertices().max(1) as f64;
        Ok(Selection {
            filter,
            allow,
            allow_share,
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
