//! RNN-Descent's rounds, shared by both builds.
//!
//! A round goes through the vertices in waves. Within a wave each vertex edits only its own list, and what it
//! hands to others is delivered after a barrier. Waves depend on nothing but the number of vertices, and a
//! list's contents do not depend on the order of delivery, so neither does the graph.

#[cfg(test)]
mod oracle;
mod outbox;
mod reverse;
#[cfg(test)]
mod tests;
mod update;

use rayon::prelude::*;
use rnnd_codes::tile::Source;
use rnnd_distance::Isa;
use rnnd_distance::Result;
use rnnd_distance::dispatch;
use rnnd_graph::internal::{Edge, EdgeLists, Run};

use self::outbox::Outbox;
use self::update::Pruner;
use crate::distances::{Distances, Precision};
use crate::{Monitor, Phase, Tally};

/// Vertices in a parallel task.
const TASK: usize = 64;
/// A round has at most this many waves. Small waves keep their handoffs in cache, and let it be used sooner.
const WAVES: usize = 128;
/// Tasks in the smallest wave: enough for every core of a large machine.
const LEAST_TASKS: usize = 96;

/// The paper's four parameters, each from 1 to 1,024. The default is the paper's own.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// S: random edges per vertex at the start.
    pub(crate) start_degree: u16,
    /// R: in- and out-edges kept by a reverse step.
    reverse_degree: u16,
    /// T1: repeats, with a reverse step between each and the next.
    repeats: u16,
    /// T2: updates of every vertex in a repeat.
    updates: u16,
}

impl Default for Schedule {
    fn default() -> Self {
        Self { start_degree: 20, reverse_degree: 96, repeats: 4, updates: 15 }
    }
}

impl Schedule {
    #[doc(hidden)]
    pub const MOST: usize = 1024;

    /// S, R, T1 and T2, checked.
    pub fn new(start_degree: usize, reverse_degree: usize, repeats: usize, updates: usize) -> Result<Self> {
        let checked =
            |name, value| rnnd_distance::internal::in_range(name, value, Self::MOST).map(|value| value as u16);
        Ok(Self {
            start_degree: checked("the start degree (S)", start_degree)?,
            reverse_degree: checked("the reverse degree (R)", reverse_degree)?,
            repeats: checked("repeats (T1)", repeats)?,
            updates: checked("updates (T2)", updates)?,
        })
    }

    /// S, R, T1 and T2.
    pub fn values(self) -> [u16; 4] {
        [self.start_degree, self.reverse_degree, self.repeats, self.updates]
    }

    /// The paper's lists are unbounded. Twice R holds a full list and its reverse.
    pub(crate) fn capacity(self) -> u16 {
        self.start_degree.max(self.reverse_degree).max(16).saturating_mul(2)
    }
}

/// One task's reusable memory.
struct Worker<'a> {
    distances: Distances<'a>,
    pruner: Pruner,
    outbox: Outbox,
    /// Room for one list's targets.
    targets: Vec<u32>,
}

pub(crate) struct Descent<'a> {
    isa: Isa,
    pub lists: EdgeLists,
    monitor: &'a Monitor<'a>,
    workers: Vec<Worker<'a>>,
    /// Rounds done and planned, for progress.
    rounds: (usize, usize),
}

impl<'a> Descent<'a> {
    pub fn new(source: Source<'a>, precision: Precision, lists: EdgeLists, monitor: &'a Monitor<'a>) -> Result<Self> {
        let all_tasks = lists.vertices().div_ceil(TASK);
        let room = lists.capacity().next_multiple_of(16);
        let worker = |_| Worker {
            distances: Distances::new(source, precision),
            pruner: Pruner::default(),
            outbox: Outbox::default(),
            targets: vec![0; room],
        };
        let workers =
            rnnd_support::collect((0..all_tasks.div_ceil(WAVES).max(LEAST_TASKS).min(all_tasks)).map(worker))?;
        Ok(Self { isa: source.points.isa, lists, monitor, workers, rounds: (0, 1) })
    }

    pub fn into_lists(self) -> EdgeLists {
        self.lists
    }

    /// The paper's schedule, from seeded edges.
    pub fn follow(&mut self, schedule: Schedule) -> Result<()> {
        self.rounds.1 = usize::from(schedule.repeats) * (usize::from(schedule.updates) + 1);
        self.measure()?;
        for repeat in 1..=schedule.repeats {
            for _ in 0..schedule.updates {
                self.update::<true>(usize::MAX)?;
            }
            if repeat < schedule.repeats {
                self.reverse()?;
                self.limit_degrees(schedule.reverse_degree.into())?;
            }
        }
        Ok(())
    }

