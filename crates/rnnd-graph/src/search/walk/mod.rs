//! The walk: a best-first search of a graph from its top layer down, or a scan of its nearest cells.
//!
//! A [`Scorer`] estimates distances, and a [`Collector`] decides what is kept and when to stop. Both are type parameters
//! and hold no state. All state lies in the [`Walk`], which can therefore pause between any two hops. It does so at
//! each *checkpoint*, to review its chances, and may go on under another rule.
//!
//! A walk stays in bounds and ends on any graph, even one that breaks every invariant.

mod cells;
mod frontier;
mod open_list;
mod visited;

use rnnd_distance::dispatch;
use rnnd_support::{OutOfMemory, reserve};

pub(super) use self::cells::Cell;
use self::cells::CellOrder;
pub(super) use self::frontier::Frontier;
pub use self::visited::Visited;
use super::collectors::{Collector, with_collector};
use super::plan::{Attempt, Route};
use super::request::Goal;
use super::rerank::Rerank;
use super::scorers::{BATCH, Scored, Scorer, Setting, with_scorer};
use super::{Context, Query};

/// Why a run of steps in one layer ended.
enum Halt {
    AtCheckpoint,
    LayerDone,
}

/// The vertices that a walk scores first.
#[derive(Clone, Copy, Debug)]
enum Opening {
    WholeLayer,
    /// Those that are also in the layer above, and an evenly spaced sample of the others.
    Sample,
}

#[derive(Debug)]
pub(super) struct Walk {
    pub attempt: Attempt,
    pub frontier: Frontier,
    /// The layer that the walk is in.
    level: usize,
    /// Set until the walk has scored its first vertices, which it lists without following any edge.
    opening: Option<Opening>,
    /// The best vertices of the layer above, by their numbers in this one, until the walk has started from them.
    entries: Vec<Scored>,
    cells: CellOrder,
    /// The count of distances at which the walk next reviews its chances.
    checkpoint: u64,
}

impl Walk {
    /// The walk in a `slot`, which is made at the first use since its lists are large.
    pub fn get_or_make(slot: &mut Option<Self>) -> Result<&mut Self, OutOfMemory> {
        match slot {
            Some(walk) => Ok(walk),
            none => Ok(none.insert(Self::new()?)),
        }
    }

    fn new() -> Result<Self, OutOfMemory> {
        let (attempt, level, opening, entries, cells, checkpoint) = Default::default();
        Ok(Self { attempt, frontier: Frontier::new()?, level, opening, entries, cells, checkpoint })
    }

    /// Makes an `attempt` at a coded `query`, and leaves its candidates in the shortlist. Meanwhile it prefetches the rows
    /// of another query's rerank, which is `waiting`.
    pub fn run(
        &mut self,
        context: &Context<'_>,
        query: &mut Query,
        attempt: Attempt,
        waiting: &mut Rerank,
    ) -> Result<(), OutOfMemory> {
        self.start(context, query, attempt)?;
        self.run_to_end(context, query, waiting)?;
        query.distance_evals += self.frontier.distance_evals;
        Ok(())
    }

    /// Takes up a [resumable](Attempt::is_resumable) walk that has ended, as an `attempt` at more rows. Its shortlist has gone to
    /// the `rerank` meanwhile.
    pub fn go_deeper(
        &mut self,
        context: &Context<'_>,
        query: &Query,
        attempt: Attempt,
        rerank: &mut Rerank,
    ) -> Result<(), OutOfMemory> {
        std::mem::swap(&mut rerank.shortlist, &mut self.frontier.shortlist);
        self.frontier.shortlist.deepen(attempt.rule(true), attempt.caution, |vertex| context.allows(vertex))?;
        self.checkpoint = self.checkpoint.max(attempt.distances_in(attempt.limits.first_review));
        self.attempt = attempt;
        self.run_to_end(context, query, rerank)
    }

    fn run_to_end(&mut self, context: &Context<'_>, query: &Query, waiting: &mut Rerank) -> Result<(), OutOfMemory> {
        loop {
            match self.resume(context, query, waiting)? {
                Halt::AtCheckpoint if self.review(context, query)? => {}
                Halt::LayerDone if self.level > 0 => self.descend(context, query)?,
                _ => return Ok(()),
            }
        }
    }

    fn start(&mut self, context: &Context<'_>, query: &Query, attempt: Attempt) -> Result<(), OutOfMemory> {
        let layers = &context.parts.layers;
        self.frontier.seen.reserve(layers.bottom.vertices())?;
        (self.attempt, self.frontier.distance_evals) = (attempt, 0);
        self.checkpoint = attempt.distances_in(attempt.limits.first_review).min(context.budget_left(query));
        self.entries.clear();
        context.parts.coding.sketches.prefetch(query.probe.sketch);
        if attempt.route == Route::Cells {
            self.frontier.distance_evals += self.cells.start(context, query, &attempt)? as u64;
            return self.enter(context, query, 0);
        }
        // Scoring a whole layer misses no cluster, so the walk starts at the lowest one where that costs no more than hops.
        let affordable = attempt.distances_in(attempt.upper_beam as f64).max(attempt.sampled_landmarks() as u64);
        let is_small = |&level: &usize| layers.layer(level).vertices() as u64 <= affordable;
        let top = (1..layers.upper.len()).find(is_small).unwrap_or(layers.upper.len());
        let is_too_small = top > 1 && layers.layer(top).vertices() < attempt.sampled_landmarks();
        self.opening = Some(if is_too_small { Opening::Sample } else { Opening::WholeLayer });
        self.enter(context, query, top - usize::from(is_too_small))
    }

