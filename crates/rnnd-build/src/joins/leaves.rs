//! The approximate search for pairs of rows within a radius of each other. The two *joins* `Builder::pairs` and
//! `Builder::duplicates` share it.
//!
//! A *vertex* is a row that takes part, and has a *code*, which is the row quantised. A *round* cuts all vertices into
//! [*leaves*](crate::partition): small overlapping groups of near vertices. The caller adds rounds until enough of a
//! sample of true pairs, which it has found by brute force, share a leaf. Then each leaf's *tile*, a 16-bit matrix of
//! its distances on quantised codes, proposes pairs, which are measured exactly on the rows. A tile is computed in the
//! leaf's *frame*, a centre and a scale that are fitted to that leaf. A pair counts only in the first leaf that holds
//! both its ends, so no pair is found twice. To *join* a leaf is to find its pairs in this way.
//!
//! A vertex's *rank* is its row's position in an order that the caller chooses. Of a pair's two ends, the *earlier* has
//! the lower rank. Costs are in units of the time that brute force takes to compare one pair.

use std::ops::Range;
use std::sync::{Mutex, PoisonError};

use rayon::prelude::*;
use rnnd_codes::codes::Quantizer;
use rnnd_codes::tile::{COLUMNS, Frame, Source};
use rnnd_distance::{Metric, Result, dispatch};
use rnnd_graph::internal::NONE;
use rnnd_support::{Buffer, ExactFloats, OutOfMemory, collect, filled, random, reserve};

use super::exact::pairs_in;
use super::{Job, WantedPairs, blocks};
use crate::Phase;
use crate::partition::{Granularity, MOST_LEAVES, Partition, TileScratch};
use crate::vertices::Vertices;

/// The most vertices on each side of a tile, so that the tile fits the second-level cache.
const TILE_SIDE: usize = 2 * Granularity::USUAL.leaf;
/// Each round's leaves are this many times as large as the previous round's, so that even data whose neighbours are
/// hard to find needs few rounds.
const GROWTH: f64 = 1.4;
/// The cost of one pair in a tile.
const PAIR_COST: f64 = 0.5;
/// The cost of one vertex's membership of one leaf, apart from its pairs.
const MEMBER_COST: f64 = 100.0;
/// The expected cost of the first round, for each row.
const FIRST_ROUND_COST: f64 = MOST_LEAVES as f64 * (MEMBER_COST + PAIR_COST * Granularity::USUAL.leaf as f64 / 2.0);

/// The leaves of all rounds so far.
pub(super) struct Leaves<'a> {
    job: Job<'a>,
    wanted: WantedPairs<'a>,
    quantizer: Quantizer,
    vertices: Vertices,
    /// The vertex of each row, or [`NONE`] for a row that has none.
    vertex_of: Vec<u32>,
    /// The rank of each vertex.
    ranks: Buffer<u32>,
    /// Each leaf's vertices, in order of rank.
    leaves: Vec<Vec<u32>>,
    /// For each round and each vertex, the leaves that hold the vertex, in ascending order and padded with [`NONE`].
    memberships: Vec<Buffer<[u32; MOST_LEAVES]>>,
    /// The coarse grouping that was made in order to give near vertices near numbers. The first round cuts its leaves
    /// from it, which saves making another.
    first_partition: Option<Partition>,
    next_granularity: Granularity,
    /// The cost of joining all leaves so far.
    cost: f64,
    /// The bytes for each row that the caller holds beside the codes and the leaves, which count towards the memory
    /// limit.
    bytes_beside: usize,
}

/// As many of a leaf's pairs as fit one tile.
pub(super) struct Block {
    leaf: usize,
    /// The positions in the leaf of the pairs' earlier ends, and those of their later ends.
    pub sides: [Range<usize>; 2],
}

/// One task's reusable memory.
#[derive(Default)]
pub(super) struct BlockScratch {
    tiles: TileScratch,
    candidates: Vec<u32>,
    rows: Vec<u32>,
    point: Vec<f32>,
}

