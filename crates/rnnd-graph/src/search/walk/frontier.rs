//! The vertices that a walk (a best-first search) has met in its current layer.
//!
//! A vertex is *seen* when the walk first takes it up, and *scored* when its distance has been estimated from its
//! *code* (its compressed row) or measured on the row itself. Scored vertices are offered to a `Collector`, which keeps
//! the best in the *shortlist*, for the *rerank* to measure on their rows. Vertices that are near enough, by a bound
//! that the shortlist keeps, wait in the *open list* until a *hop* expands them, which means that it looks at their
//! neighbours.
//!
//! Most kinds of `Scorer` score a vertex before it enters the open list. The one for graphs in the *fast layout*, which
//! stores a rough direction for each edge, has `SCORES_ON_EXPANSION` set instead. It puts a vertex in the open list at
//! a rough *guess* of its distance, and the vertex is seen and scored only when it comes out again.

use rnnd_codes::codes::Batch;
use rnnd_distance::internal::Simd;
use rnnd_support::{OutOfMemory, prefetch_line};

use super::cells::Cell;
use super::open_list::OpenList;
use super::visited::Visited;
use crate::layer::NONE;
use crate::search::collectors::{Collector, Shortlist};
use crate::search::scorers::{BATCH, Scored, Scorer, Setting};
use crate::search::{Context, Query};

#[derive(Debug)]
pub(crate) struct Frontier {
    pub open: OpenList,
    /// The vertices that have been scored or are about to be, in the order in which they were seen.
    pub seen: Visited,
    /// How many vertices at the start of `seen` have been scored. Hops in the fast layout do not keep this count.
    scored: usize,
    /// The vertex whose neighbours the last hop has already added to `seen`, so that their codes are prefetched before
    /// that vertex's own hop.
    pub visited_ahead: u32,
    pub shortlist: Shortlist,
    /// How many more hops may fail to improve the shortlist before the walk leaves the layer. Only hops in the fast
    /// layout count it down, but setting it to zero ends the layer for any scorer.
    pub patience: usize,
    /// How many distances this walk has computed or guessed, in all layers.
    pub distance_evals: u64,
    /// A ring buffer of the vertices that have left the open list and are to be expanded next. `added` and `taken`
    /// count the vertices that have entered and left the ring.
    chosen: [u32; 4],
    taken: usize,
    added: usize,
    /// The buffer into which a scorer writes one batch of scored vertices.
    pub batch: [Scored; BATCH],
}

impl Frontier {
    pub fn new() -> Result<Self, OutOfMemory> {
        let (seen, scored, shortlist, patience, distance_evals, chosen, taken, added, batch) = Default::default();
        let (open, visited_ahead) = (OpenList::new()?, NONE);
        Ok(Self { open, seen, scored, visited_ahead, shortlist, patience, distance_evals, chosen, taken, added, batch })
    }

    /// Prepares for a layer of this many `vertices`. The shortlist and the count of distances stay as they are.
    pub fn clear(&mut self, vertices: usize, patience: usize) {
        self.open.clear();
        self.seen.reset(vertices);
        (self.scored, self.visited_ahead, self.patience, self.taken, self.added) = (0, NONE, patience, 0, 0);
    }

    /// Returns the vertices that have been seen but not yet scored.
    pub fn unscored(&self) -> &[u32] {
        &self.seen.in_order()[self.scored..]
    }

    /// Returns how many more times the caller's row predicate may be called within the query's budget of work. There is
    /// no limit without a predicate. With one, a cancelled search has no calls left.
    #[inline(always)]
    pub fn calls_left(&self, context: &Context<'_>, query: &Query) -> usize {
        let left = context.selection.predicate.map_or(u64::MAX, |_| context.work_left(query, self.distance_evals));
        left.try_into().unwrap_or(usize::MAX)
    }

    /// Moves the vertices with the best guesses from the open list to the [unscored](Self::unscored) ones, until
    /// `count` are unscored or the open list is empty. A walk in the fast layout calls this when its budget ends, so
    /// that it can still score them.
    pub fn list_guessed(&mut self, count: usize) -> Result<(), OutOfMemory> {
        // The vertices that remain in the ring are the last ones in `seen`. They have not been expanded, and so not
        // scored.
        self.scored = self.seen.in_order().len() - (self.added - std::mem::replace(&mut self.taken, self.added));
        self.seen.make_room(count)?;
        while self.unscored().len() < count
            && let Some(vertex) = self.open.pop(f32::MAX)
        {
            self.seen.visit(vertex);
        }
        Ok(())
    }

    /// Takes the next vertex to expand from the ring, and returns `[vertex, next]`. `next` is the vertex after it, or
    /// `vertex` again if the ring has no other. Returns `None` if the ring is empty or the patience is used up.
    #[inline(always)]
    pub fn take(&mut self) -> Option<[u32; 2]> {
        (self.taken < self.added && self.patience > 0).then(|| {
            self.taken += 1;
            [self.taken - 1, self.taken.min(self.added - 1)].map(|at| self.chosen[at % 4])
        })
    }

