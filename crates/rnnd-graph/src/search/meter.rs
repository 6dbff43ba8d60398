//! What a search with a budget or a `cancel` has used up, beyond the distances that its query counts itself.

use std::cell::Cell;

/// Watches the search of one graph. Under a budget it serves one query at a time.
pub(crate) struct Meter<'a> {
    /// The work that a query may do, in distances and calls of the predicate; `u64::MAX` if there is no limit.
    pub budget: u64,
    cancel: Option<&'a dyn Fn() -> bool>,
    /// Once `cancel` has cut some work short, the search must fail whatever it says next.
    was_cancelled: Cell<bool>,
    /// The calls of the predicate for the current query, in all graphs.
    pub predicate_calls: Cell<u64>,
}

impl<'a> Meter<'a> {
    /// A meter, unless there is nothing for it to watch.
    #[inline]
    pub fn new(budget: u64, cancel: Option<&'a dyn Fn() -> bool>) -> Option<Self> {
        let meter = Self { budget, cancel, was_cancelled: Cell::new(false), predicate_calls: Cell::new(0) };
        (budget < u64::MAX || cancel.is_some()).then_some(meter)
    }

    /// Asks the caller whether the search is cancelled.
    #[inline]
    pub fn is_cancelled(&self) -> bool {
        self.was_cancelled.set(self.was_cancelled.get() || self.cancel.is_some_and(|cancel| cancel()));
        self.was_cancelled.get()
    }

    /// Whether [`Self::is_cancelled`] has ever said so.
    pub fn was_cancelled(&self) -> bool {
        self.was_cancelled.get()
    }

    /// The work that is left for a query that has computed this many `distances`. A cancelled search has none.
    #[inline]
    pub fn work_left(&self, distances: u64) -> u64 {
        if self.is_cancelled() { 0 } else { self.budget.saturating_sub(distances + self.predicate_calls.get()) }
    }
}
