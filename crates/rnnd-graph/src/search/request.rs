//! What to look for, among which rows, and how hard.

use std::fmt;

use rnnd_distance::internal::in_range;
use rnnd_distance::{Error, Metric, Result};
use rnnd_support::random;

use crate::{MAX_BEAM, MAX_K};

#[derive(Clone, Copy, Debug)]
pub enum Goal {
    Nearest(usize),
    Within(f32),
}

/// The beam for ten neighbours: enough for a recall of 0.95 on hard rows, with room to spare. Under inner
/// product, queries are often unlike the rows, and far from all of them.
pub fn default_beam(metric: Metric) -> usize {
    if metric == Metric::InnerProduct { 192 } else { 96 }
}

/// A search's settings, without its filter.
#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub goal: Goal,
    /// `None` for the default.
    pub beam: Option<usize>,
    pub max_degree: Option<usize>,
    pub exact: bool,
    /// Distances that a query may compute.
    pub budget: u64,
}

impl Request {
    pub fn new(goal: Goal) -> Self {
        Self { goal, beam: None, max_degree: None, exact: false, budget: u64::MAX }
    }

    #[inline]
    pub fn check(&self) -> Result<()> {
        match self.goal {
            Goal::Nearest(k) => in_range("k", k, MAX_K).map(drop)?,
            Goal::Within(radius) if radius.is_nan() => return Err(Error::Invalid("the radius is NaN".into())),
            Goal::Within(_) => {}
        }
        in_range("the beam", self.beam.unwrap_or(1), MAX_BEAM)?;
        match (self.max_degree, self.budget) {
            (Some(0), _) => Err(Error::Invalid("the degree limit must be at least 1".into())),
            (_, 0) => Err(Error::Invalid("the budget must be at least 1".into())),
            _ => Ok(()),
        }
    }
}

pub type Fetch<'a> = dyn Fn(&[u32]) + Sync + 'a;

/// The rows of one graph that a search may return.
#[derive(Clone, Copy)]
pub struct Selection<'a> {
    /// `None` allows all.
    pub allow: Option<&'a (dyn Fn(u32) -> bool + Sync)>,
    /// If they are few, a list that has every allowed row.
    pub listed: Option<&'a [u32]>,
    /// About what share of the rows is allowed.
    pub share: f64,
    /// Whether that is by a filter, which may favour far rows, and not only by removals.
    pub is_filtered: bool,
    /// This graph's share of all the rows searched, if others were searched before it; otherwise 1.
    pub weight: f64,
    /// Each row's rank, which breaks ties; empty if that is its number.
    pub ranks: &'a [u64],
    /// If the rows are on a disk: asks for some that are about to be read.
    pub fetch: Option<&'a Fetch<'a>>,
}

impl<'a> Selection<'a> {
    pub const ALL: Self =
        Self { allow: None, listed: None, share: 1.0, is_filtered: false, weight: 1.0, ranks: &[], fetch: None };

    /// The share of `rows` rows that `allow` accepts, from a sample.
    pub fn estimate_share(rows: usize, allow: impl Fn(u32) -> bool) -> f64 {
        /// On a small table fewer are tried, or the sample would cost as much as the scan.
        const SAMPLE: usize = 128;
        let sample = random::sample(0, rows, SAMPLE.min(rows / 16 + 1));
        let tried = sample.len().max(1) as f64;
        sample.filter(|&row| allow(row as u32)).count() as f64 / tried
    }

    #[inline(always)]
    pub(crate) fn allows(&self, row: u32) -> bool {
        self.allow.is_none_or(|allow| allow(row))
    }

    #[inline(always)]
    pub(crate) fn fetch(&self, rows: &[u32]) {
        self.fetch.iter().for_each(|fetch| fetch(rows));
    }

    #[inline(always)]
    pub(crate) fn ranked(&self, row: u32) -> (u32, u64) {
        (row, self.ranks.get(row as usize).copied().unwrap_or(row.into()))
    }
}

/// The options of a search.
#[must_use]
#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub(super) request: Request,
    filter: Option<&'a (dyn Fn(u32) -> bool + Sync)>,
}

impl<'a> Search<'a> {
    /// The `k` nearest rows, or all that are allowed if those are fewer.
    pub fn nearest(k: usize) -> Self {
        Self { request: Request::new(Goal::Nearest(k)), filter: None }
    }

    /// All rows at a distance of at most `radius`, in the metric's own terms: for L2, squared.
    pub fn within(radius: f32) -> Self {
        Self { request: Request::new(Goal::Within(radius)), filter: None }
    }

    /// Keeps this many candidates, or `k` if that is more. A wider beam is slower and misses less. The default is
    /// 96, or 192 under inner product on rows of many lengths, and two more for each neighbour past ten. In the lean
    /// layout it grows with the fourth root of the rows past 250,000.
    pub fn beam(mut self, beam: usize) -> Self {
        self.request.beam = Some(beam);
        self
    }

    /// Follows only each vertex's first `edges` edges: the paper's K.
    pub fn max_degree(mut self, edges: usize) -> Self {
        self.request.max_degree = Some(edges);
        self
    }

    /// Misses no row.
    pub fn exact(mut self) -> Self {
        self.request.exact = true;
        self
    }

    /// Stops after about this many distances, on codes or in full, with the best rows so far.
    /// [`Found::ran_out`](crate::Found::ran_out) tells if it did.
    pub fn budget(mut self, distance_evals: u64) -> Self {
        self.request.budget = distance_evals;
        self
    }

    /// Allows only the rows whose number `allow` accepts. It may be asked about any row, more than once.
    pub fn filter(self, allow: &'a (dyn Fn(u32) -> bool + Sync)) -> Self {
        Self { filter: Some(allow), ..self }
    }

    pub(super) fn selection(&self, rows: usize) -> Selection<'a> {
        let share = self.filter.map_or(1.0, |allow| Selection::estimate_share(rows, allow));
        Selection { allow: self.filter, share, is_filtered: self.filter.is_some(), ..Selection::ALL }
    }
}

impl fmt::Debug for Search<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Search").field("request", &self.request).finish_non_exhaustive()
    }
}
