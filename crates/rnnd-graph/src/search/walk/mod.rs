//! The walk: a best-first search of a graph from its upper layers down to the bottom one, which is level 0. Each upper
//! layer holds a sample of the layer below, under vertex numbers of its own. Equal rows share one vertex.
//!
//! The `answer` module gives the [`Walk`] an [`Attempt`], which holds the settings for one try at a query. The walk
//! leaves its candidates in a *shortlist*, for the *rerank* to measure on their rows. Each *hop* expands one vertex. To
//! *score* a vertex is to estimate its distance from compressed codes, or, in a walk *in full*, to measure it on its
//! row. Where a filter allows few rows, the same struct runs a *scan of cells* instead, which goes through clusters of
//! vertices from the nearest centre on. A row is *allowed* if it passes the search's *filter*, a set that was prepared
//! in advance, and its *predicate*, a function of the caller's. A *budget* limits the distances plus the calls of the
//! predicate.
//!
//! A [`Scorer`] computes the distances, and a [`Collector`] decides what is kept and when to stop. Both are type
//! parameters and hold no changing state. All such state lies in the `Walk`, which can therefore pause between any two
//! hops. It pauses at each *checkpoint*, to review whether it should go on and under which stopping rule. A walk in
//! full also pauses before it reads any rows, so that the caller can fetch them.
//!
//! A walk stays in bounds and ends on any graph, even one that breaks every invariant.

mod cells;
mod frontier;
mod open_list;
#[doc(hidden)]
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

/// Why the walk has paused.
enum Halt {
    /// A checkpoint has been reached, or the layer's part of the budget is spent.
    AtCheckpoint,
    /// Nothing is left to do in the current layer.
    LayerDone,
    /// A walk in full has listed the vertices whose rows it will read next.
    NeedsRows,
}

/// Which vertices of its first layer a walk scores, before it follows any edge.
#[derive(Clone, Copy, Debug)]
enum Opening {
    WholeLayer,
    /// The vertices that are also in the layer above, and an evenly spaced sample of the others.
    Sample,
}

/// The state of one attempt at one query. Its memory is reused from one attempt to the next.
#[derive(Debug)]
pub(super) struct Walk {
    pub attempt: Attempt,
    pub frontier: Frontier,
    /// The layer that the walk is in, where 0 is the bottom.
    level: usize,
    /// Set until the walk has scored its first vertices, which it picks without following any edge.
    opening: Option<Opening>,
    /// The entry points for the current layer, until the walk has started from them. They are mainly the best vertices
    /// of the layer above, under their numbers in the current one. See `Self::descend`.
    entries: Vec<Scored>,
    cells: CellOrder,
    /// The walk next pauses for a review once it has computed this many distances.
    checkpoint: u64,
    /// How much of the query's budget the current layer must leave for the layers below it and for the rerank.
    reserved: u64,
}

impl Walk {
    /// Returns the walk in `slot`, and makes one if the slot is empty. A walk's lists are large, so none is made until
    /// a search needs it.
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

    /// Carries out a whole `attempt` at `query`, which must have been *coded* (compressed as the graph's rows are), and
    /// leaves the candidates in the shortlist. Meanwhile each hop prefetches some rows for `waiting`, the pending
    /// rerank of another query.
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

    /// Continues a [resumable](Attempt::is_resumable) walk that has ended, with an `attempt` that looks for more rows,
    /// as a cursor (a search that gives its answer a page at a time) does for its next page. The shortlist is first
    /// taken back from `rerank`, which has held it since the walk ended.
    pub fn go_deeper(
        &mut self,
        context: &Context<'_>,
        query: &Query,
        attempt: Attempt,
        rerank: &mut Rerank,
    ) -> Result<(), OutOfMemory> {
        std::mem::swap(&mut rerank.shortlist, &mut self.frontier.shortlist);
        let (shortlist, allows) = (&mut self.frontier.shortlist, |vertex| context.allows(vertex));
        dispatch!(context.space.isa, |simd| shortlist.deepen(simd, attempt.rule(true), attempt.error_margin, allows))?;
        self.checkpoint = self.checkpoint.max(attempt.distances_in(attempt.limits.first_review));
        self.attempt = attempt;
        self.advance(context, query, rerank).map(drop)
    }

