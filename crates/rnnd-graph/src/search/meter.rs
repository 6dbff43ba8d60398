//! Enforces a search's budget and its cancellation.
//!
//! A budget limits the *work* of a query, which is the distances that it computes plus the calls of the caller's row
//! predicate. A query may search several graphs in turn, all under one budget. The query counts its own distances. The
//! [`Meter`] counts the calls, and polls the caller's `cancel` function whenever the search asks how much work is left.

use std::cell::Cell;

/// Watches the search of one graph. Under a budget it serves one query at a time.
pub(crate) struct Meter<'a> {
    /// The work that one query may do; `u64::MAX` if there is no limit.
    pub budget: u64,
    cancel: Option<&'a dyn Fn() -> bool>,
    /// Whether `cancel` has ever returned true. Some work may then have been skipped, so the search must fail even if
    /// `cancel` later returns false.
    was_cancelled: Cell<bool>,
    /// Under a budget, how often the predicate has been called for the current query, in this graph and all earlier
    /// ones. Without a budget the count does not matter.
    pub predicate_calls: Cell<u64>,
}

impl<'a> Meter<'a> {
    /// Returns a meter, or `None` if there is neither a budget nor a `cancel` to watch.
    #[inline]
    pub fn new(budget: u64, cancel: Option<&'a dyn Fn() -> bool>) -> Option<Self> {
        let meter = Self { budget, cancel, was_cancelled: Cell::new(false), predicate_calls: Cell::new(0) };
        (budget < u64::MAX || cancel.is_some()).then_some(meter)
    }

    /// Returns whether the search is cancelled, and calls `cancel` unless that is already known.
    #[inline]
    pub fn is_cancelled(&self) -> bool {
        self.was_cancelled.set(self.was_cancelled.get() || self.cancel.is_some_and(|cancel| cancel()));
        self.was_cancelled.get()
    }

    /// Returns whether [`Self::is_cancelled`] has ever returned true, without calling `cancel` again.
    pub fn was_cancelled(&self) -> bool {
        self.was_cancelled.get()
    }

    /// Returns the work that is left for a query that has computed this many `distances`. A cancelled search has none
    /// left.
    #[inline]
    pub fn work_left(&self, distances: u64) -> u64 {
        if self.is_cancelled() { 0 } else { self.budget.saturating_sub(distances + self.predicate_calls.get()) }
    }
}
