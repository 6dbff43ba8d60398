//! Cuts vertices into small overlapping groups of near vertices, called *leaves* (after PiPNN, arXiv 2602.21247).
//!
//! Each vertex joins the *parts* of its few nearest *leaders*, which are vertices drawn at random. Each part is split
//! again in the same way, until it is small enough to be a leaf. A graph build picks its first edges within the leaves,
//! and a search for near pairs of vectors looks for them there.
//!
//! All squared distances within a leaf are cheap to compute as one matrix of 16-bit entries, a *tile*. To fit 16 bits,
//! the vertices' vectors are quantised in a *frame*: a centre and a scale that are fitted to them.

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
use self::top::FirstSplit;
use crate::scratch_pool::ScratchPool;
use crate::{Monitor, Phase, Tally};

/// The number of parts that a vertex joins in the first split.
const TOP_FANOUT: usize = 4;
/// The number of parts that a vertex joins in the second split. In later splits it joins only one.
const SECOND_FANOUT: usize = 2;
/// The most leaves that a vertex is in.
pub(crate) const MOST_LEAVES: usize = TOP_FANOUT * SECOND_FANOUT;
/// The most leaders in the first split. Leaders are compared with each other in one tile, which this limit keeps to 32
/// MB.
const MOST_LEADERS: usize = 4096;
/// Vertices in a parallel task. When a part with more vertices is split, its own parts are processed in parallel.
const TASK: usize = 1 << 14;

/// How finely a partition cuts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Granularity {
    /// The size of part that a split aims at. A part of up to twice this size is a leaf, and is not split further.
    pub leaf: usize,
    /// If set, a *clump* of vertices that lie within this squared distance of each other is normally kept in one leaf,
    /// however many they are.
    pub clump_width: Option<f64>,
}

impl Granularity {
    /// The granularity of a build. Larger leaves give a better graph, but a tile's cost grows with the square of its
    /// leaf's size.
    pub const USUAL: Self = Self { leaf: 352, clump_width: None };
}

/// One task's reusable memory for computing tiles.
#[derive(Default)]
pub(crate) struct TileScratch {
    /// The vertices of the tile's rows, quantised in a frame.
    pub group: Group,
    /// The vertices of the tile's columns, packed for the kernel.
    pub columns: Columns,
    pub tile: Tile,
    /// The column numbers of the neighbours that a graph build picks for each row's first edges, row after row. Every
    /// row has the same number of entries, padded with `u16::MAX`.
    pub picks: Vec<u16>,
    pub tally: Tally,
}

impl TileScratch {
    /// Fills `self.tile` with all distances among the vertices `ids`, quantised in this `frame`.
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

/// The result of the first split, which is each vertex's nearest leaders. [`Self::visit_leaves`] makes the later
/// splits.
pub(crate) struct Partition {
    /// The number of leaders.
    leaders: usize,
    /// The number of leaders that each vertex has. It is 1 only if all vertices fit in one leaf.
    fanout: usize,
    /// Each vertex's `fanout` leaders, from near to far, and padded with `u16::MAX` if there are too few leaders.
    nearest: Buffer<u16>,
    granularity: Granularity,
}

impl Partition {
    /// Makes the first split of the vertices of `source`.
    pub fn new(source: Source<'_>, granularity: Granularity, seed: u64, monitor: &Monitor<'_>) -> Result<Self> {
        let count = source.rows.len();
        if count <= 2 * granularity.leaf {
            return Ok(Self { leaders: 1, fanout: 1, nearest: Buffer::zeroed(count)?, granularity });
        }
        let all = Buffer::from_fn(count, |vertex| vertex as u32)?;
        let scratch_pool = ScratchPool::default();
        // √count / 2 leaders are drawn, or fewer if the parts would be smaller than a leaf.
        let wanted = (count.isqrt() / 2).min((TOP_FANOUT * count).div_ceil(granularity.leaf)).min(MOST_LEADERS);
        let leaders = scratch_pool
            .lend_counted(monitor, |work| Leaders::choose(source, &all, wanted, granularity, seed, work))?;
        let nearest = FirstSplit { source, all: &all, scratch_pool: &scratch_pool, monitor }.assign(&leaders)?;
        Ok(Self { leaders: leaders.count(), fanout: TOP_FANOUT, nearest, granularity })
    }

    pub fn is_one_leaf(&self) -> bool {
        self.fanout == 1
    }

