//! Measuring a walk's candidates in full, for as long as the errors seen leave them a chance.

use rnnd_distance::Metric;
use rnnd_support::prefetch_line;

use super::Context;
use super::pool::Candidate;
use super::query::Query;
use super::request::Goal;

/// Candidates reranked in each later step.
pub(super) const STEP: usize = 4;
/// The next error may pass the largest so far by this share of that one's lead over the mean.
const MARGIN: f32 = 0.75;

/// Like a lean walk, a rerank goes in steps that each end in a prefetch.
#[derive(Debug, Default)]
pub(super) struct Rerank {
    /// The number of candidates that are reranked in any case.
    least: usize,
    /// The number of candidates passed, and how many of those had an allowed row.
    passed: usize,
    allowed: usize,
    /// How many of those were near enough to be wanted, and how far down the candidates they reach.
    wanted: usize,
    depth: Option<usize>,
    /// The rows about to be measured, and their places among the candidates.
    rows: Vec<u32>,
    places: Vec<usize>,
    /// The most by which a code has overstated a distance so far, and the sum of all such errors.
    overstated: f32,
    errors: f32,
}

impl Rerank {
    #[inline]
    pub fn start(&mut self, context: &Context<'_>, candidates: &[Candidate], least: usize) {
        (self.least, self.passed, self.allowed, self.wanted, self.depth) = (least, 0, 0, 0, None);
        (self.overstated, self.errors) = (f32::NEG_INFINITY, 0.0);
        self.rows.clear();
        self.places.clear();
        for candidate in candidates.iter().take(2 * least) {
            prefetch_line(&context.parts.rows[candidate.vertex() as usize]);
        }
    }

    /// Measures the rows prefetched in the last step and prefetches the next; says whether there are any.
    #[inline(never)]
    pub fn step(&mut self, context: &Context<'_>, candidates: &[Candidate], query: &mut Query) -> bool {
        let Context { space, parts, request, selection, .. } = context;
        let allowed = |row: &u32| selection.allows(*row);
        // A candidate that the walk measured in full tells nothing of the codes' error, so assume the usual.
        let usual = if space.metric == Metric::InnerProduct { 0.0 } else { parts.coding.quantizer.rounding_bias() };
        let (ceiling, most) = match request.goal {
            Goal::Nearest(k) => (query.result.bound(), k),
            Goal::Within(radius) => (radius.into(), usize::MAX),
        };
        let point = std::mem::take(&mut query.point);
        space.measure(&point, &self.rows, |at, distance| {
            let excess = candidates[self.places[at]].distance() - query.in_walk_units(distance);
            let excess = if excess == 0.0 { usual } else { excess };
            (self.overstated, self.errors) = (self.overstated.max(excess), self.errors + excess);
            query.best.offer(distance, parts.copies(self.rows[at]).filter(allowed).map(|row| selection.ranked(row)));
            if distance <= ceiling && self.wanted < most {
                (self.wanted, self.depth) = (self.wanted + 1, Some(self.places[at] + 1));
            }
        });
        query.point = point;
        query.distance_evals += self.rows.len() as u64;
        query.best.trim();

        self.rows.clear();
        self.places.clear();
        let reach = query.in_walk_units(query.best.bound())
            + self.overstated
            + MARGIN * (self.overstated - self.errors / self.allowed as f32);
        let batch = if self.allowed == 0 { self.least } else { STEP };
        while let Some(candidate) = candidates.get(self.passed)
            && self.rows.len() < batch
            && (self.allowed < self.least || candidate.distance() <= reach)
        {
            if let Some(row) = parts.copies(parts.row(candidate.vertex(), space.matrix.len())).find(allowed) {
                space.points().prefetch(row);
                prefetch_line(parts.next_copy.as_ptr().wrapping_add(row as usize));
                prefetch_line(selection.ranks.as_ptr().wrapping_add(row as usize));
                self.rows.push(row);
                self.places.push(self.passed);
                self.allowed += 1;
            }
            self.passed += 1;
        }
        selection.fetch(&self.rows);
        !self.rows.is_empty()
    }

    /// How far down `candidates` the rows wanted reach; `None` if they may go on past the last.
    pub fn depth(&self, candidates: &[Candidate], query: &mut Query) -> Option<usize> {
        let has_ceiling = query.best.bound() < f64::INFINITY;
        let ended = self.passed < candidates.len() || self.depth.is_none();
        (query.best.trim() || has_ceiling && ended).then(|| self.depth.unwrap_or(0))
    }
}
