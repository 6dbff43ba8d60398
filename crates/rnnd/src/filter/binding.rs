//! Working out which rows a filter allows, and caching the result. Searches call `Filter::bound` to get it.
//!
//! An index is a list of *segments*, each a table of rows with its own graph. A *binding* holds a filter's allowed rows
//! in one segment. A segment's rows never change, apart from being marked as removed, so a binding is normally computed
//! once, and serves every clone of the index that shares the segment. A *live* row is one that has not been removed. A
//! filter from `Index::filter_with_graph` also has its *own graph*, of only the allowed rows, in each binding that has
//! too many of them to scan.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
use rnnd_graph::{Graph, RowSet};
use rnnd_support::{Threads, process_id, reserve};

use super::operators::Step;
use super::{Filter, Rule};
use crate::control::Control;
use crate::error::invalid;
use crate::store::{Removed, Segment};
use crate::{Index, Result};

#[derive(Clone)]
struct Binding {
    /// The segment's graph, whose address identifies the segment. A weak pointer keeps that address from being reused,
    /// but lets the graph's edges be freed.
    graph: Weak<Graph>,
    /// If the filter uses a caller's predicate, these are the rows that it was not asked about, because they had been
    /// removed before the binding was made. A clone of the index in which one is still live cannot use this binding.
    unasked: Removed,
    filter: Arc<rnnd_graph::Filter>,
}

impl Binding {
    fn address(&self) -> *const Graph {
        self.graph.as_ptr()
    }
}

/// A filter's bindings for the segments that some clone of the index still holds, sorted by the address of their
/// graphs.
#[derive(Default)]
pub(super) struct Bindings {
    all: ArcSwap<Vec<Binding>>,
    /// A lock on building the filter's own graph: zero if it is free, and otherwise the holder's process id plus one. A
    /// mutex would stay locked for good in a forked child, whereas this counts as free in any other process.
    builder: AtomicU64,
}

/// A snapshot of a filter's bindings, which a search reads without a lock.
pub(crate) struct Bound(Guard<Arc<Vec<Binding>>>);

impl Bound {
    /// Returns the filter's allowed rows in `segment`, which may include removed rows, or `None` if it has no binding.
    #[inline]
    pub fn of(&self, segment: &Segment) -> Option<&rnnd_graph::Filter> {
        self.binding(segment).map(|binding| &*binding.filter)
    }

    #[inline]
    fn binding(&self, segment: &Segment) -> Option<&Binding> {
        self.0.get(self.0.binary_search_by_key(&Arc::as_ptr(&segment.graph), Binding::address).ok()?)
    }

    /// Returns whether `segment` has a binding that covers all its live rows.
    #[inline]
    fn has(&self, segment: &Segment) -> bool {
        self.binding(segment).is_some_and(|binding| binding.unasked.is_within(&segment.removed))
    }
}

impl Bindings {
    /// Returns a snapshot of the bindings, or `None` if any segment of `index` lacks a valid one.
    #[inline]
    pub fn current(&self, index: &Index) -> Option<Bound> {
        Some(Bound(self.all.load())).filter(|bound| index.segments.iter().all(|segment| bound.has(segment)))
    }

    fn has(&self, segment: &Segment) -> bool {
        Bound(self.all.load()).has(segment)
    }

    /// Stores the binding for `segment`, and drops the bindings of segments that no index holds any more.
    pub fn insert(&self, segment: &Segment, unasked: Removed, filter: rnnd_graph::Filter) {
        let binding = Binding { graph: Arc::downgrade(&segment.graph), unasked, filter: Arc::new(filter) };
        self.all.rcu(|all| {
            let mut alive = Vec::from_iter(all.iter().filter(|binding| binding.graph.strong_count() > 0).cloned());
            match alive.binary_search_by_key(&binding.address(), Binding::address) {
                Ok(position) => alive[position] = binding.clone(),
                Err(position) => alive.insert(position, binding.clone()),
            }
            alive
        });
    }

    /// Waits until no other thread is building a graph for this filter, and returns a guard that keeps the others out.
    /// Without it, all of a server's threads would build the same graph.
    fn lock_building(&self) -> impl Drop {
        struct Unlock<'a>(&'a AtomicU64);
        impl Drop for Unlock<'_> {
            fn drop(&mut self) {
                self.0.store(0, Ordering::Release);
            }
        }
        let ours = u64::from(process_id()) + 1;
        while self.builder.swap(ours, Ordering::Acquire) == ours {
            std::thread::sleep(Duration::from_millis(1));
        }
        Unlock(&self.builder)
    }

    pub fn bytes(&self) -> usize {
        self.all.load().iter().map(|binding| binding.filter.bytes()).sum()
    }
}

