//! The walk: a best-first search of a graph from its top layer down, or a scan of its nearest cells.
//!
//! A [`Scorer`] estimates distances, and a [`Collector`] decides what is kept and when to stop. Both are type parameters
//! and hold no state. All state lies in the [`Walk`], which can therefore pause between any two hops. It does so at
//! each *checkpoint*, to review its chances, and may go on under another rule. A walk that measures rows in full also pauses
//! before it reads any.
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
use super::scorers::{BATCH, Rows, Scored, Scorer, Setting, with_scorer};
use super::{Context, Query};

/// Why a run of steps in one layer ended.
enum Halt {
    AtCheckpoint,
    LayerDone,
    NeedsRows,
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
    /// The part of a budget that the current layer must leave to the layers below it and to the rerank.
    reserved: u64,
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
        let (attempt, level, opening, entries, cells, checkpoint, reserved) = Default::default();
        Ok(Self { attempt, frontier: Frontier::new()?, level, opening, entries, cells, checkpoint, reserved })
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
        while !self.advance(context, query, waiting)? {}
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
        self.advance(context, query, rerank).map(drop)
    }

    /// Goes on until the walk ends, and returns true; or until it [wants rows](Self::wanted_rows), which a walk on codes never
    /// does, and returns false.
    pub fn advance(&mut self, context: &Context<'_>, query: &Query, waiting: &mut Rerank) -> Result<bool, OutOfMemory> {
        loop {
            match self.resume(context, query, waiting)? {
                Halt::NeedsRows => return Ok(false),
                Halt::AtCheckpoint if self.review(context, query)? => {}
                Halt::LayerDone if self.level > 0 => self.descend(context, query)?,
                _ => return Ok(true),
            }
        }
    }

    /// The rows that the walk will read when it next advances.
    pub fn wanted_rows(&self, context: &Context<'_>) -> impl Iterator<Item = u32> {
        let row = |&vertex: &u32| context.first_row(context.parts.layers.bottom_vertex(self.level, vertex));
        self.frontier.unscored().iter().map(row)
    }

    /// Prepares for an `attempt` at a coded `query`.
    pub fn start(&mut self, context: &Context<'_>, query: &Query, attempt: Attempt) -> Result<(), OutOfMemory> {
        /// The first vertices that a walk scores take at most one part in this many of a budget.
        const OPENING_PARTS: u64 = 4;
        let (layers, most_at_first) = (&context.parts.layers, context.work_left(query, 0) / OPENING_PARTS);
        let mut attempt = attempt;
        attempt.is_thorough &= attempt.sampled_landmarks() as u64 <= most_at_first;
        self.frontier.seen.reserve(layers.bottom.vertices())?;
        (self.attempt, self.frontier.distance_evals) = (attempt, 0);
        self.checkpoint = attempt.distances_in(attempt.limits.first_review);
        self.opening = None;
        self.entries.clear();
        context.parts.coding.sketches.prefetch(query.probe.sketch);
        if attempt.route == Route::Cells {
            self.frontier.distance_evals += self.cells.start(context, query, &attempt)? as u64;
            return self.enter(context, query, 0);
        }
        // Scoring a whole layer misses no cluster, so the walk starts at the lowest one where that costs no more than hops.
        let affordable = attempt.distances_in(attempt.upper_beam as f64).max(attempt.sampled_landmarks() as u64);
        let is_small = |&level: &usize| layers.layer(level).vertices() as u64 <= affordable.min(most_at_first);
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
        // The upper layers get half of a budget. The last vertices of the bottom one have yet to be scored and reranked.
        let (half, rerank) = (context.work_left(query, 0) / 2, 2 * attempt.places as u64);
        (self.level, self.reserved) = (level, if level > 0 { half } else { half.min(rerank) });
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
        if let Some(units) = query.units_in_full(attempt) {
            return with_collector!(filter, groups, radius, |collector| self
                .step_in_full(&Rows { setting, units }, collector));
        }
        with_scorer!(setting, |scorer| {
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
        let context = scorer.setting().context;
        self.list_opening(scorer.setting(), opening)?;
        dispatch!(context.space.isa, |simd| self.frontier.score_seen::<_, _, _, false>(simd, scorer, collector, 0))?;
        Ok(Halt::LayerDone)
    }

    fn list_opening(&mut self, setting: &Setting<'_>, opening: Opening) -> Result<(), OutOfMemory> {
        let (Setting { context, layer, level, .. }, seen) = (*setting, &mut self.frontier.seen);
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
        Ok(())
    }

    /// The best-first search of a walk that measures rows in full. It scores the vertices that it listed last time, and lists
    /// the next, so that all rows of a step can be fetched together.
    #[inline(never)]
    fn step_in_full<C: Collector>(&mut self, scorer: &Rows<'_>, collector: C) -> Result<Halt, OutOfMemory> {
        /// Expanding this many vertices at a time costs a few more distances, and saves three waits for rows in four.
        const EXPANDED_TOGETHER: usize = 4;
        let Setting { context, query, layer, .. } = scorer.setting;
        if !self.frontier.unscored().is_empty() {
            dispatch!(context.space.isa, |simd| self.frontier.score_seen::<_, _, _, true>(simd, scorer, collector, 0))?;
            if self.opening.is_some() {
                return Ok(Halt::LayerDone);
            }
            if self.frontier.distance_evals >= self.checkpoint || self.is_spent(context, query) {
                return Ok(Halt::AtCheckpoint);
            }
        }
        self.opening.map_or(Ok(()), |opening| self.list_opening(&scorer.setting, opening))?;
        let (Self { frontier, entries, .. }, degree) = (self, context.max_degree().min(layer.width()));
        frontier.seen.make_room(entries.len() + EXPANDED_TOGETHER * degree)?;
        entries.drain(..).for_each(|entry| _ = frontier.seen.visit(entry.vertex));
        let mut expanded = 0;
        while (expanded < EXPANDED_TOGETHER || frontier.unscored().is_empty())
            && frontier.patience > 0
            && let Some(vertex) = frontier.open.pop(frontier.shortlist.bound())
        {
            frontier.seen.visit_all(&layer.row(vertex)[..degree]);
            expanded += 1;
        }
        Ok(if frontier.unscored().is_empty() { Halt::LayerDone } else { Halt::NeedsRows })
    }

    /// Whether the walk has had its part of a budget, or is cancelled.
    #[inline]
    fn is_spent(&self, context: &Context<'_>, query: &Query) -> bool {
        context.work_left(query, self.frontier.distance_evals) <= self.reserved
    }

    /// The best-first search of a walk on codes.
    #[inline(always)]
    fn hop<R: Scorer, C: Collector>(
        &mut self,
        scorer: &R,
        collector: C,
        waiting: &mut Rerank,
    ) -> Result<Halt, OutOfMemory> {
        let Setting { context, query, level, .. } = *scorer.setting();
        let (is_metered, Self { frontier, entries, checkpoint, reserved, .. }) =
            (context.selection.meter.is_some(), self);
        // The fewest and the most vertices that are chosen at a time. In an upper layer, most guesses of the second hop
        // would be wasted.
        let lookahead = match (R::SCORES_ON_EXPANSION, level) {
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
                if is_metered && context.work_left(query, frontier.distance_evals) <= *reserved {
                    break;
                }
                if frontier.distance_evals >= *checkpoint {
                    return Ok(Halt::AtCheckpoint);
                }
            }
            // The budget is spent, and the answer should have the best vertices that the walk has seen in any way.
            if level == 0 {
                if R::SCORES_ON_EXPANSION {
                    frontier.list_guessed(frontier.shortlist.rule.places)?;
                }
                frontier.score_seen::<_, _, _, false>(simd, scorer, collector, 0)?;
            }
            Ok(Halt::AtCheckpoint)
        })
    }

    /// Scans cells until it has gone far enough past its last gain, or has had its part of a budget.
    #[inline(never)]
    fn scan_cells<R: Scorer, C: Collector>(&mut self, scorer: &R, collector: C) -> Result<Halt, OutOfMemory> {
        let (Setting { context, query, .. }, Self { frontier, cells, reserved, .. }) = (*scorer.setting(), self);
        let is_spent = |frontier: &Frontier| context.work_left(query, frontier.distance_evals) <= *reserved;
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
                while !rest.is_empty() && !is_spent(frontier) {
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
                if is_spent(frontier) {
                    return frontier
                        .score_seen::<_, _, _, false>(simd, scorer, collector, 0)
                        .map(|()| Halt::AtCheckpoint);
                }
            }
        })
    }

    /// Decides whether the walk should go on, and under which rule. The query's own neighbourhood thus decides on the
    /// route, and not the share of rows that a filter allows overall.
    #[cold]
    fn review(&mut self, context: &Context<'_>, query: &Query) -> Result<bool, OutOfMemory> {
        let (attempt, spent, is_spent) = (self.attempt, self.frontier.distance_evals, self.is_spent(context, query));
        let (limits, most) = (attempt.limits, attempt.distances_in(attempt.limits.most_hops));
        // What is spent is lost, so only the rest must cost less than the other route, which is half the limit.
        let shortlist = &mut self.frontier.shortlist;
        shortlist.allowed.merge_waiting();
        let found = shortlist.allowed.distances().len() + shortlist.uncounted;
        // While a walk crosses one huge group it gains nothing, and that says nothing of what lies beyond the group.
        let is_telling = self.level == 0 && (!shortlist.counts_groups() || context.plan.is_filtered());
        let missing = if is_telling && found < attempt.allowed_beam { limits.allowed_met - found } else { 0 };
        let rest = spent as f64 * missing as f64 / (found as f64 + 0.5);
        if is_spent || spent >= most || 2.0 * rest > most as f64 {
            // Only the bottom layer has candidates to rerank, so each layer above is left at once.
            (self.frontier.patience, shortlist.is_cut_short) = (0, true);
            return Ok(self.level > 0);
        }
        self.checkpoint = (spent + spent / 2).min(most);
        if self.level == 0 {
            let attempt = attempt.widened_by(shortlist.uncounted);
            let has_slack = spent < attempt.distances_in(attempt.most_hops_with_slack());
            shortlist.change_rule(attempt.rule(has_slack))?;
            let is_in_doubt = || {
                query.is_blurred(context, &attempt, shortlist) || query.beam_ends_too_soon(context, &attempt, shortlist)
            };
            return Ok(has_slack || !is_in_doubt());
        }
        Ok(true)
    }
}
