//! The read-only inputs that all parts of a graph search share.
//!
//! A search works on vertices, whereas filters, answers and *groups* (sets of rows, such as the chunks of one document)
//! are in terms of rows. Equal rows share one vertex, so [`Context`] also translates from a vertex to its rows.

use rnnd_codes::Space;

use super::plan::Plan;
use super::query::Query;
use super::request::Request;
use super::selection::Selection;
use crate::parts::Parts;

/// Everything that stays the same while one graph answers a batch of queries.
pub(super) struct Context<'a> {
    /// The rows, with their metric.
    pub space: Space<'a>,
    /// The graph's edges, and its compressed copies of the rows.
    pub parts: &'a Parts,
    /// The caller's settings.
    pub request: &'a Request,
    /// Which rows may be returned.
    pub selection: &'a Selection<'a>,
    /// How many candidates to keep, and what each way of searching would cost, as worked out for this graph.
    pub plan: &'a Plan,
}

impl Context<'_> {
    /// Returns the first of the equal rows that a vertex of the bottom layer stands for.
    #[inline(always)]
    pub fn first_row(&self, vertex: u32) -> u32 {
        self.parts.first_row(vertex, self.space.rows.len())
    }

    /// Returns whether a vertex of the bottom layer has at least one row that may be returned.
    #[inline(always)]
    pub fn allows(&self, vertex: u32) -> bool {
        let has_allowed_row = || self.parts.copies(self.first_row(vertex)).any(|row| self.selection.allows(row));
        self.selection.vertices().is_none_or(|vertices| vertices.set.contains(vertex))
            && (self.selection.predicate.is_none() || has_allowed_row())
    }

    /// Returns the group of a vertex's first allowed row, and whether the vertex has several rows. Those rows may
    /// belong to different groups.
    pub fn group_of(&self, vertex: u32) -> (u64, bool) {
        let first = self.first_row(vertex);
        if self.parts.copies(first).nth(1).is_none() {
            return (self.selection.group(first), false);
        }
        let allowed = self.parts.copies(first).find(|&row| self.selection.allows(row));
        (self.selection.group(allowed.unwrap_or(first)), true)
    }

    /// Returns what is left of the budget of `query`, after `more` distances that its own count does not include yet. A
    /// budget limits the distances computed plus the calls of the caller's row predicate. Without a budget the result
    /// is huge, and in a cancelled search it is zero.
    #[inline(always)]
    pub fn work_left(&self, query: &Query, more: u64) -> u64 {
        self.selection.work_left(query.distance_evals + more)
    }

    /// Returns how many of each vertex's edges a search may follow.
    #[inline(always)]
    pub fn max_degree(&self) -> usize {
        self.request.max_degree.unwrap_or(usize::MAX)
    }
}
