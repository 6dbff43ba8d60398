//! The edges that a descent starts from.
//!
//! The fast build cuts the vertices into small overlapping leaves, by nearest random leader, and lets each
//! vertex pick a few neighbours in each of its leaves (after PiPNN, arXiv 2602.21247). Seeding only names
//! targets; the descent measures them.

mod leaders;
mod leaf;
mod members;
mod select;
mod top;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::prelude::*;
use rnnd_codes::tile::{Columns, Group, Source, Tile};
use rnnd_distance::Result;
use rnnd_graph::internal::{Edge, EdgeLists};
use rnnd_support::{Buffer, OutOfMemory, random};

use self::leaders::Leaders;
pub(crate) use self::leaf::Picks;
use self::members::Members;
use self::top::Top;
use crate::scratch_pool::ScratchPool;
use crate::{Monitor, Phase, Tally};

/// Members that a vertex joins in the first split.
const TOP_FAN: usize = 4;
/// Members that it joins in the second; later splits do not overlap.
const SECOND_FAN: usize = 2;
/// The size that a split aims at. Larger leaves give a better graph, but a tile costs the square of its size.
const LEAF: usize = 352;
/// Leaders are compared with each other in one tile, which this keeps to 32 MB.
const MOST_LEADERS: usize = 4096;
/// Vertices in a parallel task; a larger part is split in parallel.
const TASK: usize = 1 << 14;

/// Gives each vertex `count` random targets, or all others if there are too few.
pub(crate) fn seed_at_random(lists: &EdgeLists, count: usize, seed: u64) {
    let vertices = lists.vertices();
    (0..vertices as u32).into_par_iter().filter(|_| count > 0).for_each(|vertex| {
        let (mut list, seed) = (lists.lock(vertex), random::mix(seed, vertex.into()));
        let mut draws = (0..).map(|draw| random::below(seed, draw, vertices) as u32).filter(|&target| target != vertex);
        while list.degree() < count.min(vertices - 1) {
            list.post(Edge::new(draws.next().unwrap_or_default(), 0.0));
        }
    });
}

/// One task's reusable memory.
#[derive(Default)]
struct TileScratch {
    group: Group,
    columns: Columns,
    tile: Tile,
    picks: Vec<u16>,
    tally: Tally,
}

impl ScratchPool<TileScratch> {
    /// Lends scratch to `task`, and adds the work that the task tallied to the `monitor`.
    fn lend_counted<R>(&self, monitor: &Monitor<'_>, task: impl FnOnce(&mut TileScratch) -> R) -> R {
        self.lend(|work| {
            let result = task(work);
            monitor.count(std::mem::take(&mut work.tally));
            result
        })
    }
}

/// The first split: each vertex's nearest leaders.
pub(crate) struct Partition {
    leaders: usize,
    fan: usize,
    nearest: Buffer<u16>,
}

impl Partition {
    pub fn new(source: Source<'_>, seed: u64, monitor: &Monitor<'_>) -> Result<Self> {
        let count = source.rows.len();
        if count <= 2 * LEAF {
            return Ok(Self { leaders: 1, fan: 1, nearest: Buffer::zeroed(count)? });
        }
        let all = Buffer::from_fn(count, |vertex| vertex as u32)?;
        let scratch_pool = ScratchPool::default();
        let wanted = (count.isqrt() / 2).min(MOST_LEADERS);
        let leaders = scratch_pool.lend_counted(monitor, |work| Leaders::choose(source, &all, wanted, seed, work))?;
        let nearest = Top { source, all: &all, scratch_pool: &scratch_pool, monitor }.assign(&leaders)?;
        Ok(Self { leaders: leaders.count(), fan: TOP_FAN, nearest })
    }

    pub fn is_one_leaf(&self) -> bool {
        self.fan == 1
    }

