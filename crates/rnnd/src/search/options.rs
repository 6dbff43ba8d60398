//! What to look for, and how hard.

use std::fmt;

use crate::error::in_range;
use crate::limits::{MAX_BEAM, MAX_K};
use crate::{Error, Result};

/// A set of ids to search [among](Search::among). Collect it once and use it for many queries.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct IdSet(pub(crate) Vec<u64>);

impl FromIterator<u64> for IdSet {
    fn from_iter<I: IntoIterator<Item = u64>>(ids: I) -> Self {
        let mut ids: Vec<u64> = ids.into_iter().collect();
        ids.sort_unstable();
        ids.dedup();
        Self(ids)
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Goal {
    Nearest(usize),
    Within(f32),
}

/// The options of a search.
///
/// ```
/// use rnnd::{IdSet, Index, Rows, Search};
///
/// let line: Vec<f32> = (0..1000).map(|x| x as f32).collect();
/// let index = Index::builder().build(Rows::new(&line, 1)?)?;
/// let mut hits = Vec::new();
/// let mut ids = |search| index.search_with(&[500.2], &search, &mut hits).map(|()| hits.iter().map(|hit| hit.id).collect::<Vec<_>>());
///
/// assert_eq!(ids(Search::nearest(3).beam(200))?, [500, 501, 499]);
/// assert_eq!(ids(Search::within(1.0))?, [500, 501]);
/// assert_eq!(ids(Search::nearest(2).filter(&|id| id % 7 == 0))?, [497, 504]);
/// let shelf: IdSet = [3, 900, 40].into_iter().collect();
/// assert_eq!(ids(Search::nearest(2).among(&shelf))?, [900, 40]);
/// # Ok::<(), rnnd::Error>(())
/// ```
#[must_use]
#[derive(Clone, Copy)]
pub struct Search<'a> {
    pub(crate) goal: Goal,
    pub(crate) beam: Option<usize>,
    pub(crate) max_degree: Option<usize>,
    pub(crate) exact: bool,
    pub(crate) filter: Option<&'a (dyn Fn(u64) -> bool + Sync)>,
    pub(crate) among: Option<&'a IdSet>,
}

impl<'a> Search<'a> {
    fn new(goal: Goal) -> Self {
        Self { goal, beam: None, max_degree: None, exact: false, filter: None, among: None }
    }

    /// The `k` nearest rows, or all that are allowed if those are fewer.
    pub fn nearest(k: usize) -> Self {
        Self::new(Goal::Nearest(k))
    }

    /// All rows at a distance of at most `radius`, in the [metric's](crate::Metric) own terms: for L2, squared.
    pub fn within(radius: f32) -> Self {
        Self::new(Goal::Within(radius))
    }

    /// Keeps this many candidates, or `k` if that is more. A wider beam is slower and misses less.
    pub fn beam(self, beam: usize) -> Self {
        Self { beam: Some(beam), ..self }
    }

    /// Follows only this many of each vertex's shortest edges: the paper's K.
    pub fn max_degree(self, edges: usize) -> Self {
        Self { max_degree: Some(edges), ..self }
    }

    /// Measures every allowed row, and so misses none.
    pub fn exact(self) -> Self {
        Self { exact: true, ..self }
    }

    /// Allows only the rows whose id `allow` accepts. It may be asked about any row, more than once.
    pub fn filter(self, allow: &'a (dyn Fn(u64) -> bool + Sync)) -> Self {
        Self { filter: Some(allow), ..self }
    }

    /// Allows only the rows with these ids. For a small set this is faster than a [`filter`](Self::filter).
    pub fn among(self, ids: &'a IdSet) -> Self {
        Self { among: Some(ids), ..self }
    }

    pub(crate) fn check(&self) -> Result<()> {
        match self.goal {
            Goal::Nearest(k) => in_range("k", k, MAX_K).map(drop)?,
            Goal::Within(radius) if radius.is_nan() => return Err(Error::Invalid("the radius is NaN".into())),
            Goal::Within(_) => {}
        }
        in_range("the beam", self.beam.unwrap_or(1), MAX_BEAM)?;
        if self.max_degree == Some(0) {
            Err(Error::Invalid("the degree limit must be at least 1".into()))
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    pub(crate) fn is_filtered(&self) -> bool {
        self.filter.is_some() || self.among.is_some()
    }

    #[inline(always)]
    pub(crate) fn allows(&self, id: u64) -> bool {
        self.among.is_none_or(|ids| ids.0.binary_search(&id).is_ok()) && self.filter.is_none_or(|allow| allow(id))
    }
}

impl fmt::Debug for Search<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Search").field("goal", &self.goal).field("beam", &self.beam).finish_non_exhaustive()
    }
}

/// What an index uses where a [`Search`] is silent.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Defaults {
    /// The `k` that `beam` suits.
    pub k: usize,
    pub beam: usize,
    pub max_degree: Option<usize>,
}

impl Defaults {
    /// Enough for a recall of 0.95 on a million hard rows, with room to spare.
    pub const UNTUNED: Self = Self { k: 10, beam: 96, max_degree: None };

    pub fn beam_for(&self, k: usize) -> usize {
        (self.beam + 2 * k.min(MAX_K).saturating_sub(self.k)).min(MAX_BEAM)
    }
}
