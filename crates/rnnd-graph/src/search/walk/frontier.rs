//! The vertices that a walk has met: those that wait to be expanded, those that wait to be scored, and those kept.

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
    /// The vertices that have been scored or are about to be, in order. The first `scored` of them have been.
    pub seen: Visited,
    scored: usize,
    /// The vertex whose targets the last hop visited ahead of that vertex's own hop.
    pub visited_ahead: u32,
    pub shortlist: Shortlist,
    /// How many more hops may gain nothing before the walk leaves the layer.
    pub patience: usize,
    /// The distances that this walk has computed or guessed, in all layers.
    pub distance_evals: u64,
    /// A ring of the vertices that are to be expanded next, and how many have been taken from it and added to it.
    chosen: [u32; 4],
    taken: usize,
    added: usize,
    /// Memory for one step.
    pub batch: [Scored; BATCH],
}

impl Frontier {
    pub fn new() -> Result<Self, OutOfMemory> {
        let (seen, scored, shortlist, patience, distance_evals, chosen, taken, added, batch) = Default::default();
        let (open, visited_ahead) = (OpenList::new()?, NONE);
        Ok(Self { open, seen, scored, visited_ahead, shortlist, patience, distance_evals, chosen, taken, added, batch })
    }

    /// Forgets all but the shortlist, for a layer of this many `vertices`.
    pub fn clear(&mut self, vertices: usize, patience: usize) {
        self.open.clear();
        self.seen.reset(vertices);
        (self.scored, self.visited_ahead, self.patience, self.taken, self.added) = (0, NONE, patience, 0, 0);
    }

    /// The vertices that have been seen and not scored.
    pub fn unscored(&self) -> &[u32] {
        &self.seen.in_order()[self.scored..]
    }

    /// How many more vertices the predicate may be asked about, as far as the budget and a cancel allow.
    #[inline(always)]
    pub fn calls_left(&self, context: &Context<'_>, query: &Query) -> usize {
        let left = context.selection.allow.map_or(u64::MAX, |_| context.work_left(query, self.distance_evals));
        left.try_into().unwrap_or(usize::MAX)
    }

    /// For a walk that scores a vertex only when it expands it, and has to end: lists up to `count` of the nearest vertices that
    /// it has only guessed at, so that they can be scored.
    pub fn list_guessed(&mut self, count: usize) -> Result<(), OutOfMemory> {
        // The chosen vertices were the last to be visited, and have not been expanded.
        self.scored = self.seen.in_order().len() - (self.added - std::mem::replace(&mut self.taken, self.added));
        self.seen.make_room(count)?;
        while self.unscored().len() < count
            && let Some(vertex) = self.open.pop(f32::MAX)
        {
            self.seen.visit(vertex);
        }
        Ok(())
    }

    /// The vertex to expand now, and the one after it, or the same again if none is chosen yet.
    #[inline(always)]
    pub fn take(&mut self) -> Option<[u32; 2]> {
        (self.taken < self.added && self.patience > 0).then(|| {
            self.taken += 1;
            [self.taken - 1, self.taken.min(self.added - 1)].map(|at| self.chosen[at % 4])
        })
    }

    /// If fewer than `least` vertices are chosen, takes the nearest from the open list until `most` are. Choosing them
    /// early costs a few more hops, and hides their cache misses.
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
        // A miss in the TLB holds up all later instructions, so several are better taken together.
        for at in first..if R::SCORES_ON_EXPANSION { self.added } else { first } {
            prefetch(scorer, self.chosen[at % 4], at == self.taken);
        }
        Ok(())
    }

    /// Lets the walk start from the `entries`, which it takes.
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

    /// Scores the vertices that have been seen and not scored, but for the last `held`, which it only prefetches. With
    /// `OPENS`, the near ones go on the open list.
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
            let count = scorer.score(batch, collector.interest(&self.shortlist), &mut self.batch);
            self.scored += ids.len();
            self.distance_evals += ids.len() as u64;
            self.offer_batch::<_, _, _, OPENS>(simd, scorer, collector, count)?;
            if self.scored == end {
                return Ok(());
            }
        }
    }

    /// Offers the first `count` vertices of `self.batch` to the collector.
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
                if scored.distance < self.shortlist.bound() {
                    prefetch(scorer, scored.vertex, false);
                }
                self.open.push(scored.vertex, scored.distance)?;
            }
            collector.offer(simd, &mut self.shortlist, scored);
        }
        Ok(())
    }

    /// Scores all allowed vertices of a cell, but for the last few, which wait for the next cell.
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

/// Prefetches what expanding a vertex reads, and its row's number, which a filter or the rerank will need.
#[inline(always)]
pub(super) fn prefetch<R: Scorer>(scorer: &R, vertex: u32, is_next: bool) {
    scorer.prefetch(vertex, is_next);
    prefetch_line(scorer.setting().context.parts.rows.as_ptr().wrapping_add(vertex as usize));
}