    fn enter(&mut self, context: &Context<'_>, query: &Query, level: usize) -> Result<(), OutOfMemory> {
        let (attempt, frontier) = (&self.attempt, &mut self.frontier);
        // An upper layer only finds a place to start, so it is left after `upper_beam` hops that gain nothing.
        let patience = if level == 0 { usize::MAX } else { attempt.upper_beam };
        frontier.clear(context.parts.layers.layer(level).vertices(), patience);
        self.level = level;
        if level > 0 {
            let caution = if attempt.tactics.has_local_optima { 1.0 } else { 0.0 };
            return frontier.shortlist.reset(attempt.rule_for_upper_layers(), caution, std::iter::empty());
        }
        let shortlist = &mut frontier.shortlist;
        shortlist.reset(attempt.rule(true), attempt.caution, query.earlier_distances(attempt))?;
        if attempt.is_resumable {
            shortlist.horizon = f32::MAX;
        } else if context.selection.groups.is_some() && matches!(context.request.goal, Goal::Nearest(_)) {
            shortlist.count_groups(context.request.per_group);
        }
        Ok(())
    }

    /// Goes on in the current layer, with the scorer and the collector that suit it.
    #[inline]
    fn resume(&mut self, context: &Context<'_>, query: &Query, waiting: &mut Rerank) -> Result<Halt, OutOfMemory> {
        let Self { level, attempt: ref attempt @ Attempt { route, .. }, .. } = *self;
        let setting = Setting { context, query, level, layer: context.parts.layers.layer(level) };
        // A scan of cells meets only vertices that a prepared filter allows, so its collector must test a vertex only if
        // the search also has a predicate.
        let filter = (level == 0 && (context.selection.allow.is_some() || route == Route::Walk)).then_some(context);
        let radius = query.radius(context, attempt).filter(|_| level == 0);
        let groups = self.frontier.shortlist.counts_groups().then_some(context);
        with_scorer!(setting, query.units_in_full(attempt), |scorer| {
            with_collector!(filter, groups, radius, |collector| match (route, self.opening) {
                (Route::Cells, _) => self.scan_cells(scorer, collector),
                (Route::Walk, Some(opening)) => self.score_opening(scorer, collector, opening),
                (Route::Walk, None) => self.hop(scorer, collector, waiting),
            })
        })
    }

    /// Enters the layer below, at the best vertices of this one. The bottom layer is also entered at the vertices that have
    /// the query's sketch. A layer of which only a sample has been scored is entered again.
    fn descend(&mut self, context: &Context<'_>, query: &Query) -> Result<(), OutOfMemory> {
        let (shortlist, below) = (&mut self.frontier.shortlist, &context.parts.layers.upper[self.level - 1].below);
        let stays = matches!(self.opening.take(), Some(Opening::Sample));
        shortlist.allowed.merge_waiting();
        let (bound, caution) = (shortlist.bound().max(shortlist.allowed.bound()), shortlist.caution);
        let best = shortlist.select(0, bound, caution, usize::MAX);
        reserve(&mut self.entries, best.len())?;
        let entry = |&Scored { vertex, distance, error }| Scored {
            vertex: if stays { vertex } else { below[vertex as usize] },
            distance: distance - caution * error,
            error,
        };
        self.entries.extend(shortlist.candidates[best].iter().map(entry));
        let next_level = self.level - usize::from(!stays);
        if let (0, Some(&best)) = (next_level, self.entries.first()) {
            let alike = context.parts.coding.sketches.vertices(query.probe.sketch);
            self.entries.extend(alike.map(|vertex| Scored { vertex, ..best }));
        }
        self.enter(context, query, next_level)
    }

    #[inline(never)]
    fn score_opening<R: Scorer, C: Collector>(
        &mut self,
        scorer: &R,
        collector: C,
        opening: Opening,
    ) -> Result<Halt, OutOfMemory> {
        let (Setting { context, layer, level, .. }, seen) = (*scorer.setting(), &mut self.frontier.seen);
        match opening {
            Opening::WholeLayer => _ = seen.list(0..layer.vertices() as u32, layer.vertices())?,
            Opening::Sample => {
                // Vertices are numbered by region, so even spacing gives every region its share.
                let (count, above) = (self.attempt.sampled_landmarks(), &context.parts.layers.upper[level].below);
                let spaced = (0..count).map(|at| (at * layer.vertices() / count) as u32);
                seen.make_room(above.len() + count)?;
                above.iter().copied().chain(spaced).for_each(|vertex| _ = seen.visit(vertex));
            }
        }
        dispatch!(context.space.isa, |simd| self.frontier.score_seen::<_, _, _, false>(simd, scorer, collector, 0))?;
        Ok(Halt::LayerDone)
    }

