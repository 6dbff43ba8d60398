//! What a build found when it searched for its own rows.

use std::fmt;

use rnnd_distance::{Isa, Matrix, Result};
use rnnd_support::{ExactFloats, reserve};

use crate::graph::Graph;
use crate::search::{Goal, Query, QueryCoder};

/// A kind of row, or of query. Codes and graphs are fitted to the typical row, so each unusual kind is checked by itself.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RowGroup {
    /// A random sample of all.
    Ordinary,
    /// Those that lose the most when they are coded, as rows from a small second source do.
    PoorlyCoded,
    /// Those that lie farthest from the middle of the rows.
    Long,
    /// Those that lie farthest from their nearest neighbours.
    Isolated,
    /// Those to which their nearest neighbours had no edge.
    RarelyLinked,
}

impl RowGroup {
    /// A stored group is a position in this list.
    #[doc(hidden)]
    pub const ALL: [Self; 5] = [Self::Ordinary, Self::PoorlyCoded, Self::Long, Self::Isolated, Self::RarelyLinked];
}

/// Its name in reports: `ordinary`, `poorly coded`, `long`, `isolated` or `rarely linked`.
impl fmt::Display for RowGroup {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(["ordinary", "poorly coded", "long", "isolated", "rarely linked"][*self as usize])
    }
}

/// How one group of rows fared, after any repairs, when a build searched for each with the default beam.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GroupCheck {
    /// Which rows these are.
    pub group: RowGroup,
    /// The number of rows that were searched for.
    pub checked: usize,
    /// The number of those that the search did not find.
    pub missed: usize,
    /// One of the missed rows, if there are any.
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

    /// `None` unless the words could be those of a check in a graph of this many `rows`.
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
    /// What the build found when it searched for some of its own rows, group by group. It is empty for a small graph,
    /// for one from [`from_csr`](Self::from_csr), and for one that was stored before format version 4.
    pub fn checks(&self) -> &[GroupCheck] {
        self.parts.as_ref().map_or(&[], |parts| &parts.checks)
    }

    /// How much each of `queries`, which have the graph's dimension, loses when it is coded. Only the order matters.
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
