//! Collectors, which decide what a walk or a scan of cells keeps, and how far it looks.
//!
//! A collector has no state that changes. The vertices that it keeps lie in the walk's [`Shortlist`], so a walk can pause
//! and go on with a new collector.

mod pool;
mod shortlist;

use rnnd_distance::internal::Simd;

pub(super) use self::shortlist::{Shortlist, StoppingRule};
use super::Context;
use super::rerank::Errors;
use super::scorers::Scored;

/// The estimates that a collector may still want.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Interest {
    /// Any estimate under this bound is wanted.
    bound: f32,
    /// So is one that is within `caution` standard errors of this distance.
    pub target: f32,
    caution: f32,
}

impl Interest {
    /// The largest wanted estimate that has this standard `error`.
    #[inline(always)]
    pub fn limit(self, error: f32) -> f32 {
        larger(self.bound, self.target + self.caution * error)
    }
}

/// `f32::max` for numbers that are not NaN, which is cheaper.
#[inline(always)]
fn larger(a: f32, b: f32) -> f32 {
    if a > b { a } else { b }
}

pub(super) trait Collector: Copy {
    /// Whether a vertex has a row that may be returned.
    fn allows(self, vertex: u32) -> bool;

    /// What tells each vertex's group, if only a few vertices of each group take a place in the beam.
    #[inline(always)]
    fn grouping(&self) -> Option<&Context<'_>> {
        None
    }

    /// The distance up to which rows are wanted, as far as the estimates tell.
    fn target(self, shortlist: &Shortlist) -> f32;

    /// Whether a vertex that is within reach of the target still takes a place in the beam.
    const COUNTS_ALL: bool;

    /// Whether the `errors` are so large beside the distances in the beam that it cannot have held all the nearest.
    fn is_blurred(self, shortlist: &Shortlist, errors: Errors) -> bool;

    #[inline(always)]
    fn interest(self, shortlist: &Shortlist) -> Interest {
        let bound = larger(shortlist.listing_bound(), shortlist.allowed.bound());
        Interest { bound, target: self.target(shortlist), caution: shortlist.caution }
    }

    /// Takes in a scored vertex, for which the shortlist has room. Returns whether it is among the nearest so far.
    #[inline(always)]
    fn offer<S: Simd>(self, simd: S, shortlist: &mut Shortlist, scored: Scored) -> bool {
        let Scored { vertex, distance, error } = scored;
        let is_own_best = distance < shortlist.own.bound();
        if is_own_best {
            shortlist.own.insert(simd, distance);
        }
        let is_near = distance < shortlist.allowed.bound();
        let is_in_reach = distance - shortlist.caution * error <= self.target(shortlist);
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
    /// What tells whether a vertex is allowed; `None` if all are.
    pub filter: Option<&'a Context<'a>>,
    /// What tells a vertex's group; `None` if every vertex counts alone.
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
    fn target(self, shortlist: &Shortlist) -> f32 {
        shortlist.rule.kept_slack * shortlist.allowed.distance_at(shortlist.rule.places)
    }

    fn is_blurred(self, shortlist: &Shortlist, errors: Errors) -> bool {
        let StoppingRule { places, beam, least_growth, .. } = shortlist.rule;
        let (rank, depth) = (places.min(beam / 4).max(1), shortlist.rule.depth());
        let errors = least_growth * (beam / rank).ilog2() as f32 * errors.spread();
        let [near, far] = [rank, depth].map(|place| shortlist.allowed.distance_at(place));
        let may_be_far = |scored: &&Scored| scored.distance <= near && scored.distance + errors * scored.error >= far;
        let doubtful = shortlist.candidates.iter().filter(may_be_far).count();
        beam > rank && (shortlist.count_within(near, errors) >= depth || 2 * doubtful > rank)
    }
}

/// Collects all vertices within a radius. Those take no place in the beam, which is spent beyond them.
#[derive(Clone, Copy)]
pub(super) struct Within<'a> {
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
    fn target(self, _: &Shortlist) -> f32 {
        self.radius
    }

    fn is_blurred(self, shortlist: &Shortlist, errors: Errors) -> bool {
        let in_doubt = shortlist.count_within(self.radius, errors.most(shortlist.caution));
        in_doubt > shortlist.uncounted + shortlist.rule.beam / 2
    }
}

/// Evaluates `$body` with `$collector` bound to the collector for an optional `$radius`.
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
