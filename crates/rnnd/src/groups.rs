//! Recall by group of rows or of queries. A mean can hide one row in a hundred that is served badly.

use rnnd_graph::{GroupCheck, RowGroup};
use rnnd_support::collect;

use crate::rounding::rounding;
use crate::searchable::Searchable;
use crate::{Answers, Index, Result, Rows};

/// A build warns of a group of which searches find less than this share.
const LEAST_RECALL: f64 = 0.9;
/// A group of queries holds the most unusual one in this many.
const GROUP_SHARE: usize = 100;
/// A group has at least this many queries, so that its recall means something.
const FEWEST_QUERIES: usize = 10;

/// How well searches serve one kind of row or of query.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct GroupRecall {
    /// Which kind it is.
    pub group: RowGroup,
    /// The number of rows or queries that were tried.
    pub size: usize,
    /// The share of those rows that find themselves, or of those queries' true neighbours that are found.
    pub recall: f64,
}

impl GroupRecall {
    pub(crate) fn of(check: &GroupCheck) -> Self {
        Self { group: check.group, size: check.checked, recall: 1.0 - check.missed as f64 / check.checked as f64 }
    }

    /// The first of the `groups` that has the lowest recall.
    pub(crate) fn worst(groups: impl IntoIterator<Item = Self>) -> Option<Self> {
        groups.into_iter().min_by(|a, b| a.recall.total_cmp(&b.recall))
    }
}

impl Index {
    /// What a user should be told of this index: which rows its builds or its [store](crate::Store) found that it serves
    /// badly, and what to do about them. It is empty if there are none. The command line and Python print these.
    pub fn warnings(&self) -> Vec<String> {
        warnings(self)
    }
}

/// See [`Index::warnings`]. There is at most one warning for the stored rows and one for the graphs.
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

/// The positions of the most unusual queries of each kind.
pub struct QueryGroups(Vec<(RowGroup, Vec<usize>)>);

impl QueryGroups {
    /// Groups `queries` for `index`, given their `nearest` rows. A few queries have no groups.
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
        let oddness = [
            (RowGroup::PoorlyCoded, index.parts()[0].main_graph().coding_losses(queries.matrix())?),
            (RowGroup::Long, collect(all().map(length))?),
            (RowGroup::Isolated, collect((0..queries.len()).map(gap))?),
        ];
        let most_unusual = |(group, oddness): (RowGroup, Vec<f32>)| {
            let mut positions = collect(0..queries.len())?;
            positions.sort_by(|&a, &b| oddness[b].total_cmp(&oddness[a]));
            // Where all are alike, as when codes lose nothing, no query is unusual.
            let usual = oddness[positions[positions.len() / 2]];
            positions.truncate(size);
            positions.retain(|&at| oddness[at] > usual);
            Ok((group, positions))
        };
        oddness.into_iter().map(most_unusual).collect::<Result<_>>().map(Self)
    }

    /// The group that fares worst, where `recall` gives that of the queries at some positions.
    pub fn worst(&self, recall: impl Fn(&[usize]) -> f64) -> Option<GroupRecall> {
        let groups = self.0.iter().filter(|(_, positions)| !positions.is_empty());
        GroupRecall::worst(groups.map(|(group, at)| GroupRecall { group: *group, size: at.len(), recall: recall(at) }))
    }
}

impl Answers {
    /// The [recall](Self::recall) of the queries at these `positions`.
    #[doc(hidden)]
    pub fn recall_among(&self, positions: &[usize], truth: &Self, k: usize) -> f64 {
        let some = |all: &Self| Self::from_iter(positions.iter().map(|&at| all.get(at).unwrap_or_default()));
        some(self).recall(&some(truth), k)
    }
}