impl<'a> Leaves<'a> {
    /// Quantises the listed `rows`, none of which may be zero under cosine, and starts with no rounds. If
    /// `keeps_clumps_whole` is set, rows that are all within the radius of each other normally share a leaf, however
    /// many they are.
    pub fn new(
        job: Job<'a>,
        wanted: WantedPairs<'a>,
        rows: &[u32],
        keeps_clumps_whole: bool,
        bytes_beside: usize,
    ) -> Result<Self> {
        let (Job { space, seed, monitor, .. }, points) = (job, job.space.points());
        monitor.enter(Phase::Codes)?;
        let quantizer = space.lean_quantizer(rows, seed)?;
        // The codes are held twice while they are sorted into the vertices' order.
        job.check_memory(2 * quantizer.stride())?;
        let clump_width = keeps_clumps_whole.then(|| squared_radius(space.metric, wanted.radius));
        let next_granularity = Granularity { clump_width, ..Granularity::USUAL };
        let (vertices, partition) = Vertices::arrange(points, rows, &quantizer, next_granularity, seed, monitor)?;
        let mut vertex_of = filled(space.rows.len(), NONE)?;
        (0..).zip(&*vertices.rows).for_each(|(vertex, &row)| vertex_of[row as usize] = vertex);
        let (leaves, memberships, first_partition) = (Vec::new(), Vec::new(), Some(partition));
        let ranks = Buffer::from_fn(rows.len(), |vertex| wanted.ranks[vertices.rows[vertex] as usize])?;
        Ok(Self {
            job,
            wanted,
            quantizer,
            vertices,
            vertex_of,
            ranks,
            leaves,
            memberships,
            first_partition,
            next_granularity,
            cost: 0.0,
            bytes_beside,
        })
    }