impl Filter {
    /// Returns the filter's bindings for every segment of `index`, and first makes any that are missing.
    #[inline]
    pub(crate) fn bound(&self, index: &Index) -> Result<Bound> {
        self.bound_with(index, Control::default)
    }

    /// Does what `bound` does. If the filter's own graph has to be built, `control` makes the `Control` through which
    /// the caller can cancel that build.
    #[inline]
    pub(crate) fn bound_with<'a>(&self, index: &Index, control: impl Fn() -> Control<'a>) -> Result<Bound> {
        loop {
            if let Some(bound) = self.0.bindings.current(index).filter(|_| self.0.owner == index.lineage) {
                return Ok(bound);
            }
            // A build runs on a private pool, because the current pool's other threads may be blocked in
            // `lock_building`, waiting for this very build.
            self.bind(
                index,
                &Control { threads: Threads { avoids_current_pool: true, ..index.threads }, ..control() },
            )?;
        }
    }

    /// Makes a binding for each segment of `index` that lacks a valid one.
    #[cold]
    fn bind(&self, index: &Index, control: &Control<'_>) -> Result<()> {
        self.check()?;
        if self.0.owner != index.lineage {
            return Err(invalid("the filter was made for another index"));
        }
        for segment in index.segments.iter().filter(|segment| !self.0.bindings.has(segment)) {
            let rows = self.rows(index, segment)?;
            let asks = self
                .steps()
                .any(|step| step.operand().is_some_and(|operand| matches!(operand.0.rule, Rule::Predicate(_))));
            let unasked = if asks { segment.removed.clone() } else { Removed::default() };
            if !self.0.wants_graph || !segment.graph.has_edges() {
                self.0.bindings.insert(segment, unasked, segment.graph.filter(rows)?);
                continue;
            }
            let _building = self.0.bindings.lock_building();
            if !self.0.bindings.has(segment) {
                let filter = control.run(|monitor| {
                    // A build relies on every invariant of the rows, so a mapped index is verified first.
                    index.verify_if_unverified()?;
                    let builder = segment.builder(index.recipe, &index.sample_queries.0, monitor)?;
                    Ok(builder.filter(&segment.graph, &segment.table.values, rows)?)
                })?;
                self.0.bindings.insert(segment, unasked, filter);
            }
        }
        Ok(())
    }

    /// Returns the rows of `segment` that the filter's rule allows. The rule is a set of keys or labels, a predicate,
    /// or a combination of other filters.
    fn rows(&self, index: &Index, segment: &Segment) -> Result<RowSet> {
        let table = &segment.table;
        match &self.0.rule {
            Rule::Keys(keys) => keys.rows(index, segment),
            Rule::Labels(labels) => {
                let each = (0..labels.len()).filter_map(|at| labels.get(at)).map(|label| table.labels.rows(label));
                Ok(RowSet::new(table.len(), each.collect::<Result<Vec<_>, _>>()?.into_iter().flatten())?)
            }
            Rule::Predicate(predicate) => {
                let mut answers = Vec::new();
                reserve(&mut answers, table.len())?;
                let mut keys = segment.live_rows().map(|row| table.key(index.key_kind, row));
                predicate(&mut keys, &mut |is_allowed| answers.push(is_allowed))?;
                let allowed =
                    segment.live_rows().zip(answers).filter_map(|(row, is_allowed)| is_allowed.then_some(row));
                Ok(RowSet::new(table.len(), allowed)?)
            }
            Rule::Steps(steps) => {
                let mut stack: Vec<RowSet> = Vec::new();
                for step in steps {
                    let mut pop = || stack.pop().expect("an operator follows its operands");
                    let rows = match step {
                        Step::Operand(operand) => {
                            operand.bound(index)?.of(segment).expect("it has been bound").rows().try_clone()?
                        }
                        Step::Not => pop().not()?,
                        Step::And => pop().and(&pop())?,
                        Step::Or => pop().or(&pop())?,
                    };
                    stack.push(rows);
                }
                Ok(stack.pop().expect("the steps leave one set"))
            }
            Rule::Refused(cause) => Err(invalid(cause)),
        }
    }
}
