//! The rows of one graph that a search may return, in the form that the graph search and the exact scans consult.
//!
//! Two things can restrict the rows. A *filter* is a set that was prepared in advance, so its rows can be counted and
//! *listed*. A *predicate* is the caller's function, which has to be called for each row. A row is *allowed* if it
//! passes both. A filter may have a *graph of its own*, built on only its rows, which is then searched instead. A
//! budget limits a query's *work*, which is its distances plus its calls of the predicate.

use std::ops::Range;

use rnnd_support::random;

use super::best::NamedRow;
use super::groups::NO_GROUP;
use super::meter::Meter;
use crate::filter::{AllowedVertices, Filter, Guide};
use crate::graph::Graph;
use crate::parts::Parts;

/// A loop that does nothing but call the predicate checks for cancellation once in this many calls.
const CALLS_PER_CHECK: usize = 64;

/// The allowed rows of one graph, their keys and groups, and the limit on the work of searching them.
#[derive(Clone, Copy, Default)]
pub(crate) struct Selection<'a> {
    pub filter: Option<&'a Filter>,
    pub predicate: Option<&'a dyn Fn(u32) -> bool>,
    /// The share of the rows that the predicate accepts, if the caller has said.
    pub predicate_share: Option<f64>,
    /// The share of the answer that this graph is expected to hold, in a search of several graphs. The lower it is, the
    /// sooner the search leaves this one.
    pub weight: f64,
    /// Each row's key, which identifies it in an answer and breaks ties. If the slice is empty, a row's key is
    /// `first_key + row`.
    pub keys: &'a [u64],
    pub first_key: u64,
    /// Maps a row to its group, such as its document, if rows have groups.
    pub groups: Option<&'a dyn Fn(u32) -> u64>,
    /// The graph's number among those that are searched.
    pub graph: u32,
    /// Set if the search has a budget or can be cancelled.
    pub meter: Option<&'a Meter<'a>>,
}

impl<'a> Selection<'a> {
    /// Returns the edges and compressed rows to search. Those are the `usual` ones of the graph, unless the filter has
    /// a graph of its own. `None` means that the rows have to be scanned, as when the filter allows very few.
    #[inline]
    pub(crate) fn parts(&self, usual: Option<&'a Parts>) -> Option<&'a Parts> {
        match self.filter.map(|filter| &filter.guide) {
            None | Some(Guide::Vertices(_)) => usual,
            Some(Guide::None) => None,
            Some(Guide::Graph(own)) => Some(own),
        }
    }

    /// Returns the identity of `graph`, and the address of the [parts](Self::parts) that are searched for it. A search
    /// that pauses compares this pair to check that it is resumed with the same graph, and on the same edges.
    pub(crate) fn identity(&self, graph: &'a Graph) -> (u64, Option<usize>) {
        (graph.identity, self.parts(graph.parts.as_ref()).map(|parts| std::ptr::from_ref(parts).addr()))
    }

    /// Returns how many rows the searched edges cover: the filter's rows if it has a graph of its own, and otherwise
    /// all `rows`.
    #[inline]
    pub(crate) fn rows_in_graph(&self, rows: usize) -> usize {
        self.filter.filter(|filter| matches!(filter.guide, Guide::Graph(_))).map_or(rows, |filter| filter.rows().len())
    }

    /// Returns the vertices that have a row in the filter; equal rows share a vertex. Returns `None` if there is no
    /// filter, or if the filter needs no such set because it has a graph of its own or is scanned.
    #[inline(always)]
    pub(crate) fn vertices(&self) -> Option<&'a AllowedVertices> {
        match &self.filter?.guide {
            Guide::Vertices(vertices) => Some(vertices),
            _ => None,
        }
    }

    /// Returns about how many of the graph's `rows` are allowed, without calling the predicate. Returns `None` if there
    /// is only a predicate, and its share is not known.
    #[inline]
    pub(crate) fn known_count(&self, rows: usize) -> Option<f64> {
        /// The share of a filter's rows that a predicate is assumed to accept, unless the caller has said.
        const ASSUMED_SHARE: f64 = 0.9;
        let accepted =
            self.predicate.map_or(Some(1.0), |_| self.predicate_share.or(self.filter.map(|_| ASSUMED_SHARE)))?;
        Some(accepted * self.listed(rows) as f64)
    }

    /// Returns how many of the graph's `rows` pass the filter, whatever the predicate says.
    #[inline]
    pub(crate) fn listed(&self, rows: usize) -> usize {
        self.filter.map_or(rows, |filter| filter.rows().len())
    }