    fn source(&self) -> Source<'_> {
        self.vertices.source(self.job.space.points(), &self.quantizer)
    }

    /// The number of vertices.
    pub fn vertices(&self) -> usize {
        self.vertices.rows.len()
    }

    pub fn row(&self, vertex: u32) -> u32 {
        self.vertices.rows[vertex as usize]
    }

    pub fn vertex(&self, row: u32) -> Option<u32> {
        Some(self.vertex_of[row as usize]).filter(|&vertex| vertex != NONE)
    }

    fn rank(&self, vertex: u32) -> u32 {
        self.ranks[vertex as usize]
    }

    /// The number of leaves.
    pub fn len(&self) -> usize {
        self.leaves.len()
    }

    /// A leaf's vertices, in order of rank.
    pub fn members(&self, leaf: u32) -> &[u32] {
        &self.leaves[leaf as usize]
    }

    /// The leaves that hold a vertex, in ascending order.
    pub fn holding(&self, vertex: u32) -> impl Iterator<Item = u32> {
        self.memberships.iter().flat_map(move |round| round[vertex as usize]).filter(|&leaf| leaf != NONE)
    }

    /// Adds the leaves of another round, without joining them yet. Returns false if the caller should use brute force
    /// instead, because the rounds together would cost as much, or a single leaf would hold all vertices.
    pub fn add_round(&mut self) -> Result<bool> {
        let (Job { monitor, .. }, first_partition, granularity) =
            (self.job, self.first_partition.take(), self.next_granularity);
        let (round, source) = (self.memberships.len(), self.source());
        // Each round stores every membership twice: in the leaf's list, and in the vertex's.
        let round_bytes = 2 * size_of::<[u32; MOST_LEAVES]>();
        self.job.check_memory(self.quantizer.stride() + (round + 1) * round_bytes + self.bytes_beside)?;
        let (seed, found) = (random::mix(self.job.seed, round as u64), Mutex::new(Vec::new()));
        let partition = first_partition.map_or_else(|| Partition::new(source, granularity, seed, monitor), Ok)?;
        partition.visit_leaves(source, seed, monitor, &|ids, _, _| {
            let mut ranked = collect(ids.iter().map(|&vertex| u64::from(self.rank(vertex)) << 32 | u64::from(vertex)))?;
            ranked.sort_unstable();
            let members = collect(ranked.iter().map(|&key| key as u32))?;
            let mut found = found.lock().unwrap_or_else(PoisonError::into_inner);
            reserve(&mut found, 1).map(|()| found.extend(ids.get(ids.len() / 2).map(|&middle| (middle, members))))
        })?;
        // Sorting the leaves by their middle vertex makes their order independent of the threads. It also puts near
        // leaves next to each other, so that they find each other's codes in cache.
        let mut found = found.into_inner().unwrap_or_else(PoisonError::into_inner);
        found.par_sort_unstable();
        found.dedup();

        let (first, mut memberships) = (self.leaves.len(), Buffer::from_fn(self.vertices(), |_| [NONE; MOST_LEAVES])?);
        let slots = memberships.as_mut()?;
        reserve(&mut self.leaves, found.len())?;
        for (leaf, (_, members)) in (first as u32..).zip(found) {
            for &vertex in &members {
                let own = &mut slots[vertex as usize];
                own[own.iter().filter(|&&leaf| leaf != NONE).count()] = leaf;
            }
            self.cost += MEMBER_COST * members.len() as f64;
            self.leaves.push(members);
        }
        self.memberships.push(memberships);
        self.cost += PAIR_COST * self.blocks(first).map(|block| pairs_in(&block.sides)).sum::<f64>();
        self.next_granularity.leaf = (GROWTH * granularity.leaf as f64) as usize;
        // Once a single leaf holds all vertices, the round compares every pair, and another round would add nothing.
        Ok(self.cost < self.wanted.count() && (round == 0 || 2 * granularity.leaf < self.vertices()))
    }

    /// The blocks of all leaves from `first_leaf` on.
    pub fn blocks(&self, first_leaf: usize) -> impl Iterator<Item = Block> {
        self.leaves.iter().enumerate().skip(first_leaf).flat_map(|(leaf, members)| {
            let [earlier_end, later_start] = [self.wanted.earlier_end, self.wanted.later_start]
                .map(|rank| members.partition_point(|&vertex| self.rank(vertex) < rank));
            blocks(members.len(), earlier_end, later_start, TILE_SIDE).map(move |sides| Block { leaf, sides })
        })
    }

    /// Returns the first leaf that holds both vertices, or `None` if they share no leaf.
    #[inline(always)]
    fn first_shared(&self, a: u32, b: u32) -> Option<usize> {
        for round in &self.memberships {
            let (ours, theirs) = (round[a as usize], round[b as usize]);
            let mut shared = [NONE; MOST_LEAVES];
            for other in theirs {
                shared = std::array::from_fn(|at| if ours[at] == other { other } else { shared[at] });
            }
            let leaf = shared.into_iter().fold(NONE, u32::min);
            if leaf != NONE {
                return Some(leaf as usize);
            }
        }
        None
    }

    /// Returns whether some leaf holds both of the rows `a` and `b`.
    pub fn share_a_leaf(&self, a: u32, b: u32) -> bool {
        self.vertex(a).zip(self.vertex(b)).is_some_and(|(a, b)| self.first_shared(a, b).is_some())
    }

    /// Returns whether the join would measure the rows `a` and `b` exactly: they share a leaf, and that leaf's tile
    /// puts them near enough. Each call fits the leaf's frame again, which is too slow for any but sampled pairs.
    pub fn proposes(&self, a: u32, b: u32) -> bool {
        let Some((a, b)) = self.vertex(a).zip(self.vertex(b)) else { return false };
        self.first_shared(a, b).is_some_and(|leaf| {
            let (mut work, (frame, limit)) = (TileScratch::default(), self.frame(leaf));
            work.fill_tile(self.source(), &frame, &[a, b]).is_ok() && work.tile.row(0)[1] <= limit
        })
    }

    /// Returns a leaf's frame, and the largest entry of the leaf's tile for which a pair is proposed.
    fn frame(&self, leaf: usize) -> (Frame, u16) {
        let frame = Frame::fit(self.source(), &self.leaves[leaf], leaf as u64);
        let limit = frame.limit(self.source(), squared_radius(self.job.space.metric, self.wanted.radius));
        (frame, limit)
    }

    /// Calls `found(earlier, later, distance)` for each pair of vertices within the radius that this block's tile
    /// proposes, unless a lower-numbered leaf holds both ends. Once `wants_more(vertex)` returns false, it stops
    /// looking for pairs whose earlier end is that vertex.
    pub fn join_block(
        &self,
        Block { leaf, sides: [earlier, later] }: &Block,
        BlockScratch { tiles, candidates, rows, point }: &mut BlockScratch,
        wants_more: impl Fn(u32) -> bool,
        mut found: impl FnMut(u32, u32, f32) -> Result<(), OutOfMemory>,
    ) -> Result<()> {
        /// A vertex's candidates are measured this many at a time, so that `wants_more` can stop the work early.
        const BATCH: usize = 16;
        let (members, (frame, limit), source) = (&self.leaves[*leaf], self.frame(*leaf), self.source());
        let (is_diagonal, earlier, later) = (earlier == later, &members[earlier.clone()], &members[later.clone()]);
        let (TileScratch { group, columns, tile, .. }, isa, _floats) = (tiles, source.points.isa, ExactFloats::enter());
        group.reserve(earlier.len().max(later.len()), frame.components())?;
        columns.reserve(later.len(), frame.components())?;
        tile.reserve(earlier.len(), later.len())?;
        frame.recode(source, later, group);
        columns.pack(isa, group);
        if is_diagonal {
            tile.fill_upper(isa, group, columns);
        } else {
            frame.recode(source, earlier, group);
            tile.fill(isa, group, columns);
        }
        for (at, &vertex) in earlier.iter().enumerate().filter(|&(_, &vertex)| wants_more(vertex)) {
            let first = if is_diagonal { at + 1 } else { 0 };
            candidates.clear();
            dispatch!(isa, |_| {
                for (line, distances) in tile.lines_of(at).iter().enumerate().skip(first / COLUMNS) {
                    let near =
                        (0..COLUMNS).fold(0u32, |near, lane| near | u32::from(distances.0[lane] <= limit) << lane);
                    let mut near = near & u32::MAX << first.saturating_sub(line * COLUMNS);
                    while near != 0 {
                        let other = later[line * COLUMNS + near.trailing_zeros() as usize];
                        candidates.extend((self.first_shared(vertex, other) == Some(*leaf)).then_some(other));
                        near &= near - 1;
                    }
                }
            });
            for candidates in candidates.chunks(BATCH).take_while(|_| wants_more(vertex)) {
                let mut outcome = Ok(());
                self.measure(vertex, candidates, rows, point, |other, distance| {
                    outcome = outcome.and_then(|()| found(vertex, other, distance));
                });
                outcome?;
            }
        }
        self.job.monitor.check()
    }

    /// Calls `found(candidate, distance)` for each of the `candidates` that is within the radius of `vertex`. Distances
    /// on codes rule out most candidates, and only the rest are measured exactly.
    pub fn find_among(&self, vertex: u32, candidates: &[u32], work: &mut BlockScratch, found: impl FnMut(u32, f32)) {
        let (Source { codes, points, .. }, mut coded) = (self.source(), vec![0.0; candidates.len() + 4]);
        let limit = self.quantizer.limit(squared_radius(self.job.space.metric, self.wanted.radius));
        let mut probe = vec![0; codes.unpacked_len()];
        codes.prefetch_all(candidates);
        dispatch!(points.isa, |simd| codes.between(simd, vertex, candidates, &mut probe, &mut coded));
        work.candidates.clear();
        work.candidates
            .extend(candidates.iter().zip(coded).filter(|&(_, coded)| coded <= limit).map(|(&other, _)| other));
        self.measure(vertex, &work.candidates, &mut work.rows, &mut work.point, found);
    }

    /// Measures all `candidates` exactly, and calls `found(candidate, distance)` for each that is within the radius of
    /// `vertex`. `rows` and `point` are scratch space.
    fn measure(
        &self,
        vertex: u32,
        candidates: &[u32],
        rows: &mut Vec<u32>,
        point: &mut Vec<f32>,
        mut found: impl FnMut(u32, f32),
    ) {
        if candidates.is_empty() {
            return;
        }
        let (space, radius) = (self.job.space, f64::from(self.wanted.radius));
        rows.clear();
        rows.extend(candidates.iter().map(|&other| self.row(other)));
        rows.iter().for_each(|&row| space.points().prefetch(row));
        space.measure(space.points().get(self.row(vertex), point), rows, |at, distance| {
            if distance <= radius {
                found(candidates[at], distance as f32);
            }
        });
    }
}

/// Converts a `radius` under the `metric` to the distance that codes estimate. Under cosine, rows are scaled to unit
/// length, so that `|a - b|² = 2 * (1 - cos)`. Other radii are unchanged.
fn squared_radius(metric: Metric, radius: f32) -> f64 {
    f64::from(radius) * if metric == Metric::Cosine { 2.0 } else { 1.0 }
}

/// Returns whether a join can use leaves at all, and whether its first round, plus the `sample_cost` of finding
/// the sample's true pairs, would cost less than brute force.
pub(super) fn may_beat_brute_force(job: Job<'_>, wanted: WantedPairs<'_>, sample_cost: f64) -> bool {
    // Leaves cannot serve a radius of 1 or more under these two metrics. Under cosine it takes in the zero rows, which
    // have no code and are at distance 1 from every row. Under Jaccard distance it takes in every pair.
    let is_narrow = !matches!(job.space.metric, Metric::Cosine | Metric::Jaccard) || wanted.radius < 1.0;
    is_narrow && job.recall < 1.0 && sample_cost + FIRST_ROUND_COST * (wanted.rows.len() as f64) < wanted.count()
}
