//! The results of a build's self-test.
//!
//! After building a graph, `rnnd-build` uses some of the graph's own *rows*, or vectors, as queries, and counts the
//! rows that fail to find themselves. The counts are stored with the graph, and [`Graph::checks`] returns them. A row
//! is *coded* when it is projected, clipped and rounded into the short form on which a search estimates distances.

use std::fmt;

use rnnd_distance::{Isa, Matrix, Result};
use rnnd_support::{ExactFloats, reserve};

use crate::graph::Graph;
use crate::search::{Goal, Query, QueryCoder};

/// A kind of row, or of query, whose search quality is checked separately.
///
/// A graph and its compression are fitted to the typical row, so an average over all rows can hide poor results for an
/// unusual kind.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RowGroup {
    /// A random sample of all rows.
    Ordinary,
    /// The rows that compression distorts the most, such as a few rows from another source than the rest.
    PoorlyCoded,
    /// The rows that lie farthest from the centre of all rows. Under inner product on rows of many different norms,
    /// these are the rows with the largest norms.
    Long,
    /// The rows that lie farthest from their nearest neighbours.
    Isolated,
    /// The rows to which their nearest neighbours had no edge, not counting edges that the build added as repairs.
    RarelyLinked,
}

impl RowGroup {
    /// All groups. A stored graph records a group as its position in this list, so the order must not change.
    #[doc(hidden)]
    pub const ALL: [Self; 5] = [Self::Ordinary, Self::PoorlyCoded, Self::Long, Self::Isolated, Self::RarelyLinked];
}

/// Writes the group's name for reports: `ordinary`, `poorly coded`, `long`, `isolated` or `rarely linked`.
impl fmt::Display for RowGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["ordinary", "poorly coded", "long", "isolated", "rarely linked"][*self as usize])
    }
}

/// How many rows of one group failed to find themselves, when the build used each as a query with the default search
/// settings. The counts are from after any edges that the build added to repair misses.
///
/// The check tests only the edges. Real searches usually also look the query up in a hash table of the rows, and so
/// may find a row that counts as missed here.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupCheck {
    /// The kind of row that was checked.
    pub group: RowGroup,
    /// The number of rows that were searched for.
    pub checked: usize,
    /// The number of checked rows that the search did not find.
    pub missed: usize,
    /// The number of one missed row, as an example, or `None` if no row was missed.
    pub missed_row: Option<u32>,
}

impl GroupCheck {
    #[doc(hidden)]
    pub fn new(group: RowGroup, checked: usize, missed: &[u32]) -> Self {
        Self { group, checked, missed: missed.len(), missed_row: missed.first().copied() }
    }

    pub(crate) fn to_words(self) -> [u32; 4] {
        [self.group as u32, self.checked as u32, self.missed as u32, self.missed_row.unwrap_or(0)]
    }

    /// Reads back what [`Self::to_words`] wrote. Returns `None` if the words are impossible for a graph with this
    /// number of `rows`.
    pub(crate) fn from_words([group, checked, missed, row]: [u32; 4], rows: usize) -> Option<Self> {
        let group = *RowGroup::ALL.get(group as usize)?;
        (missed <= checked && checked > 0 && (row as usize) < rows).then(|| Self {
            group,
            checked: checked as usize,
            missed: missed as usize,
            missed_row: (missed > 0).then_some(row),
        })
    }
}

impl Graph {
    /// Returns the results of the build's searches for some of its own rows, with one entry for each group that was
    /// checked.
    ///
    /// The list is empty for a graph of fewer than 1,024 vertices or without edges, for a graph from
    /// [`from_csr`](Self::from_csr), and for a graph that was stored before format version 4.
    pub fn checks(&self) -> &[GroupCheck] {
        self.parts.as_ref().map_or(&[], |parts| &parts.checks)
    }

    /// Returns, for each query, the squared length that projection and clipping remove when the query is coded, with
    /// the clipped part counted four times. The unit depends on the graph, so the values serve only to rank the
    /// queries. `queries` must have the graph's dimension.
    #[doc(hidden)]
    pub fn coding_losses(&self, queries: Matrix<'_>) -> Result<Vec<f32>> {
        let (isa, _floats, mut losses) = (Isa::current()?, ExactFloats::enter(), Vec::new());
        let (mut coder, mut query) = (QueryCoder::default(), [Query::default()]);
        reserve(&mut losses, queries.len())?;
        for at in 0..queries.len() {
            query[0].set(isa, self.metric(), queries, at, Goal::Nearest(1))?;
            if let Some(parts) = &self.parts {
                coder.code(isa, &parts.coding.codec, Some(&parts.coding.form), &mut query)?;
            }
            losses.push(query[0].probe.lost());
        }
        Ok(losses)
    }
}
