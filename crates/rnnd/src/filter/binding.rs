//! A filter's rows in each segment. Segments never change, so those are worked out once for each.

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
    /// It keeps the segment's address from being used again, but not its edges from being freed.
    graph: Weak<Graph>,
    /// The removed rows that a predicate was not asked about. A clone of the index may still have some.
    unasked: Removed,
    filter: Arc<rnnd_graph::Filter>,
}

impl Binding {
    fn address(&self) -> *const Graph {
        self.graph.as_ptr()
    }
}

/// For every segment that is still alive in some snapshot, in order of address.
#[derive(Default)]
pub(super) struct Bindings {
    all: ArcSwap<Vec<Binding>>,
    /// One more than the process in which a thread is building a graph, or zero. A lock would outlive a fork.
    builder: AtomicU64,
}

/// The bindings at one moment.
pub(crate) struct Bound(Guard<Arc<Vec<Binding>>>);

impl Bound {
    #[inline]
    pub fn of(&self, segment: &Segment) -> Option<&rnnd_graph::Filter> {
        self.binding(segment).map(|binding| &*binding.filter)
    }

    #[inline]
    fn binding(&self, segment: &Segment) -> Option<&Binding> {
        self.0.get(self.0.binary_search_by_key(&Arc::as_ptr(&segment.graph), Binding::address).ok()?)
    }

    #[inline]
    fn has(&self, segment: &Segment) -> bool {
        self.binding(segment).is_some_and(|binding| binding.unasked.is_within(&segment.removed))
    }
}

impl Bindings {
    /// Those for `index`, if none is missing.
    #[inline]
    pub fn current(&self, index: &Index) -> Option<Bound> {
        Some(Bound(self.all.load())).filter(|bound| index.segments.iter().all(|segment| bound.has(segment)))
    }

    fn has(&self, segment: &Segment) -> bool {
        Bound(self.all.load()).has(segment)
    }

    pub fn insert(&self, segment: &Segment, unasked: Removed, filter: rnnd_graph::Filter) {
        let binding = Binding { graph: Arc::downgrade(&segment.graph), unasked, filter: Arc::new(filter) };
        self.all.rcu(|all| {
            let mut alive = Vec::from_iter(all.iter().filter(|binding| binding.graph.strong_count() > 0).cloned());
            match alive.binary_search_by_key(&binding.address(), Binding::address) {
                Ok(place) => alive[place] = binding.clone(),
                Err(place) => alive.insert(place, binding.clone()),
            }
            alive
        });
    }

    /// Waits until no other thread is building, so that a server's threads do not all build the same graph.
    fn take_turn(&self) -> impl Drop {
        struct Turn<'a>(&'a AtomicU64);
        impl Drop for Turn<'_> {
            fn drop(&mut self) {
                self.0.store(0, Ordering::Release);
            }
        }
        let ours = u64::from(process_id()) + 1;
        while self.builder.swap(ours, Ordering::Acquire) == ours {
            std::thread::sleep(Duration::from_millis(1));
        }
        Turn(&self.builder)
    }

    pub fn bytes(&self) -> usize {
        self.all.load().iter().map(|binding| binding.filter.bytes()).sum()
    }
}

impl Filter {
    /// Its rows in every segment of `index`.
    #[inline]
    pub(crate) fn bound(&self, index: &Index) -> Result<Bound> {
        self.bound_with(index, Control::default)
    }

    /// `control` watches the build of any graph.
    #[inline]
    pub(super) fn bound_with<'a>(&self, index: &Index, control: impl Fn() -> Control<'a>) -> Result<Bound> {
        loop {
            if let Some(bound) = self.0.bindings.current(index).filter(|_| self.0.owner == index.lineage) {
                return Ok(bound);
            }
            // Other threads of the current pool may be waiting for this one's turn to end.
            self.bind(index, &Control { threads: Threads { apart: true, ..index.threads }, ..control() })?;
        }
    }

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
            let _turn = self.0.bindings.take_turn();
            if !self.0.bindings.has(segment) {
                let filter = control.run(|monitor| {
                    // A build relies on every invariant of the rows.
                    index.verify_if_unverified()?;
                    let builder = segment.builder(index.recipe, &index.sample_queries.0, monitor)?;
                    Ok(builder.filter(&segment.graph, &segment.table.values, rows)?)
                })?;
                self.0.bindings.insert(segment, unasked, filter);
            }
        }
        Ok(())
    }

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
