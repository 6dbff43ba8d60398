//! Recall by group of rows or of queries, because a mean can hide one row in a hundred that is served badly.
//!
//! A build searches for several groups of its own unusual rows, and its graph records how many were missed. This module
//! turns those records into warnings. It also picks out groups of unusual queries, for tuning and evaluation.

use rnnd_graph::{GroupCheck, RowGroup};
use rnnd_support::collect;

use crate::rounding::rounding;
use crate::searchable::Searchable;
use crate::{Answers, Index, Result, Rows};

/// An index warns of a group of rows if the build's searches found less than this share of the group, and no other
/// group fared worse.
const LEAST_RECALL: f64 = 0.9;
/// A group is drawn from the most unusual `1 / GROUP_SHARE` of the queries.
const GROUP_SHARE: usize = 100;
/// A group is drawn from at least this many queries, so that its recall means something.
const FEWEST_QUERIES: usize = 10;

/// The recall of one group of rows or of queries, such as the most isolated ones.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct GroupRecall {
    /// What the members of the group have in common.
    pub group: RowGroup,
    /// The number of rows or queries that were tried.
    pub size: usize,
    /// For rows, the share that were found by a search for themselves. For queries, the share of their true neighbours
    /// that were found.
    pub recall: f64,
}

impl GroupRecall {
    pub(crate) fn of(check: &GroupCheck) -> Self {
        Self { group: check.group, size: check.checked, recall: 1.0 - check.missed as f64 / check.checked as f64 }
    }

    /// Returns the group with the lowest recall, and the first of them in a tie.
    pub(crate) fn worst(groups: impl IntoIterator<Item = Self>) -> Option<Self> {
        groups.into_iter().min_by(|a, b| a.recall.total_cmp(&b.recall))
    }
}

impl Index {
    /// Returns messages for the user about rows that the index serves badly, and what to do about them. Such rows may
    /// be missed by searches, may be harmed by the rounding of the [store](crate::Store), or may use a whole byte for
    /// each bit under a metric for bits. The list is empty if all is well. The command line and Python print these
    /// messages.
    pub fn warnings(&self) -> Vec<String> {
        warnings(self)
    }
}

/// Returns the [`Index::warnings`] of an index or a sharded index: at most one about the stored rows, and one about the
/// graphs.
pub fn warnings(index: &dyn Searchable) -> Vec<String> {
    let key_of = |id: u64| index.key(id).map(|key| key.to_string());
    let segments = index.parts().iter().flat_map(|part| &part.segments);
    let checks = segments.flat_map(|segment| segment.graph.checks().iter().map(move |check| (segment, check)));
    let recall = |check: &GroupCheck| GroupRecall::of(check).recall;
    let worst =
        checks.min_by(|a, b| recall(a.1).total_cmp(&recall(b.1))).filter(|worst| recall(worst.1) < LEAST_RECALL);
    let of_graphs = worst.map(|(segment, GroupCheck { group, checked, missed, missed_row, .. })| {
        let key = missed_row.and_then(|row| key_of(segment.table.id(row)));
        let example = key.map(|key| format!(", such as the one with the key {key}")).unwrap_or_default();
        format!(
            "searches with the default beam miss {missed} of the {checked} {group} rows that the build tried{example}; search with a wider beam, or give such rows an index of their own"
        )
    });
    let of_rows = rounding(index).and_then(|rounding| rounding.warning_naming(key_of));
    let of_rows = of_rows.or_else(|| index.parts().iter().find_map(Index::warning_of_unpacked_bits));
    of_rows.into_iter().chain(of_graphs).collect()
}

/// For each way in which a query can be unusual, the positions of the most unusual queries.
pub struct QueryGroups(Vec<(RowGroup, Vec<usize>)>);

impl QueryGroups {
    /// Picks out three groups of `queries`: those that are distorted most when `index` compresses them, those farthest
    /// from the queries' mean, and those farthest from the last of their true neighbours in `nearest`. With fewer than
    /// 20 queries there are no groups.
    ///
    /// # Errors
    ///
    /// Fails if the index's metric refuses a query, as when it holds NaN or infinity, or if memory runs out.
    pub fn new(index: &dyn Searchable, queries: &Rows<'_>, nearest: &Answers) -> Result<Self> {
        let size = FEWEST_QUERIES.max(queries.len() / GROUP_SHARE);
        if queries.len() < 2 * size {
            return Ok(Self(Vec::new()));
        }
        let (all, mut mean) = (|| (0..queries.len()).filter_map(|at| queries.get(at)), vec![0.0; queries.dim()]);
        for query in all() {
            mean.iter_mut().zip(query).for_each(|(mean, value)| *mean += value / queries.len() as f32);
        }
        let length =
            |query: Vec<f32>| query.iter().zip(&mean).map(|(value, mean)| (value - mean) * (value - mean)).sum();
        let gap = |at: usize| nearest.get(at).and_then(<[_]>::last).map_or(f32::MIN, |hit| hit.distance);
        let scores = [
            (RowGroup::PoorlyCoded, index.parts()[0].main_graph().coding_losses(queries.matrix())?),
            (RowGroup::Long, collect(all().map(length))?),
            (RowGroup::Isolated, collect((0..queries.len()).map(gap))?),
        ];
        let most_unusual = |(group, scores): (RowGroup, Vec<f32>)| {
            let mut positions = collect(0..queries.len())?;
            positions.sort_by(|&a, &b| scores[b].total_cmp(&scores[a]));
            // A query is unusual only if it scores above the median. So if all score alike, as when compression loses
            // nothing, the group is empty.
            let median = scores[positions[positions.len() / 2]];
            positions.truncate(size);
            positions.retain(|&at| scores[at] > median);
            Ok((group, positions))
        };
        scores.into_iter().map(most_unusual).collect::<Result<_>>().map(Self)
    }

    /// Returns the group with the lowest recall, or `None` if all groups are empty. `recall` is called with the
    /// positions of a group's queries, and returns their recall.
    pub fn worst(&self, recall: impl Fn(&[usize]) -> f64) -> Option<GroupRecall> {
        let groups = self.0.iter().filter(|(_, positions)| !positions.is_empty());
        GroupRecall::worst(groups.map(|(group, at)| GroupRecall { group: *group, size: at.len(), recall: recall(at) }))
    }
}

impl Answers {
    /// Returns the [recall](Self::recall) of only the queries at these `positions`.
    #[doc(hidden)]
    pub fn recall_among(&self, positions: &[usize], truth: &Self, k: usize) -> f64 {
        let some = |all: &Self| Self::from_iter(positions.iter().map(|&at| all.get(at).unwrap_or_default()));
        some(self).recall(&some(truth), k)
    }
}