    /// The best-first search itself.
    #[inline(always)]
    fn hop<R: Scorer, C: Collector>(
        &mut self,
        scorer: &R,
        collector: C,
        waiting: &mut Rerank,
    ) -> Result<Halt, OutOfMemory> {
        let (context, Self { frontier, entries, checkpoint, .. }) = (scorer.setting().context, self);
        // The fewest and the most vertices that are chosen at a time. In an upper layer, most guesses of the second hop
        // would be wasted.
        let lookahead = match (R::SCORES_ON_EXPANSION, scorer.setting().level) {
            (false, _) => [2, 2],
            (true, 0) => [2, 3],
            (true, _) => [1, 1],
        };
        dispatch!(context.space.isa, |simd| {
            frontier.enter(simd, scorer, collector, entries)?;
            loop {
                frontier.choose(scorer, lookahead)?;
                let Some(vertices) = frontier.take() else { return Ok(Halt::LayerDone) };
                scorer.expand(simd, vertices, frontier, collector)?;
                waiting.prefetch(context);
                if frontier.distance_evals >= *checkpoint {
                    return Ok(Halt::AtCheckpoint);
                }
            }
        })
    }

    #[inline(never)]
    fn scan_cells<R: Scorer, C: Collector>(&mut self, scorer: &R, collector: C) -> Result<Halt, OutOfMemory> {
        let (context, Self { frontier, cells, checkpoint, .. }) = (scorer.setting().context, self);
        let listed = context.selection.vertices().map_or(&[][..], |allowed| &allowed.listed);
        dispatch!(context.space.isa, |simd| {
            loop {
                let Some(cell) = cells.next(context, &frontier.shortlist) else {
                    return frontier.score_seen::<_, _, _, false>(simd, scorer, collector, 0).map(|()| Halt::LayerDone);
                };
                let mut rest = cell.listed.clone();
                if rest.is_empty() {
                    scorer.scan_cell(simd, cell, frontier, collector)?;
                }
                while !rest.is_empty() && frontier.distance_evals < *checkpoint {
                    let now = rest.start..rest.end.min(rest.start + BATCH);
                    rest.start = now.end;
                    let ahead = if rest.is_empty() { cells.peek(context).map(|cell| cell.listed) } else { None };
                    let ahead = ahead.unwrap_or(rest.clone());
                    frontier.distance_evals += now.len() as u64;
                    let places = [now, ahead.start..ahead.end.min(ahead.start + BATCH)];
                    let interest = collector.interest(&frontier.shortlist);
                    let count = scorer.score_listed(listed, places, interest, &mut frontier.batch);
                    frontier.offer_batch::<_, _, _, false>(simd, scorer, collector, count)?;
                }
                if frontier.distance_evals >= *checkpoint {
                    return Ok(Halt::AtCheckpoint);
                }
            }
        })
    }

    /// Decides whether the walk should go on, and under which rule. The query's own neighbourhood thus decides on the
    /// route, and not the share of rows that a filter allows overall.
    #[cold]
    fn review(&mut self, context: &Context<'_>, query: &Query) -> Result<bool, OutOfMemory> {
        let (attempt, spent) = (self.attempt, self.frontier.distance_evals);
        let (limits, most) = (attempt.limits, attempt.distances_in(attempt.limits.most_hops));
        // What is spent is lost, so only the rest must cost less than the other route, which is half the limit.
        let shortlist = &mut self.frontier.shortlist;
        shortlist.allowed.merge_waiting();
        let found = shortlist.allowed.distances().len() + shortlist.uncounted;
        // While a walk crosses one huge group it gains nothing, and that says nothing of what lies beyond the group.
        let is_telling = self.level == 0 && (!shortlist.counts_groups() || context.plan.is_filtered());
        let missing = if is_telling && found < attempt.allowed_beam { limits.allowed_met - found } else { 0 };
        let rest = spent as f64 * missing as f64 / (found as f64 + 0.5);
        if spent >= most.min(context.budget_left(query)) || 2.0 * rest > most as f64 {
            // Only the bottom layer has candidates to rerank, so each layer above is left at once.
            (self.frontier.patience, shortlist.is_cut_short) = (0, true);
            return Ok(self.level > 0);
        }
        self.checkpoint = (spent + spent / 2).min(most).min(context.budget_left(query));
        if self.level == 0 {
            let attempt = attempt.widened_by(shortlist.uncounted);
            let has_slack = spent < attempt.distances_in(attempt.most_hops_with_slack());
            shortlist.change_rule(attempt.rule(has_slack))?;
            return Ok(has_slack || !query.is_blurred(context, &attempt, shortlist));
        }
        Ok(true)
    }
}
