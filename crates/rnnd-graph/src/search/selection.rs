//! The rows of one graph that a search may return.

use std::ops::Range;

use rnnd_support::random;

use super::best::NamedRow;
use super::groups::NO_GROUP;
use super::meter::Meter;
use crate::filter::{AllowedVertices, Filter, Guide};
use crate::graph::Graph;
use crate::parts::Parts;

/// A loop that only calls the predicate asks whether the search is cancelled once in this many calls.
const CALLS_PER_CHECK: usize = 64;

/// The rows of one graph that a search may return, what it calls them, and what limits its work. A row must pass both `filter`
/// and `allow`.
#[derive(Clone, Copy, Default)]
pub(crate) struct Selection<'a> {
    pub filter: Option<&'a Filter>,
    pub allow: Option<&'a dyn Fn(u32) -> bool>,
    /// The share of the rows that `allow` accepts, if that is known.
    pub allow_share: Option<f64>,
    /// This graph's share of all the rows searched, if others were searched before it; otherwise 1.
    pub weight: f64,
    /// Each row's key, which breaks ties. If there are none, they count on from `first_key`.
    pub keys: &'a [u64],
    pub first_key: u64,
    /// Each row's group, if rows have any.
    pub groups: Option<&'a dyn Fn(u32) -> u64>,
    /// The graph's number among those that are searched.
    pub graph: u32,
    /// Set if the search has a budget or can be cancelled.
    pub meter: Option<&'a Meter<'a>>,
}

impl<'a> Selection<'a> {
    /// The graph to search in place of the rows' `usual` one.
    #[inline]
    pub(crate) fn parts(&self, usual: Option<&'a Parts>) -> Option<&'a Parts> {
        match self.filter.map(|filter| &filter.guide) {
            None | Some(Guide::Vertices(_)) => usual,
            Some(Guide::None) => None,
            Some(Guide::Graph(own)) => Some(own),
        }
    }

    /// What tells a search that it has been given the same `graph` again: the graph's identity, and the address of the edges
    /// that are searched in its place.
    pub(crate) fn identity(&self, graph: &'a Graph) -> (u64, Option<usize>) {
        (graph.identity, self.parts(graph.parts.as_ref()).map(|parts| std::ptr::from_ref(parts).addr()))
    }

    /// How many of the `rows` the graph that is searched has.
    #[inline]
    pub(crate) fn rows_in_graph(&self, rows: usize) -> usize {
        self.filter.filter(|filter| matches!(filter.guide, Guide::Graph(_))).map_or(rows, |filter| filter.rows().len())
    }

    /// The filter's vertices in that graph, unless it has all.
    #[inline(always)]
    pub(crate) fn vertices(&self) -> Option<&'a AllowedVertices> {
        match &self.filter?.guide {
            Guide::Vertices(vertices) => Some(vertices),
            _ => None,
        }
    }

    /// How many of the `rows` are allowed, unless a predicate has a say.
    #[inline]
    pub(crate) fn known_count(&self, rows: usize) -> Option<f64> {
        /// What a predicate is taken to accept of a filter's rows.
        const MOST: f64 = 0.9;
        let accepted = self.allow.map_or(Some(1.0), |_| self.allow_share.or(self.filter.map(|_| MOST)))?;
        Some(accepted * self.listed(rows) as f64)
    }

    /// How many of the `rows` the filter allows, before any predicate is asked.
    #[inline]
    pub(crate) fn listed(&self, rows: usize) -> usize {
        self.filter.map_or(rows, |filter| filter.rows().len())
    }

    /// The work that a query may do; `u64::MAX` if it has no budget.
    #[inline]
    pub(crate) fn budget(&self) -> u64 {
        self.meter.map_or(u64::MAX, |meter| meter.budget)
    }

    /// The work that is left for a query that has computed this many `distances`. A cancelled search has none.
    #[inline(always)]
    pub(crate) fn work_left(&self, distances: u64) -> u64 {
        self.meter.map_or(u64::MAX, |meter| meter.work_left(distances))
    }

    #[inline]
    pub(crate) fn is_cancelled(&self) -> bool {
        self.meter.is_some_and(Meter::is_cancelled)
    }

    /// How many of the `rows` are allowed, if need be from a sample that grows until it holds enough allowed rows to tell.
    pub(crate) fn count(&self, rows: usize) -> f64 {
        /// With this many, the count is good to about a quarter.
        const ENOUGH: usize = 16;
        /// The sample takes at most one part in this many of a budget.
        const BUDGET_PARTS: u64 = 8;
        self.known_count(rows).unwrap_or_else(|| {
            // The sample grows only as the root of the rows, so that it costs far less than a scan.
            let most = (rows.min(ENOUGH * rows.isqrt()) as u64).min(self.budget() / BUDGET_PARTS) as usize;
            let (mut tried, mut allowed) = (0, 0);
            while allowed < ENOUGH && tried < most && !(tried % CALLS_PER_CHECK == 0 && self.is_cancelled()) {
                allowed += usize::from(self.allows(random::below(0, tried as u64, rows) as u32));
                tried += 1;
            }
            rows as f64 * allowed as f64 / tried.max(1) as f64
        })
    }

    /// The rows in this range that the filter allows, in order. The predicate has not been asked about them.
    pub(crate) fn listed_rows(&self, rows: Range<u32>) -> impl Iterator<Item = u32> {
        let every = if self.filter.is_some() { 0..0 } else { rows.clone() };
        self.filter.into_iter().flat_map(move |filter| filter.rows().within(rows.clone())).chain(every)
    }

    /// Fills `block` with up to `most` of the next `listed` rows that the predicate accepts. It stops early once it has used up
    /// this much `work`, counting each call of the predicate, and the distance that each accepted row will cost.
    #[inline]
    pub(crate) fn take_allowed(
        &self,
        listed: &mut impl Iterator<Item = u32>,
        most: usize,
        mut work: u64,
        block: &mut Vec<u32>,
    ) {
        block.clear();
        if self.allow.is_none() {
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

    /// Whether the predicate, if there is one, accepts a row.
    #[inline(always)]
    fn accepts(&self, row: u32) -> bool {
        self.allow.is_none_or(|allow| {
            self.meter.iter().for_each(|meter| meter.predicate_calls.set(meter.predicate_calls.get() + 1));
            allow(row)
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

    #[inline(always)]
    pub(crate) fn named(&self, row: u32) -> NamedRow {
        let key = self.keys.get(row as usize).copied().unwrap_or(self.first_key + u64::from(row));
        NamedRow { row, graph: self.graph, key, group: self.group(row) }
    }
}
