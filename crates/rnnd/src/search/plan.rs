//! How wide to walk, and when a scan is cheaper.
//!
//! A walk ignores filters. If the rows wanted lie deep among its candidates, its beam was too narrow to be
//! trusted, and it is repeated with a wider one, for as long as that costs well under an exact scan.

use rnnd_distance::random;

use super::Search;
use super::options::Goal;
use crate::Index;

/// Rows on which a filter is tried, to tell what share it allows.
const SAMPLE: usize = 128;
/// Beam needed for each further place that wanted rows reach down among the candidates.
const BEAM_PER_PLACE: f64 = 1.5;
/// The widest walk. Past this the pool's own upkeep outgrows a scan.
const WIDEST: usize = 1 << 15;
/// The share of a scan's cost that walks may use up before it.
const WALK_BUDGET: f64 = 0.5;

/// Rough costs in nanoseconds; only their ratios matter.
mod cost {
    pub const FILTER: f64 = 1.5;
    pub const ROW: f64 = 4.0;
    pub const ROW_BYTE: f64 = 0.05;
    /// Per unit of beam, which brings about a dozen codes with it.
    pub const BEAM: f64 = 350.0;
    pub const BEAM_CODE_BYTE: f64 = 1.5;
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Plan {
    /// The beam asked for.
    base: usize,
    /// The places among the candidates that `base` is good for.
    pub places: usize,
    /// The beam of the first walk; `None` to scan at once.
    pub first: Option<usize>,
    /// The most that the beams of all of a query's walks may add up to.
    budget: usize,
    pub max_degree: usize,
}

impl Plan {
    pub fn new(index: &Index, search: &Search<'_>) -> Self {
        let Index { table, network, defaults, .. } = index;
        let (base, places) = match search.goal {
            Goal::Nearest(k) => (search.beam.unwrap_or(defaults.beam_for(k)).max(k), k),
            Goal::Within(_) => {
                let beam = search.beam.unwrap_or(defaults.beam);
                (beam, beam.div_ceil(3))
            }
        };
        let max_degree = search.max_degree.or(defaults.max_degree).unwrap_or(usize::MAX);
        let mut plan = Self { base, places, first: None, budget: 0, max_degree };
        let widest = WIDEST.min(network.graph.bottom.vertices().saturating_sub(1));
        if search.exact || base > widest {
            return plan;
        }

        let rows = table.len() as f64;
        let share = allowed_share(index, search);
        let tested = search.among.map_or(rows, |ids| ids.0.len() as f64);
        let scan = tested * cost::FILTER + share * rows * (cost::ROW + cost::ROW_BYTE * table.matrix.row_size() as f64);
        let per_beam = cost::BEAM + cost::BEAM_CODE_BYTE * network.vertices.quantizer.stride() as f64;
        plan.budget = widest.min((WALK_BUDGET * scan / per_beam) as usize);

        // Half as deep again as the wanted rows should lie, so that a second walk is rare.
        let expected = if share < 1.0 { (1.5 * places as f64 / share).min(rows) as usize } else { places };
        let first = plan.beam_for(expected);
        plan.first = (first <= plan.budget || !search.is_filtered() && first <= widest).then_some(first);
        plan
    }

    fn beam_for(&self, depth: usize) -> usize {
        self.base + (BEAM_PER_PLACE * depth.saturating_sub(self.places) as f64) as usize
    }

    /// Whether a walk with `beam` is to be trusted, if the rows wanted were among its first `depth` candidates.
    pub fn suffices(&self, beam: usize, depth: usize) -> bool {
        self.beam_for(depth) <= beam
    }

    /// The beam to try after one that did not suffice, or `None` to scan. `spent` is the sum of those so far.
    pub fn next(&self, beam: usize, depth: Option<usize>, spent: usize) -> Option<usize> {
        let wider = depth.map_or(4 * beam, |depth| self.beam_for(depth + depth / 4)).max(beam + beam / 4 + 1);
        (spent + wider <= self.budget).then_some(wider)
    }
}

fn allowed_share(Index { table, .. }: &Index, search: &Search<'_>) -> f64 {
    let live = table.live() as f64 / table.len() as f64;
    let listed = search.among.map_or(live, |ids| live.min(ids.0.len() as f64 / table.len() as f64));
    let Some(allow) = search.filter else { return listed };
    // On a small table the sample must not cost as much as the scan.
    let sample = random::sample(0, table.len(), SAMPLE.min(table.len() / 16 + 1)).map(|row| row as u32);
    let tried = sample.len() as f64;
    listed * sample.filter(|&row| !table.is_removed(row) && allow(table.id(row))).count() as f64 / tried
}
