//! Collectors, which decide which vertices a walk (a best-first search) or a scan of clusters keeps, and how far it
//! looks.
//!
//! The walk offers the collector each vertex that it has *scored*, that is given an estimated distance and a standard
//! error. The collector keeps a vertex as a candidate, whose row may later be measured, if the search's filters allow
//! the vertex and it is either among the nearest so far or *in reach*. In reach means
//! `estimate − error_margin × standard error ≤ wanted distance`, where `error_margin` is a safety margin, and the
//! wanted distance is about the k-th best estimate, or else the radius. A search may also limit the rows of each
//! *group*, such as a document, and then drops vertices that their group has no room for.
//!
//! The *beam* is the number of nearest vertices that the walk is meant to expand. A collector has no state that
//! changes. The vertices that it keeps lie in the walk's [`Shortlist`], so a walk can pause and go on with a new
//! collector.

mod pool;
mod shortlist;

use rnnd_distance::internal::Simd;

pub(super) use self::shortlist::{Shortlist, StoppingRule};
use super::Context;
use super::rerank::EstimateErrors;
use super::scorers::Scored;

/// The estimates that are still low enough to matter. A scorer uses this to drop far vertices before they reach the
/// collector.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cutoff {
    /// Any estimate under this bound matters.
    bound: f32,
    /// An estimate also matters if it exceeds this distance by no more than `error_margin` standard errors.
    pub wanted_distance: f32,
    error_margin: f32,
}

impl Cutoff {
    /// Returns the largest estimate that matters, for a vertex with this standard `error`.
    #[inline(always)]
    pub fn limit(self, error: f32) -> f32 {
        larger(self.bound, self.wanted_distance + self.error_margin * error)
    }
}

/// Returns the larger of two numbers that are not NaN. This is cheaper than `f32::max`, which has to handle NaN.
#[inline(always)]
fn larger(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}

pub(super) trait Collector: Copy {
    /// Returns whether a vertex has a row that may be returned.
    fn allows(self, vertex: u32) -> bool;

    /// Returns the context in which to look up each vertex's group, if only the best few vertices of each group count
    /// towards the beam. Returns `None` if groups do not matter.
    #[inline(always)]
    fn grouping(&self) -> Option<&Context<'_>> {
        None
    }

    /// Returns the distance up to which rows are wanted, as far as the estimates tell so far.
    fn wanted_distance(self, shortlist: &Shortlist) -> f32;

    /// Whether vertices that are in reach count towards the beam. In a range search they do not.
    const COUNTS_ALL: bool;

    /// Returns whether the estimates are so noisy, given the `errors` that they showed on the rows measured so far,
    /// that the beam cannot be trusted to hold all the wanted rows.
    fn is_too_noisy(self, shortlist: &Shortlist, errors: EstimateErrors) -> bool;

    #[inline(always)]
    fn cutoff(self, shortlist: &Shortlist) -> Cutoff {
        let bound = larger(shortlist.listing_bound(), shortlist.allowed.bound());
        Cutoff { bound, wanted_distance: self.wanted_distance(shortlist), error_margin: shortlist.error_margin }
    }

    /// Takes in a scored vertex, for which the caller must have made room in the shortlist. Returns whether the vertex
    /// is among the nearest so far, either of the allowed vertices, including those of any graphs that the query has
    /// searched before, or of all vertices in this graph.
    #[inline(always)]
    fn offer<S: Simd>(self, simd: S, shortlist: &mut Shortlist, scored: Scored) -> bool {
        let Scored { vertex, distance, error } = scored;
        let is_own_best = distance < shortlist.own.bound();
        if is_own_best {
            shortlist.own.insert(simd, distance);
        }
        let is_near = distance < shortlist.allowed.bound();
        let is_in_reach = distance - shortlist.error_margin * error <= self.wanted_distance(shortlist);
        let is_kept = (is_near | is_in_reach) && self.allows(vertex);
        if let (true, Some(context)) = (is_kept, self.grouping()) {
            shortlist.keep_in_group(simd, scored, context.group_of(vertex));
        } else if is_kept {
            shortlist.candidates.push(scored);
            if is_in_reach && !Self::COUNTS_ALL {
                shortlist.uncounted += 1;
            } else if is_near {
                shortlist.allowed.insert(simd, distance);
            }
        } else if distance < shortlist.horizon && !(is_near | is_in_reach) {
            shortlist.deferred.push(scored);
        }
        shortlist.update_bound();
        is_own_best | (is_kept & is_near)
    }
}

