//! RNN-Descent (Ono and Matsui, 2023), which improves the initial, or *seeded*, edges of a graph's layer round by
//! round. Both the default *fast build* and the *paper build*, which follows the published algorithm, run it. Each
//! vertex stands for a row (vector), and has a *list* of its out-edges.
//!
//! A round applies one step to every vertex. An *update* prunes the vertex's edges: it drops u→v if u has kept a
//! shorter edge u→w and w is nearer to v than u is, and *hands on* the edge w→v to w. A *reverse* step adds v→u for
//! every u→v. An edge is *new* until an update has tested and kept it, and *old* from then on. Its *length* is the
//! squared distance between its ends.
//!
//! A round goes through the vertices in *waves* of parallel tasks. Within a wave each vertex edits only its own list,
//! and the edges that it gives to others wait in the task's *outbox* until they are delivered after the wave. The waves
//! depend only on the number of vertices, and a list's contents do not depend on the order of delivery. The graph is
//! therefore the same on any number of threads.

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
/// A round has at most this many waves. With small waves, handed-on edges are still in cache when they are delivered,
/// and their receivers can use them sooner.
const WAVES: usize = 128;
/// The fewest tasks in a wave, unless the whole layer has fewer. It is enough for every core of a large machine.
const LEAST_TASKS: usize = 96;
/// A task fetches rows in a batch at most this many times a round. Each fetch costs another visit of the vertices that
/// still lack rows, and few lack any after this many.
const MOST_FETCHES: usize = 4;

/// The four parameters of RNN-Descent as published, for [`Builder::paper`](crate::Builder::paper).
///
/// The algorithm gives each vertex S random edges, and then runs T1 repeats of T2 updates. An update prunes each
/// vertex's edges, and passes the pruned ones to its neighbours. Between repeats, the reverse of every edge is added,
/// and each vertex keeps its R shortest in-edges and out-edges. The default is the paper's own setting: S = 20, R = 96,
/// T1 = 4 and T2 = 15.
///
/// ```
/// use rnnd_build::{Builder, Schedule};
///
/// let values: Vec<f32> = (0..8_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
/// let rows = rnnd_graph::Matrix::new(&values, 16)?;
/// let graph = Builder::new().paper(Schedule::new(8, 16, 2, 2)?).build(rows)?;
/// assert_eq!(graph.len(), 500);
/// # Ok::<(), rnnd_build::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Schedule {
    /// S: the number of random edges that each vertex starts with.
    pub(crate) start_degree: u16,
    /// R: the number of in-edges, and of out-edges, that each vertex keeps after a reverse step.
    reverse_degree: u16,
    /// T1: the number of repeats, with a reverse step between each and the next.
    repeats: u16,
    /// T2: the number of updates of every vertex in one repeat.
    updates: u16,
}

impl Default for Schedule {
    fn default() -> Self {
        Self { start_degree: 20, reverse_degree: 96, repeats: 4, updates: 15 }
    }
}

impl Schedule {
    /// The largest value of each parameter.
    #[doc(hidden)]
    pub const MOST: usize = 1024;

    /// Makes a schedule from the paper's parameters: `start_degree` is S, `reverse_degree` is R, `repeats` is T1 and
    /// `updates` is T2.
    ///
    /// # Errors
    ///
    /// It fails with an error of the kind [`OutOfRange`](crate::ErrorKind::OutOfRange) unless each parameter is from 1
    /// to 1,024.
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

    /// Returns `[S, R, T1, T2]`, in the order that [`new`](Self::new) takes them.
    pub fn values(self) -> [u16; 4] {
        [self.start_degree, self.reverse_degree, self.repeats, self.updates]
    }

    /// The number of edges that a list has room for: `2 * max(S, R, 16)`. The paper's lists are unbounded, but twice R
    /// holds R out-edges and the reverses of R in-edges.
    pub(crate) fn capacity(self) -> u16 {
        self.start_degree.max(self.reverse_degree).max(16).saturating_mul(2)
    }
}

/// One task's reusable memory.
struct Worker<'a> {
    distances: Distances<'a>,
    pruner: Pruner,
    outbox: Outbox,
    /// Scratch space for one list's targets.
    targets: Vec<u32>,
}

/// The state of RNN-Descent on one layer.
pub(crate) struct Descent<'a> {
    isa: Isa,
    pub lists: EdgeLists,
    monitor: &'a Monitor<'a>,
    /// One worker for each task of a wave.
    workers: Vec<Worker<'a>>,
    /// The number of rounds done and the number planned, for reports of progress.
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

    /// Runs the paper's `schedule` on lists that hold seeded edges. It measures their lengths first.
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

    /// Prepares for [`Self::refine`]: measures the seeded edges, and adds their reverses. `least_repeats` is used only
    /// to report progress.
    pub fn start(&mut self, least_repeats: usize) -> Result<()> {
        self.rounds.1 = 2 + 3 * least_repeats;
        self.measure()?;
        self.reverse()
    }

    /// Runs the fast build's schedule, in which an update keeps at most `degree` edges a vertex. It ends with a reverse
    /// step, so that each list has its kept edges as old ones, and the added reverses as new ones.
    ///
    /// The first repeat is two updates and a reverse step, and later repeats have three updates. If the seeded edges
    /// are good, one repeat is enough: the time of further updates is better spent on seeding. If they are bad, many
    /// handed-on edges survive an update, so the repeats go on until few do. There are at least `least_repeats`, and at
    /// most 12.
    pub fn refine(&mut self, degree: usize, least_repeats: usize) -> Result<()> {
        /// The repeats end once at most this share of the edges that the last update kept were new. After good seeding
        /// the share is about 0.1.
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

    /// Measures the length of every edge, since seeding leaves the lengths at 0.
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

    /// Runs one round: calls `visit` on every vertex, with the run of lists that its task owns. After each wave it
    /// delivers the edges that the visits left in the outboxes.
    ///
    /// The fast build estimates most distances on quantised rows, but measures a few on the rows themselves. If those
    /// are not in memory, their [reads are deferred](Distances::defer_reads). A visit that needed one has its handed-on
    /// edges withdrawn, and the vertex is visited again once the rows have been fetched. A withdrawn visit must leave
    /// the vertex's edges as they were, apart from their lengths.
    fn round(&mut self, visit: impl Fn(&mut Worker<'a>, &mut Run<'_>, u32) + Sync) -> Result<()> {
        let (isa, vertices, capacity) = (self.isa, self.lists.vertices(), self.lists.capacity());
        let wave_len = self.workers.len().max(1) * TASK;
        for wave in (0..vertices).step_by(wave_len) {
            let tasks = self.lists.runs(wave..wave + wave_len, TASK).zip(&mut self.workers);
            tasks.with_max_len(4).try_for_each(|(mut run, worker)| {
                let (mut postponed, mut revisits, mut fetches) = (Vec::new(), Vec::new(), 0);
                worker.distances.defer_reads();
                dispatch!(isa, |_| {
                    let mut first_visits = run.vertices();
                    loop {
                        let Some(vertex) = first_visits.next().or_else(|| revisits.pop()) else {
                            if postponed.is_empty() {
                                break;
                            }
                            fetches += 1;
                            worker.distances.fetch_missed_rows(fetches == MOST_FETCHES)?;
                            std::mem::swap(&mut postponed, &mut revisits);
                            continue;
                        };
                        // A vertex hands on each edge at most once. The branchless pruning may write as many entries
                        // again to the outbox, for edges that it then keeps.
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
    /// Prefetches what later visits will read: the list of a vertex a little ahead, and the quantised or full rows of
    /// the next vertex's targets if that vertex has new edges.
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