    /// Numbers the vertices by their two nearest leaders, so that neighbours share cache and pages.
    /// Returns each one's old number.
    pub fn renumber(&mut self) -> Result<Buffer<u32>, OutOfMemory> {
        let (fan, nearest) = (self.fan, &self.nearest);
        let mut keys = Buffer::from_fn(nearest.len() / fan, |vertex| {
            let leader = |rank: usize| u64::from(nearest[vertex * fan + rank.min(fan - 1)]);
            leader(0) << 48 | leader(1) << 32 | vertex as u64
        })?;
        keys.as_mut()?.par_sort_unstable();
        let mut renumbered = Buffer::zeroed(nearest.len())?;
        renumbered.as_mut()?.par_chunks_mut(fan).zip(&*keys).with_min_len(TASK).for_each(|(slots, &key)| {
            slots.copy_from_slice(&nearest[key as u32 as usize * fan..][..fan]);
        });
        self.nearest = renumbered;
        Buffer::from_fn(keys.len(), |vertex| keys[vertex] as u32)
    }

    /// Once renumbered: the first vertex of each leader.
    pub fn regions(&self) -> Result<Vec<u32>, OutOfMemory> {
        let leader = |vertex: u32| self.nearest[vertex as usize * self.fan];
        let vertices = 0..(self.nearest.len() / self.fan) as u32;
        rnnd_support::collect(vertices.filter(|&vertex| vertex == 0 || leader(vertex) != leader(vertex - 1)))
    }

    /// Splits each part down to leaves, and posts every vertex's picks to its own list.
    pub fn seed(
        self,
        source: Source<'_>,
        lists: &EdgeLists,
        picks: Picks,
        seed: u64,
        monitor: &Monitor<'_>,
    ) -> Result<()> {
        let parts = Members::gather(self.leaders, self.fan, &self.nearest, |vertex| vertex as u32)?;
        let seeder = Seeder { source, lists, picks, monitor, scratch_pool: ScratchPool::default() };
        let done = AtomicUsize::new(0);
        let outcome = (0..self.leaders).into_par_iter().with_max_len(1).try_for_each(|part| {
            let ids = parts.get(part);
            seeder
                .scratch_pool
                .lend_counted(monitor, |work| seeder.split(ids, SECOND_FAN, random::mix(seed, part as u64), work))?;
            monitor.advance(Phase::Seeding, done.fetch_add(ids.len(), Relaxed) as f64 / self.nearest.len() as f64);
            Ok(())
        });
        monitor.count(Tally { lock_waits: lists.take_waits(), ..Tally::default() });
        outcome
    }
}

struct Seeder<'a> {
    source: Source<'a>,
    lists: &'a EdgeLists,
    picks: Picks,
    monitor: &'a Monitor<'a>,
    scratch_pool: ScratchPool<TileScratch>,
}

impl Seeder<'_> {
    fn split(&self, ids: &[u32], fan: usize, seed: u64, work: &mut TileScratch) -> Result<()> {
        self.monitor.check()?;
        if ids.len() <= 2 * LEAF {
            return Ok(self.seed_leaf(ids, seed, work)?);
        }
        let wanted = (ids.len() * fan).div_ceil(LEAF).min(MOST_LEADERS / 4);
        let leaders = Leaders::choose(self.source, ids, wanted, seed, work)?;
        let mut nearest = rnnd_support::filled(ids.len() * fan, 0)?;
        leaders.assign(self.source, ids, fan, &mut nearest, work)?;
        let parts = Members::gather(leaders.count(), fan, &nearest, |at| ids[at])?;

        let descend = |part: usize, work: &mut TileScratch| {
            let (members, seed) = (parts.get(part), random::mix(seed, part as u64));
            // A split that makes no progress could go on for ever, so its part is cut anywhere.
            let stuck = members.len() > (2 * LEAF).max(ids.len() - ids.len() / 8);
            let size = if stuck { members.len().div_ceil(2) } else { members.len().max(1) };
            members.chunks(size).try_for_each(|members| self.split(members, 1, seed, work))
        };
        if ids.len() <= TASK {
            return (0..leaders.count()).try_for_each(|part| descend(part, work));
        }
        let parts = (0..leaders.count()).into_par_iter();
        parts.try_for_each(|part| self.scratch_pool.lend_counted(self.monitor, |work| descend(part, work)))
    }
}