    /// Returns the work that one query may do, which is `u64::MAX` if there is no budget.
    #[inline]
    pub(crate) fn budget(&self) -> u64 {
        self.meter.map_or(u64::MAX, |meter| meter.budget)
    }

    /// Returns the work that is left for a query that has computed this many `distances`. A cancelled search has none
    /// left.
    #[inline(always)]
    pub(crate) fn work_left(&self, distances: u64) -> u64 {
        self.meter.map_or(u64::MAX, |meter| meter.work_left(distances))
    }

    #[inline]
    pub(crate) fn is_cancelled(&self) -> bool {
        self.meter.is_some_and(Meter::is_cancelled)
    }

    /// Returns about how many of the graph's `rows` are allowed. If that is not [known](Self::known_count), random rows
    /// are tested until enough of them have been allowed for an estimate, or the sample reaches its size limit.
    pub(crate) fn count(&self, rows: usize) -> f64 {
        /// With this many allowed rows in the sample, the estimate has a relative error of about `1 / √16`, or a
        /// quarter.
        const ENOUGH: usize = 16;
        /// The sample uses at most `budget / BUDGET_PARTS` of the work.
        const BUDGET_PARTS: u64 = 8;
        self.known_count(rows).unwrap_or_else(|| {
            // The sample grows only as the square root of the number of rows, so that it costs far less than a scan.
            let most = (rows.min(ENOUGH * rows.isqrt()) as u64).min(self.budget() / BUDGET_PARTS) as usize;
            let (mut tried, mut allowed) = (0, 0);
            while allowed < ENOUGH && tried < most && !(tried % CALLS_PER_CHECK == 0 && self.is_cancelled()) {
                allowed += usize::from(self.allows(random::below(0, tried as u64, rows) as u32));
                tried += 1;
            }
            rows as f64 * allowed as f64 / tried.max(1) as f64
        })
    }

    /// Returns the rows in this range that pass the filter, in order. The predicate is not called.
    pub(crate) fn listed_rows(&self, rows: Range<u32>) -> impl Iterator<Item = u32> {
        let every = if self.filter.is_some() { 0..0 } else { rows.clone() };
        self.filter.into_iter().flat_map(move |filter| filter.rows().within(rows.clone())).chain(every)
    }

    /// Replaces the contents of `block` with the next rows from `listed` that the predicate accepts, up to `most` of
    /// them. Stops early if the search is cancelled or `work` is used up. Each call of the predicate counts as one unit
    /// of work, and each accepted row as one more for the distance that it will cost.
    #[inline]
    pub(crate) fn take_allowed(
        &self,
        listed: &mut impl Iterator<Item = u32>,
        most: usize,
        mut work: u64,
        block: &mut Vec<u32>,
    ) {
        block.clear();
        if self.predicate.is_none() {
            return block.extend(listed.take(work.min(most as u64) as usize));
        }
        for calls in 1.. {
            let goes_on = block.len() < most && work > 0 && !(calls % CALLS_PER_CHECK == 0 && self.is_cancelled());
            let Some(row) = goes_on.then(|| listed.next()).flatten() else { return };
            let is_allowed = self.accepts(row);
            block.extend(is_allowed.then_some(row));
            work = work.saturating_sub(1 + u64::from(is_allowed));
        }
    }

    /// Returns whether the predicate accepts a row, or true if there is no predicate. The call counts against the
    /// budget.
    #[inline(always)]
    fn accepts(&self, row: u32) -> bool {
        self.predicate.is_none_or(|predicate| {
            self.meter.iter().for_each(|meter| meter.predicate_calls.set(meter.predicate_calls.get() + 1));
            predicate(row)
        })
    }

    #[inline(always)]
    pub(crate) fn allows(&self, row: u32) -> bool {
        self.filter.is_none_or(|filter| filter.rows().contains(row)) && self.accepts(row)
    }

    #[inline(always)]
    pub(crate) fn group(&self, row: u32) -> u64 {
        self.groups.map_or(NO_GROUP, |group| group(row))
    }

    /// Returns the row together with its graph's number, its key and its group.
    #[inline(always)]
    pub(crate) fn named(&self, row: u32) -> NamedRow {
        let key = self.keys.get(row as usize).copied().unwrap_or(self.first_key + u64::from(row));
        NamedRow { row, graph: self.graph, key, group: self.group(row) }
    }
}
