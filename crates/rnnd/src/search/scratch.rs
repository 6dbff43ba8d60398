//! The working memory of a search. `rnnd-graph` searches in a `Scratch`, and leaves its results in the `Queries` that
//! borrows it. This module keeps one `Scratch` for each thread, so that searches need not allocate, and copies the
//! results out as hits.

use std::cell::Cell;

use rnnd_graph::{Found, Queries, Scratch};
use rnnd_support::reserve;

use crate::{Answers, Effort, Hit, Result};

/// Lends `job` this thread's reusable search memory. The memory is taken out of the thread-local while it is in use, so
/// a filter's predicate may start a search of its own, and a panic merely drops the memory.
#[inline]
pub(crate) fn with_scratch<R>(job: impl FnOnce(&mut Scratch) -> R) -> R {
    thread_local!(static IDLE: Cell<Option<Box<Scratch>>> = const { Cell::new(None) });
    let mut scratch = IDLE.try_with(Cell::take).ok().flatten().unwrap_or_default();
    let result = job(&mut scratch);
    scratch.shrink();
    let _thread_is_ending = IDLE.try_with(|idle| idle.set(Some(scratch)));
    result
}

impl Effort {
    pub(crate) fn of(found: Found<'_>) -> Self {
        Self { distance_evals: found.distance_evals(), ran_out: found.ran_out() }
    }
}

impl Answers {
    /// Appends the hits and the effort of each of the `queries`.
    pub(crate) fn push_found(&mut self, queries: &Queries<'_>) -> Result<()> {
        queries.found().try_for_each(|found| self.push(found.neighbors().map(Hit::of), Effort::of(found)))
    }
}

/// Appends the hits of the first of the `queries` to `hits`, and returns what that query cost.
#[inline]
pub(crate) fn take_hits(queries: &Queries<'_>, hits: &mut Vec<Hit>) -> Result<Effort> {
    let Some(found) = queries.found().next() else { return Ok(Effort::default()) };
    reserve(hits, found.neighbors().len())?;
    hits.extend(found.neighbors().map(Hit::of));
    Ok(Effort::of(found))
}
