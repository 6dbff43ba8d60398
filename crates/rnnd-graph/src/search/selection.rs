//! The rows of one graph that a search may return.

use rnnd_support::random;

use super::best::NamedRow;
use super::groups::NO_GROUP;
use crate::filter::{AllowedVertices, Filter, Guide};
use crate::parts::Parts;

/// A row must pass both `filter` and `allow`.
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

    /// How many of the `rows` that graph has.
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

    /// The same, if need be from a sample that grows until it holds enough allowed rows to tell.
    pub(crate) fn count(&self, rows: usize) -> f64 {
        /// With this many, the count is good to about a quarter.
        const ENOUGH: usize = 16;
        self.known_count(rows).unwrap_or_else(|| {
            let (mut tried, mut allowed) = (0, 0);
            // The sample grows only as the root of the rows, so that it costs far less than a scan.
            while allowed < ENOUGH && tried < rows.min(ENOUGH * rows.isqrt()) {
                allowed += usize::from(self.allows(random::below(0, tried as u64, rows) as u32));
                tried += 1;
            }
            rows as f64 * allowed as f64 / tried.max(1) as f64
        })
    }

    /// The allowed ones among the `rows`, in order.
    pub(crate) fn rows(&self, rows: usize) -> impl Iterator<Item = u32> {
        let (every, allow) = (0..if self.filter.is_some() { 0 } else { rows as u32 }, self.allow);
        let listed = self.filter.into_iter().flat_map(|filter| filter.rows().iter());
        listed.chain(every).filter(move |&row| allow.is_none_or(|allow| allow(row)))
    }

    #[inline(always)]
    pub(crate) fn allows(&self, row: u32) -> bool {
        self.filter.is_none_or(|filter| filter.rows().contains(row)) && self.allow.is_none_or(|allow| allow(row))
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