/// Collects the nearest vertices, or the nearest few of each group.
#[derive(Clone, Copy)]
pub(super) struct Nearest<'a> {
    /// The context that tells whether a vertex is allowed; `None` if all are.
    pub filter: Option<&'a Context<'a>>,
    /// The context that tells a vertex's group; `None` if groups do not matter.
    pub groups: Option<&'a Context<'a>>,
}

impl Collector for Nearest<'_> {
    const COUNTS_ALL: bool = true;

    #[inline(always)]
    fn allows(self, vertex: u32) -> bool {
        self.filter.is_none_or(|context| context.allows(vertex))
    }

    #[inline(always)]
    fn grouping(&self) -> Option<&Context<'_>> {
        self.groups
    }

    #[inline(always)]
    fn wanted_distance(self, shortlist: &Shortlist) -> f32 {
        shortlist.rule.candidate_slack * shortlist.allowed.distance_at(shortlist.rule.k)
    }

    /// Compares the candidate at a `rank` near the front of the beam with the one near its end. Their estimated
    /// distances should differ by at least the stopping rule's `least_growth` standard errors for each doubling of the
    /// rank. The estimates are too noisy if that margin brings nearly the whole beam as near as the front, or takes
    /// more than half of the front as far as the end.
    fn is_too_noisy(self, shortlist: &Shortlist, errors: EstimateErrors) -> bool {
        let StoppingRule { k, beam, least_growth, .. } = shortlist.rule;
        let (rank, depth) = (k.min(beam / 4).max(1), shortlist.rule.least_candidates());
        let errors = least_growth * (beam / rank).ilog2() as f32 * errors.spread();
        let [near, far] = [rank, depth].map(|rank| shortlist.allowed.distance_at(rank));
        let may_be_far = |scored: &&Scored| scored.distance <= near && scored.distance + errors * scored.error >= far;
        let doubtful = shortlist.candidates.iter().filter(may_be_far).count();
        beam > rank && (shortlist.count_within(near, errors) >= depth || 2 * doubtful > rank)
    }
}

/// Collects all vertices within a radius. Vertices in reach of the radius do not count towards the beam, so the whole
/// beam is spent on exploring beyond it.
#[derive(Clone, Copy)]
pub(super) struct Within<'a> {
    /// The context that tells whether a vertex is allowed; `None` if all are.
    pub filter: Option<&'a Context<'a>>,
    pub radius: f32,
}

impl Collector for Within<'_> {
    const COUNTS_ALL: bool = false;

    #[inline(always)]
    fn allows(self, vertex: u32) -> bool {
        self.filter.is_none_or(|context| context.allows(vertex))
    }

    #[inline(always)]
    fn wanted_distance(self, _: &Shortlist) -> f32 {
        self.radius
    }

    /// The walk has set aside the candidates that are in reach at the predicted errors. The estimates are too noisy if
    /// the measured errors bring more than half a beam of further candidates in reach.
    fn is_too_noisy(self, shortlist: &Shortlist, errors: EstimateErrors) -> bool {
        let in_doubt = shortlist.count_within(self.radius, errors.most(shortlist.error_margin));
        in_doubt > shortlist.uncounted + shortlist.rule.beam / 2
    }
}

/// Evaluates `$body` with `$collector` bound to a [`Within`] if `$radius` is `Some`, and otherwise to a [`Nearest`].
/// The body is thus compiled once for each collector.
macro_rules! with_collector {
    ($filter:expr, $groups:expr, $radius:expr, |$collector:ident| $body:expr) => {
        match $radius {
            None => {
                let $collector = $crate::search::collectors::Nearest { filter: $filter, groups: $groups };
                $body
            }
            Some(radius) => {
                let $collector = $crate::search::collectors::Within { filter: $filter, radius };
                $body
            }
        }
    };
}
pub(super) use with_collector;
