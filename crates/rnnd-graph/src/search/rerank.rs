//! Measuring a walk's candidates in full, for as long as the errors seen leave them a chance.

use rnnd_support::{OutOfMemory, prefetch_line, reserve};

use super::Context;
use super::plan::Attempt;
use super::profile::Profile;
use super::query::Query;
use super::request::Goal;
use super::walk::Candidate;
use crate::coding::Codec;
use crate::layer::NONE;

/// Candidates reranked at a time after the first ones.
const STEP: usize = 4;
/// One candidate is reranked for this many spare places in the beam whatever the codes say, so that they set no
/// ceiling on recall.
const ALWAYS_RERANKED: usize = 16;

/// By how much the distances on codes overstated the true ones, for one query.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Errors {
    count: f32,
    sum: f32,
    largest: f32,
}

impl Errors {
    #[inline(always)]
    fn add(&mut self, error: f32) {
        self.largest = if self.count == 0.0 { error } else { self.largest.max(error) };
        (self.count, self.sum) = (self.count + 1.0, self.sum + error);
    }

    pub fn mean(self) -> Option<f32> {
        (self.count > 0.0).then(|| self.sum / self.count)
    }

    /// The most that the next one is taken to be: `mean + caution × (largest − mean)`.
    fn most(self, caution: f32) -> f32 {
        self.mean().map_or(f32::INFINITY, |mean| mean + caution * (self.largest - mean))
    }
}

/// How far past the largest error seen the next is allowed for. A narrow beam misses more rows than a tight rerank
/// loses, and among more places the largest is further out already.
fn caution(codec: &Codec, Attempt { beam, places, .. }: Attempt) -> f32 {
    const MOST: f32 = 1.75;
    /// At a beam of ten for ten places.
    const LEAST: f32 = 0.8;
    if codec.is_legacy || codec.shape.is_none() {
        return MOST;
    }
    (LEAST * beam as f32 / places as f32 * (10.0 / places as f32).sqrt().sqrt()).min(MOST)
}

/// The rows about to be measured, and their places among the candidates.
#[derive(Debug, Default)]
pub(super) struct RerankScratch {
    rows: Vec<u32>,
    places: Vec<usize>,
}

/// Offers the rows of the nearest `candidates` to the query. Returns how far down them the last one in range lay.
#[inline]
pub(super) fn rerank(
    context: &Context<'_>,
    attempt: Attempt,
    candidates: &[Candidate],
    query: &mut Query,
    RerankScratch { rows, places }: &mut RerankScratch,
    profile: &mut Profile,
) -> Result<usize, OutOfMemory> {
    let Context { space, parts, request, selection, .. } = context;
    let allowed = |row: &u32| selection.allows(*row);
    let usual_error = parts.coding.codec.usual_error();
    let caution = caution(&parts.coding.codec, attempt);
    let mut end = match request.goal {
        Goal::Nearest(_) => attempt.places + (attempt.beam - attempt.places) / ALWAYS_RERANKED,
        Goal::Within(_) => 2 * STEP,
    };
    let (mut start, mut depth) = (0, 0);
    rows.clear();
    places.clear();
    reserve(rows, end.min(candidates.len()))?;
    reserve(places, end.min(candidates.len()))?;
    while start < end {
        rows.clear();
        places.clear();
        for (place, candidate) in candidates.iter().enumerate().take(end).skip(start) {
            if candidate.vertex() != NONE
                && let Some(row) = context.first_allowed_row(candidate.vertex())
            {
                // These are often empty, and a prefetch of no memory costs a walk of the page tables.
                parts.next_copy.get(row as usize).into_iter().for_each(|next| prefetch_line(next));
                selection.keys.get(row as usize).into_iter().for_each(|key| prefetch_line(key));
                rows.push(row);
                places.push(place);
            }
        }
        let Query { point, units, errors, best, .. } = query;
        context.measure(point, rows, |at, distance| {
            // A candidate that the walk measured in full tells nothing of the codes' error.
            let error = candidates[places[at]].distance() - units.of(distance);
            errors.add(if error == 0.0 { usual_error } else { error });
            let copies = parts.copies(rows[at]).skip(1).filter(allowed);
            best.offer(distance, std::iter::once(rows[at]).chain(copies).map(|row| selection.keyed(row)));
            depth = if distance <= best.bound() { places[at] + 1 } else { depth };
        });
        best.trim();
        let reach = units.of(best.bound()) + errors.most(caution);
        let has_chance = |candidate: &&Candidate| candidate.distance() <= reach;
        (start, end) = (end, end + candidates.iter().skip(end).take(STEP).take_while(has_chance).count());
        query.distance_evals += rows.len() as u64;
        profile.count_rows(rows.len(), space.rows.row_size());
    }
    Ok(depth)
}