    /// Gives seeded edges their lengths and their reverses, as [`Self::refine`] needs.
    pub fn start(&mut self, least_repeats: usize) -> Result<()> {
        self.rounds.1 = 2 + 3 * least_repeats;
        self.measure()?;
        self.reverse()
    }

    /// The fast schedule. It ends with each vertex's kept edges old and their reverses new.
    ///
    /// From a good start one repeat of two updates is enough: more gain less than larger leaves do in the same
    /// time. Where seeding did badly, many handed-on edges survive, and repeats go on until few do.
    pub fn refine(&mut self, degree: usize, least_repeats: usize) -> Result<()> {
        /// The most of the last update's kept edges that may be new. After good seeding about 0.1 are.
        const SETTLED: f64 = 0.2;
        const MOST_REPEATS: usize = 12;
        for repeat in 1..=MOST_REPEATS {
            self.update::<true>(degree)?;
            if repeat > 1 {
                self.update::<true>(degree)?;
            }
            let new_share = self.update::<false>(degree)?;
            self.reverse()?;
            if repeat >= least_repeats && new_share <= SETTLED {
                break;
            }
        }
        Ok(())
    }

    /// Gives seeded edges their lengths.
    pub fn measure(&mut self) -> Result<()> {
        self.round(
            #[inline(always)]
            |worker, run, vertex| {
                worker.look_ahead(run, vertex);
                let mut list = run.list(vertex);
                list.copy_targets(&mut worker.targets);
                list.set_lengths(worker.distances.lengths(vertex, &worker.targets[..list.degree()]));
            },
        )
    }

    /// Calls `visit` on every vertex with the run that has it, and delivers what the visits leave in the outboxes.
    ///
    /// A visit that [misses rows](Distances::put_reads_off) is made again once they have been fetched, and its first handoffs are
    /// taken back. So such a visit must leave the vertex's edges as they were, apart from their lengths.
    fn round(&mut self, visit: impl Fn(&mut Worker<'a>, &mut Run<'_>, u32) + Sync) -> Result<()> {
        let (isa, vertices, capacity) = (self.isa, self.lists.vertices(), self.lists.capacity());
        let wave_len = self.workers.len().max(1) * TASK;
        for wave in (0..vertices).step_by(wave_len) {
            let tasks = self.lists.runs(wave..wave + wave_len, TASK).zip(&mut self.workers);
            tasks.with_max_len(4).try_for_each(|(mut run, worker)| {
                let mut postponed = Vec::new();
                worker.distances.put_reads_off();
                dispatch!(isa, |_| {
                    let (mut first_visits, mut revisits) = (run.vertices(), 0);
                    loop {
                        let vertex = match first_visits.next() {
                            Some(vertex) => vertex,
                            None if revisits == postponed.len() => break,
                            None => {
                                if revisits == 0 {
                                    worker.distances.fetch_missed_rows()?;
                                }
                                revisits += 1;
                                postponed[revisits - 1]
                            }
                        };
                        // A vertex hands on each edge at most once, and may write as many again that it then keeps.
                        worker.outbox.make_room(2 * capacity)?;
                        let (missed_before, waiting) = (worker.distances.missed_rows(), worker.outbox.waiting());
                        visit(worker, &mut run, vertex);
                        if worker.distances.missed_rows() > missed_before {
                            worker.outbox.take_back_after(waiting);
                            postponed.push(vertex);
                        }
                    }
                    worker.distances.drop_fetched_rows();
                    Ok::<_, rnnd_support::OutOfMemory>(())
                })
            })?;
            let deliveries = self.workers.par_iter_mut().with_max_len(4);
            let handoffs = deliveries.map(|worker| worker.outbox.deliver(isa, &self.lists)).sum();
            self.monitor.count_bytes(handoffs, EdgeLists::VISIT_BYTES);
            let rounds = self.rounds.0 as f64 + wave as f64 / vertices as f64;
            self.monitor.advance(Phase::Descent, rounds / self.rounds.1 as f64);
            self.monitor.check()?;
        }
        self.rounds.0 += 1;
        self.monitor.count_bytes(vertices, EdgeLists::VISIT_BYTES);
        self.monitor.count(Tally { lock_waits: self.lists.take_waits(), ..Tally::default() });
        self.workers.iter_mut().for_each(|worker| self.monitor.count(std::mem::take(&mut worker.distances.tally)));
        Ok(())
    }
}

impl Worker<'_> {
    /// Prefetches what the visits after that to `vertex` will read.
    #[inline(always)]
    fn look_ahead(&mut self, run: &mut Run<'_>, vertex: u32) {
        run.prefetch(vertex + 4);
        if vertex + 1 < run.vertices().end {
            let next = run.list(vertex + 1);
            if next.old() < next.degree() {
                self.distances.prefetch(next.edges().map(Edge::target));
            }
        }
    }
}
