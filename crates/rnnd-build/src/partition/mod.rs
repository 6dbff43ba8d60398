//! Cutting vertices into small overlapping *leaves*, in which near vertices meet (after PiPNN, arXiv 2602.21247).
//!
//! Each vertex joins its few nearest *leaders*, which are vertices drawn at random, and each leader's part is split again in
//! the same way. All distances within a leaf are then cheap to compute as one tile. A build picks its first edges there, and
//! a join its pairs.

mod leaders;
mod members;
pub(crate) mod select;
mod top;

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rayon::prelude::*;
use rnnd_codes::tile::{Columns, Frame, Group, Source, Tile};
use rnnd_distance::Result;
use rnnd_support::{Buffer, OutOfMemory, random};

use self::leaders::Leaders;
use self::members::Members;
use self::top::Top;
use crate::scratch_pool::ScratchPool;
use crate::{Monitor, Phase, Tally};

/// Members that a vertex joins in the first split.
const TOP_FAN: usize = 4;
/// Members that it joins in the second; later splits do not overlap.
const SECOND_FAN: usize = 2;
/// The most leaves that a vertex is in.
pub(crate) const MOST_LEAVES: usize = TOP_FAN * SECOND_FAN;
/// Leaders are compared with each other in one tile, which this keeps to 32 MB.
const MOST_LEADERS: usize = 4096;
/// Vertices in a parallel task; a larger part is split in parallel.
const TASK: usize = 1 << 14;

/// How finely a partition cuts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Grain {
    /// The size that a split aims at. A leaf has up to twice as many vertices.
    pub leaf: usize,
    /// Vertices that lie within this squared distance of each other are not split, however many they are.
    pub clump_width: Option<f64>,
}

impl Grain {
    /// Larger leaves give a better graph, but a tile costs the square of its size.
    pub const USUAL: Self = Self { leaf: 352, clump_width: None };
}

/// One task's reusable memory.
#[derive(Default)]
pub(crate) struct TileScratch {
    pub group: Group,
    pub columns: Columns,
    pub tile: Tile,
    pub picks: Vec<u16>,
    pub tally: Tally,
}

impl TileScratch {
    /// Computes all distances among `ids`.
    pub fn fill_tile(&mut self, source: Source<'_>, frame: &Frame, ids: &[u32]) -> Result<(), OutOfMemory> {
        self.group.reserve(ids.len(), frame.components())?;
        self.columns.reserve(ids.len(), frame.components())?;
        self.tile.reserve(ids.len(), ids.len())?;
        frame.recode(source, ids, &mut self.group);
        self.columns.pack(source.points.isa, &self.group);
        self.tile.fill_symmetric(source.points.isa, &self.group, &self.columns);
        self.tally.tiled += (ids.len() * ids.len() / 2) as u64;
        self.tally.bytes += (ids.len() * source.quantizer.stride()) as u64;
        Ok(())
    }
}

impl ScratchPool<TileScratch> {
    /// Lends scratch to `task`, and adds the work that the task tallied to the `monitor`.
    pub fn lend_counted<R>(&self, monitor: &Monitor<'_>, task: impl FnOnce(&mut TileScratch) -> R) -> R {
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
    grain: Grain,
}

impl Partition {
    pub fn new(source: Source<'_>, grain: Grain, seed: u64, monitor: &Monitor<'_>) -> Result<Self> {
        let count = source.rows.len();
        if count <= 2 * grain.leaf {
            return Ok(Self { leaders: 1, fan: 1, nearest: Buffer::zeroed(count)?, grain });
        }
        let all = Buffer::from_fn(count, |vertex| vertex as u32)?;
        let scratch_pool = ScratchPool::default();
        let wanted = (count.isqrt() / 2).min((TOP_FAN * count).div_ceil(grain.leaf)).min(MOST_LEADERS);
        let leaders =
            scratch_pool.lend_counted(monitor, |work| Leaders::choose(source, &all, wanted, grain, seed, work))?;
        let nearest = Top { source, all: &all, scratch_pool: &scratch_pool, monitor }.assign(&leaders)?;
        Ok(Self { leaders: leaders.count(), fan: TOP_FAN, nearest, grain })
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

    /// Splits each part down to leaves, and visits those in parallel.
    pub fn visit_leaves(
        self,
        source: Source<'_>,
        seed: u64,
        monitor: &Monitor<'_>,
        visit: &VisitLeaf<'_>,
    ) -> Result<()> {
        let parts = Members::gather(self.leaders, self.fan, &self.nearest, |vertex| vertex as u32)?;
        let splitter = Splitter { source, grain: self.grain, visit, monitor, scratch_pool: ScratchPool::default() };
        let done = AtomicUsize::new(0);
        (0..self.leaders).into_par_iter().with_max_len(1).try_for_each(|part| {
            let (ids, seed) = (parts.get(part), random::mix(seed, part as u64));
            splitter.scratch_pool.lend_counted(monitor, |work| splitter.split(ids, SECOND_FAN, seed, work))?;
            monitor.advance(Phase::Seeding, done.fetch_add(ids.len(), Relaxed) as f64 / self.nearest.len() as f64);
            Ok(())
        })
    }
}

/// It is given a leaf's vertices in ascending order, and a seed of that leaf's own.
pub(crate) type VisitLeaf<'a> = dyn Fn(&[u32], u64, &mut TileScratch) -> Result<(), OutOfMemory> + Sync + 'a;

struct Splitter<'a> {
    source: Source<'a>,
    grain: Grain,
    visit: &'a VisitLeaf<'a>,
    monitor: &'a Monitor<'a>,
    scratch_pool: ScratchPool<TileScratch>,
}

impl Splitter<'_> {
    fn split(&self, ids: &[u32], fan: usize, seed: u64, work: &mut TileScratch) -> Result<()> {
        self.monitor.check()?;
        let Grain { leaf, clump_width } = self.grain;
        if ids.len() <= 2 * leaf {
            return Ok((self.visit)(ids, seed, work)?);
        }
        let wanted = (ids.len() * fan).div_ceil(leaf).min(MOST_LEADERS / 4);
        let leaders = Leaders::choose(self.source, ids, wanted, self.grain, seed, work)?;
        let mut nearest = rnnd_support::filled(ids.len() * fan, 0)?;
        leaders.assign(self.source, ids, fan, &mut nearest, work)?;
        let parts = Members::gather(leaders.count(), fan, &nearest, |at| ids[at])?;

        let descend = |part: usize, work: &mut TileScratch| {
            let (members, seed) = (parts.get(part), random::mix(seed, part as u64));
            let is_stuck = members.len() > (2 * leaf).max(ids.len() - ids.len() / 8);
            if is_stuck && fan == 1 && clump_width.is_some() && 2 * leaders.count() <= wanted {
                // Most leaders fell within one clump, and were merged.
                return Ok((self.visit)(members, seed, work)?);
            }
            // A split that makes no progress could go on for ever, so its part is cut anywhere.
            let is_cut = is_stuck && (fan == 1 || clump_width.is_none());
            let size = if is_cut { members.len().div_ceil(2) } else { members.len().max(1) };
            members.chunks(size).try_for_each(|members| self.split(members, 1, seed, work))
        };
        if ids.len() <= TASK {
            return (0..leaders.count()).try_for_each(|part| descend(part, work));
        }
        let parts = (0..leaders.count()).into_par_iter();
        parts.try_for_each(|part| self.scratch_pool.lend_counted(self.monitor, |work| descend(part, work)))
    }
}