    /// Runs the walk, and returns true if it has ended. Returns false if it has paused because it [wants
    /// rows](Self::wanted_rows), which only a walk in full does.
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

    /// Returns the rows that a walk in full will read when it next advances.
    pub fn wanted_rows(&self, context: &Context<'_>) -> impl Iterator<Item = u32> {
        let row = |&vertex: &u32| context.first_row(context.parts.layers.bottom_vertex(self.level, vertex));
        self.frontier.unscored().iter().map(row)
    }

    /// Prepares for an `attempt` at `query`, which must have been coded, and chooses the layer to start in.
    pub fn start(&mut self, context: &Context<'_>, query: &Query, attempt: Attempt) -> Result<(), OutOfMemory> {
        /// The vertices that a walk scores before it follows any edge should take at most `1 / OPENING_PARTS` of the
        /// budget.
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
        // Scoring a whole layer misses no cluster, so the walk starts at the lowest upper layer where that costs no
        // more than hopping through it or than scoring the sample that the attempt asks for, whose size is
        // `sampled_landmarks`. If no layer is that small, it starts at the top one. If the chosen layer has fewer
        // vertices than the sample, the walk starts with a sample of the layer below instead, unless that is the
        // bottom.
        let affordable = attempt.distances_in(attempt.upper_beam as f64).max(attempt.sampled_landmarks() as u64);
        let is_small = |&level: &usize| layers.layer(level).vertices() as u64 <= affordable.min(most_at_first);
        let top = (1..layers.upper.len()).find(is_small).unwrap_or(layers.upper.len());
        let is_too_small = top > 1 && layers.layer(top).vertices() < attempt.sampled_landmarks();
        self.opening = Some(if is_too_small { Opening::Sample } else { Opening::WholeLayer });
        self.enter(context, query, top - usize::from(is_too_small))
    }

    /// Resets the frontier and the shortlist for the layer at `level`.
    fn enter(&mut self, context: &Context<'_>, query: &Query, level: usize) -> Result<(), OutOfMemory> {
        let (attempt, frontier) = (&self.attempt, &mut self.frontier);
        // The *patience* is how many hops may improve nothing before the walk leaves the layer. An upper layer only
        // finds a point to start from, so its patience is just its beam, `upper_beam`.
        let patience = if level == 0 { usize::MAX } else { attempt.upper_beam };
        frontier.clear(context.parts.layers.layer(level).vertices(), patience);
        // An upper layer leaves half of the budget for what follows. The bottom layer leaves `2k` distances, to score
        // the last `k` vertices that it has met and to rerank `k` candidates, but no more than half.
        let (half, rerank) = (context.work_left(query, 0) / 2, 2 * attempt.k as u64);
        (self.level, self.reserved) = (level, if level > 0 { half } else { half.min(rerank) });
        if level > 0 {
            let error_margin = if attempt.tactics.has_local_optima { 1.0 } else { 0.0 };
            return frontier.shortlist.reset(attempt.rule_for_upper_layers(), error_margin, std::iter::empty());
        }
        let shortlist = &mut frontier.shortlist;
        shortlist.reset(attempt.rule(true), attempt.error_margin, query.earlier_distances(attempt))?;
        if attempt.is_resumable {
            shortlist.horizon = f32::MAX;
        } else if context.selection.groups.is_some() && matches!(context.request.goal, Goal::Nearest(_)) {
            shortlist.count_groups(context.request.per_group);
        }
        Ok(())
    }