    /// Renumbers the vertices in order of their two nearest leaders, so that neighbours lie close together in memory.
    /// Returns, for each vertex in that order, the number that it had before.
    pub fn renumber(&mut self) -> Result<Buffer<u32>, OutOfMemory> {
        let (fanout, nearest) = (self.fanout, &self.nearest);
        let mut keys = Buffer::from_fn(nearest.len() / fanout, |vertex| {
            let leader = |rank: usize| u64::from(nearest[vertex * fanout + rank.min(fanout - 1)]);
            leader(0) << 48 | leader(1) << 32 | vertex as u64
        })?;
        keys.as_mut()?.par_sort_unstable();
        let mut renumbered = Buffer::zeroed(nearest.len())?;
        renumbered.as_mut()?.par_chunks_mut(fanout).zip(&*keys).with_min_len(TASK).for_each(|(slots, &key)| {
            slots.copy_from_slice(&nearest[key as u32 as usize * fanout..][..fanout]);
        });
        self.nearest = renumbered;
        Buffer::from_fn(keys.len(), |vertex| keys[vertex] as u32)
    }

    /// Returns the first vertex of each run of vertices that have the same nearest leader. It must follow
    /// [`Self::renumber`].
    pub fn regions(&self) -> Result<Vec<u32>, OutOfMemory> {
        let leader = |vertex: u32| self.nearest[vertex as usize * self.fanout];
        let vertices = 0..(self.nearest.len() / self.fanout) as u32;
        rnnd_support::collect(vertices.filter(|&vertex| vertex == 0 || leader(vertex) != leader(vertex - 1)))
    }

    /// Splits each part down to leaves, and calls `visit` on each leaf, in parallel.
    pub fn visit_leaves(
        self,
        source: Source<'_>,
        seed: u64,
        monitor: &Monitor<'_>,
        visit: &VisitLeaf<'_>,
    ) -> Result<()> {
        let parts = Members::gather(self.leaders, self.fanout, &self.nearest, |vertex| vertex as u32)?;
        let splitter =
            Splitter { source, granularity: self.granularity, visit, monitor, scratch_pool: ScratchPool::default() };
        let done = AtomicUsize::new(0);
        (0..self.leaders).into_par_iter().with_max_len(1).try_for_each(|part| {
            let (ids, seed) = (parts.get(part), random::mix(seed, part as u64));
            splitter.scratch_pool.lend_counted(monitor, |work| splitter.split(ids, SECOND_FANOUT, seed, work))?;
            monitor.advance(Phase::Seeding, done.fetch_add(ids.len(), Relaxed) as f64 / self.nearest.len() as f64);
            Ok(())
        })
    }
}

/// A function that is called for each leaf, with the leaf's vertices in ascending order, a random seed for that leaf,
/// and scratch memory.
pub(crate) type VisitLeaf<'a> = dyn Fn(&[u32], u64, &mut TileScratch) -> Result<(), OutOfMemory> + Sync + 'a;

struct Splitter<'a> {
    source: Source<'a>,
    granularity: Granularity,
    visit: &'a VisitLeaf<'a>,
    monitor: &'a Monitor<'a>,
    scratch_pool: ScratchPool<TileScratch>,
}

impl Splitter<'_> {
    /// Visits `ids` as a leaf if they are few enough. Otherwise puts each into `fanout` parts, and splits those in
    /// turn.
    fn split(&self, ids: &[u32], fanout: usize, seed: u64, work: &mut TileScratch) -> Result<()> {
        self.monitor.check()?;
        let Granularity { leaf, clump_width } = self.granularity;
        if ids.len() <= 2 * leaf {
            return Ok((self.visit)(ids, seed, work)?);
        }
        let wanted = (ids.len() * fanout).div_ceil(leaf).min(MOST_LEADERS / 4);
        let leaders = Leaders::choose(self.source, ids, wanted, self.granularity, seed, work)?;
        let mut nearest = rnnd_support::filled(ids.len() * fanout, 0)?;
        leaders.assign(self.source, ids, fanout, &mut nearest, work)?;
        let parts = Members::gather(leaders.count(), fanout, &nearest, |at| ids[at])?;

        let descend = |part: usize, work: &mut TileScratch| {
            let (members, seed) = (parts.get(part), random::mix(seed, part as u64));
            let is_stuck = members.len() > (2 * leaf).max(ids.len() - ids.len() / 8);
            if is_stuck && fanout == 1 && clump_width.is_some() && 2 * leaders.count() <= wanted {
                // The split made little progress, and `Leaders::choose` dropped at least half of the leaders for being
                // too near each other, so this part is a clump. It becomes one leaf, however large it is.
                return Ok((self.visit)(members, seed, work)?);
            }
            // A part that kept over 7/8 of the vertices could be split for ever without progress, so it is cut into two
            // arbitrary halves. If clumps are kept whole, it first gets a split in which each vertex joins only one
            // part.
            let is_cut = is_stuck && (fanout == 1 || clump_width.is_none());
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