    /// If the ring holds fewer than `least` vertices, refills it to `most` with the nearest from the open list.
    /// Choosing vertices before their turn costs a few more hops, but leaves time to prefetch them.
    #[inline(always)]
    pub fn choose<R: Scorer>(&mut self, scorer: &R, [least, most]: [usize; 2]) -> Result<(), OutOfMemory> {
        let first = self.added;
        if first - self.taken >= least {
            return Ok(());
        }
        self.seen.make_room(most)?;
        while self.added - self.taken < most
            && let Some(vertex) = self.open.pop(self.shortlist.bound())
        {
            self.chosen[self.added % 4] = vertex;
            self.added += usize::from(!R::SCORES_ON_EXPANSION || self.seen.visit(vertex));
        }
        // A miss in the TLB holds up all later instructions, so the prefetches are issued together, where their misses
        // overlap.
        for at in first..if R::PREFETCHES_WHEN_CHOSEN { self.added } else { first } {
            prefetch(scorer, self.chosen[at % 4], at == self.taken);
        }
        Ok(())
    }

    /// Starts the search of a layer from the vertices in `entries`, and leaves that list empty.
    #[inline(always)]
    pub fn enter<S: Simd, R: Scorer, C: Collector>(
        &mut self,
        simd: S,
        scorer: &R,
        collector: C,
        entries: &mut Vec<Scored>,
    ) -> Result<(), OutOfMemory> {
        if R::SCORES_ON_EXPANSION {
            return entries.drain(..).try_for_each(|entry| self.open.push(entry.vertex, entry.distance));
        }
        self.seen.make_room(entries.len())?;
        entries.drain(..).for_each(|entry| _ = self.seen.visit(entry.vertex));
        self.score_seen::<_, _, _, true>(simd, scorer, collector, 0)
    }

    /// Scores the vertices that have been seen but not scored, and offers them to the collector, except for any that
    /// the scorer drops as too far to be of use. The last `held` vertices wait for a later call, and up to [`BATCH`] of
    /// them are prefetched. If `OPENS` is set, vertices that are near enough also enter the open list.
    #[inline(always)]
    pub fn score_seen<S: Simd, R: Scorer, C: Collector, const OPENS: bool>(
        &mut self,
        simd: S,
        scorer: &R,
        collector: C,
        held: usize,
    ) -> Result<(), OutOfMemory> {
        let end = self.seen.in_order().len().saturating_sub(held).max(self.scored);
        loop {
            let (ids, ahead) = self.seen.in_order()[self.scored..].split_at(BATCH.min(end - self.scored));
            let batch = Batch { ids, ahead: &ahead[..ahead.len().min(BATCH)] };
            let count = scorer.score(batch, collector.cutoff(&self.shortlist), &mut self.batch);
            self.scored += ids.len();
            self.distance_evals += ids.len() as u64;
            self.offer_batch::<_, _, _, OPENS>(simd, scorer, collector, count)?;
            if self.scored == end {
                return Ok(());
            }
        }
    }

    /// Offers the first `count` vertices of `self.batch` to the collector. If `OPENS` is set, those that are near
    /// enough also enter the open list.
    #[inline(always)]
    pub fn offer_batch<S: Simd, R: Scorer, C: Collector, const OPENS: bool>(
        &mut self,
        simd: S,
        scorer: &R,
        collector: C,
        count: usize,
    ) -> Result<(), OutOfMemory> {
        self.shortlist.make_room(count)?;
        for &scored in &self.batch[..count] {
            if OPENS && scored.distance < self.shortlist.listing_bound() {
                if !R::PREFETCHES_WHEN_CHOSEN && scored.distance < self.shortlist.bound() {
                    prefetch(scorer, scored.vertex, false);
                }
                self.open.push(scored.vertex, scored.distance)?;
            }
            collector.offer(simd, &mut self.shortlist, scored);
        }
        Ok(())
    }

    /// Scores those vertices of `cell` that the search may return, as far as the budget lets the predicate be called.
    /// A *cell* is a cluster of nearby vertices with consecutive numbers. Where a filter allows few rows, the walk
    /// scans cells instead of following edges. The last [`BATCH`] vertices are only prefetched. They are scored with
    /// the next cell, or by the call of [`Self::score_seen`] that must end the scan.
    #[inline(always)]
    pub fn score_cell<S: Simd, R: Scorer, C: Collector>(
        &mut self,
        simd: S,
        scorer: &R,
        collector: C,
        cell: Cell,
    ) -> Result<(), OutOfMemory> {
        let Setting { context, query, .. } = *scorer.setting();
        let (all, is_allowed) = (context.parts.coding.cells.vertices(cell.number), |&at: &u32| collector.allows(at));
        let most = self.calls_left(context, query);
        match context.selection.vertices() {
            Some(allowed) => {
                self.seen.list(allowed.set.within(all.clone()).take(most).filter(is_allowed), all.len())?
            }
            None => self.seen.list(all.clone().take(most).filter(is_allowed), all.len())?,
        };
        self.score_seen::<_, _, _, false>(simd, scorer, collector, BATCH)
    }
}

/// Prefetches what expanding `vertex` will read, and also the number of its row, which a filter or the rerank will
/// need. `is_next` says whether the vertex is the very next one to be expanded.
#[inline(always)]
pub(super) fn prefetch<R: Scorer>(scorer: &R, vertex: u32, is_next: bool) {
    scorer.prefetch(vertex, is_next);
    prefetch_line(scorer.setting().context.parts.rows.as_ptr().wrapping_add(vertex as usize));
}