    /// Continues in the current layer until the next pause, with the scorer and the collector that suit the layer.
    #[inline]
    fn resume(&mut self, context: &Context<'_>, query: &Query, waiting: &mut Rerank) -> Result<Halt, OutOfMemory> {
        let Self { level, attempt: ref attempt @ Attempt { route, .. }, .. } = *self;
        let setting = Setting { context, query, level, layer: context.parts.layers.layer(level) };
        // Only the bottom layer tests whether vertices are allowed. A scan of cells meets only vertices that pass the
        // prepared filter, so its collector must test them only if the search also has a predicate.
        let filter = (level == 0 && (context.selection.predicate.is_some() || route == Route::Walk)).then_some(context);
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

    /// Moves to the layer below, with the best vertices of the current layer as entry points. If only a sample of the
    /// current layer has been scored, the walk enters that same layer instead, to follow its edges.
    ///
    /// The bottom layer is also entered at the vertices that have the query's *sketch*, a 32-bit hash that near points
    /// tend to share. If the graph has a table of sketches, a query that equals a stored row thus nearly always finds
    /// that row, however few edges lead to it.
    fn descend(&mut self, context: &Context<'_>, query: &Query) -> Result<(), OutOfMemory> {
        let (shortlist, below) = (&mut self.frontier.shortlist, &context.parts.layers.upper[self.level - 1].below);
        let stays = matches!(self.opening.take(), Some(Opening::Sample));
        shortlist.allowed.merge_waiting();
        let (bound, error_margin) = (shortlist.bound().max(shortlist.allowed.bound()), shortlist.error_margin);
        let best = shortlist.select(0, bound, error_margin, usize::MAX);
        reserve(&mut self.entries, best.len())?;
        let entry = |&Scored { vertex, distance, error }| Scored {
            vertex: if stays { vertex } else { below[vertex as usize] },
            distance: distance - error_margin * error,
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

    /// Scores the walk's first vertices on their codes. They are not queued for expansion, but the best of them become
    /// entry points.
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

    /// Lists the vertices of the `opening` as seen, so that they are scored next.
    fn list_opening(&mut self, setting: &Setting<'_>, opening: Opening) -> Result<(), OutOfMemory> {
        let (Setting { context, layer, level, .. }, seen) = (*setting, &mut self.frontier.seen);
        match opening {
            Opening::WholeLayer => _ = seen.list(0..layer.vertices() as u32, layer.vertices())?,
            Opening::Sample => {
                // Vertices that lie near each other have similar numbers, so even spacing gives every region its share
                // of the sample.
                let (count, above) = (self.attempt.sampled_landmarks(), &context.parts.layers.upper[level].below);
                let spaced = (0..count).map(|at| (at * layer.vertices() / count) as u32);
                seen.make_room(above.len() + count)?;
                above.iter().copied().chain(spaced).for_each(|vertex| _ = seen.visit(vertex));
            }
        }
        Ok(())
    }

    /// Takes one step of a walk in full. The step scores the vertices that the previous step listed, and lists the next
    /// ones. The walk pauses in between, so that all rows of a step can be fetched together.
    #[inline(never)]
    fn step_in_full<C: Collector>(&mut self, scorer: &Rows<'_>, collector: C) -> Result<Halt, OutOfMemory> {
        /// Expanding this many vertices in one step costs a few more distances, but saves three in four of the waits
        /// for rows.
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
            frontier.seen.visit_all(&layer.padded_targets(vertex)[..degree]);
            expanded += 1;
        }
        Ok(if frontier.unscored().is_empty() { Halt::LayerDone } else { Halt::NeedsRows })
    }

    /// Returns whether the current layer has used up its part of the budget, or the search is cancelled.
    #[inline]
    fn is_spent(&self, context: &Context<'_>, query: &Query) -> bool {
        context.work_left(query, self.frontier.distance_evals) <= self.reserved
    }

    /// Runs the best-first search on codes in the current layer, until the layer is done or a review is due.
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
        // Vertices are chosen ahead of their hops so that they can be prefetched. The pair is `[least, most]`: once
        // fewer than `least` are chosen, the list is refilled to `most`. A scorer that scores a vertex only when it
        // expands it, as that of `Layout::Fast` does, does not look ahead in an upper layer, where the work on the
        // second vertex would mostly be wasted.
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
            // The budget is spent. The most promising vertices that the walk has met but not scored are scored now, so
            // that they can still enter the answer.
            if level == 0 {
                if R::SCORES_ON_EXPANSION {
                    frontier.list_guessed(frontier.shortlist.rule.k)?;
                }
                frontier.score_seen::<_, _, _, false>(simd, scorer, collector, 0)?;
            }
            Ok(Halt::AtCheckpoint)
        })
    }

    /// Scans cells until the answer has not improved for long enough, or the scan's part of the budget is spent.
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
                // A prepared filter lists the allowed vertices of a cell that has few of them. Any other cell has an
                // empty list, and is scanned whole.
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
                    let positions = [now, ahead.start..ahead.end.min(ahead.start + BATCH)];
                    let cutoff = collector.cutoff(&frontier.shortlist);
                    let count = scorer.score_listed(listed, positions, cutoff, &mut frontier.batch);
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

    /// Reviews the walk at a checkpoint. Returns whether it should go on, and if so sets the next checkpoint and the
    /// stopping rule.
    ///
    /// A walk is cut short if its budget is spent, if it reaches the attempt's limit on hops, or if it meets allowed
    /// rows so rarely that another route (a scan of cells or an exact scan) would be cheaper. The route thus depends on
    /// the share of allowed rows near this query, and not on their share overall. A walk that has run for too long
    /// loses its *slack*, the margin past the k-th best distance within which it also expands vertices. It then ends at
    /// once if its estimates prove too noisy to trust.
    #[cold]
    fn review(&mut self, context: &Context<'_>, query: &Query) -> Result<bool, OutOfMemory> {
        let (attempt, spent, is_spent) = (self.attempt, self.frontier.distance_evals, self.is_spent(context, query));
        let (limits, most) = (attempt.limits, attempt.distances_in(attempt.limits.most_hops));
        let shortlist = &mut self.frontier.shortlist;
        shortlist.allowed.merge_waiting();
        let found = shortlist.allowed.distances().len() + shortlist.uncounted;
        // A search by groups wants only a few rows of each group, such as a document. A walk that crosses one huge
        // group adds no candidates meanwhile, which says nothing about what lies beyond the group. So in such a search,
        // slow progress counts only if most rows are also filtered out.
        let is_telling = self.level == 0 && (!shortlist.counts_groups() || context.plan.is_filtered());
        let missing = if is_telling && found < attempt.allowed_beam { limits.allowed_met - found } else { 0 };
        // `rest` extrapolates how many distances it will take to meet the `missing` allowed vertices. What has been
        // spent is lost either way, so the walk goes on if `rest` alone is cheaper than the other route, which costs
        // `most / 2`.
        let rest = spent as f64 * missing as f64 / (found as f64 + 0.5);
        if is_spent || spent >= most || 2.0 * rest > most as f64 {
            // Only the bottom layer yields candidates for the rerank. A walk in an upper layer therefore goes on, but
            // with no patience, so that it drops to the next layer at once.
            (self.frontier.patience, shortlist.is_cut_short) = (0, true);
            return Ok(self.level > 0);
        }
        self.checkpoint = (spent + spent / 2).min(most);
        if self.level == 0 {
            let attempt = attempt.widened_by(shortlist.uncounted);
            let has_slack = spent < attempt.distances_in(attempt.most_hops_with_slack());
            shortlist.change_rule(attempt.rule(has_slack))?;
            let is_in_doubt = || {
                query.is_too_noisy(context, &attempt, shortlist)
                    || shortlist.rule.ends_too_soon(query.candidates_in_doubt(context, &attempt, shortlist))
            };
            return Ok(has_slack || !is_in_doubt());
        }
        Ok(true)
    }
}
