//! The ground truth that `rnnd eval` and `rnnd demo` measure recall against: each query's true nearest neighbours.
//!
//! A truth comes from an exact search or from a file. One from a file is checked, since it may be for other data. An
//! index may store its *rows*, or vectors, *rounded*, as with `--store 8bit`, and then lacks their exact values.

use std::collections::HashSet;
use std::path::Path;

use rnnd::__private::{QueryGroups, Searchable, rounding};
use rnnd::{Answers, Hit, IdSet, Rows, Search};
use rnnd_formats::Reader;

use crate::console::{About, Outcome, tell};

/// Each query's true neighbours.
pub enum Truth {
    /// The neighbours with their distances. A hit also counts as correct if it ties with the k-th true neighbour.
    Measured(Answers),
    /// Neighbours from a file, for an index that stores rounded rows. Such an index cannot compute the true distances,
    /// so a hit counts only if its id is listed. The fields are the neighbours as measured on the stored rows, and each
    /// query's listed ids from nearest to farthest.
    Listed(Answers, Vec<Vec<u64>>),
}

impl Truth {
    /// Picks the groups of unusual `queries`, such as the most isolated, whose recall is measured separately. `self`
    /// must be the truth for these queries.
    pub fn groups(&self, index: &dyn Searchable, queries: &Rows<'_>) -> rnnd::Result<QueryGroups> {
        let (Self::Measured(nearest) | Self::Listed(nearest, _)) = self;
        QueryGroups::new(index, queries, nearest)
    }

    /// Returns the recall@`k` of `answers`, counting only the queries at these `positions`.
    pub(super) fn recall(&self, answers: &Answers, k: usize, positions: &[usize]) -> f64 {
        let lists = match self {
            Self::Measured(truth) => return answers.recall_among(positions, truth, k),
            Self::Listed(_, lists) => positions.iter().filter_map(|&at| Some((lists.get(at)?, answers.get(at)?))),
        };
        let (wanted, found) = lists.fold((0, 0), |(wanted, found), (ids, hits)| {
            let set = HashSet::<_>::from_iter(ids.iter().take(k).copied());
            (wanted + k.min(ids.len()), found + hits.iter().take(k).filter(|hit| set.contains(&hit.id)).count())
        });
        if wanted == 0 { 1.0 } else { found as f64 / wanted as f64 }
    }
}

/// Reads each query's true neighbours from a file, measures their distances on the index's rows, and checks that they
/// are plausible. `limited` says that `--limit` was given, so the file may cover more queries than were read.
pub(super) fn read_truth(
    reader: &Reader,
    path: &Path,
    index: &dyn Searchable,
    queries: &Rows<'_>,
    k: usize,
    limited: bool,
) -> Outcome<Truth> {
    let lists = reader.read_neighbors(path)?;
    if lists.len() < queries.len() || lists.len() > queries.len() && !limited {
        return Err(format!("it has neighbours for {} queries, but there are {}", lists.len(), queries.len()))
            .about(path);
    }
    let wanted = k.min(index.len());
    let measured = lists.iter().enumerate().filter_map(|(row, ids)| Some((row, ids, queries.get(row)?))).map(
        |(row, ids, query)| {
            if let Some(id) = ids.iter().take(wanted).find(|&&id| !index.contains(id)) {
                return Err(format!("row {row} lists id {id}, which is not in the index")).about(path);
            }
            let (ids, mut hits) = (ids.iter().copied().take(wanted).collect::<IdSet>(), Vec::new());
            index.search_with(&query, &Search::nearest(k).among(&ids).exact(), &mut hits)?;
            if hits.len() < wanted {
                return Err(format!("row {row} lists {} distinct neighbours, fewer than k ({k})", hits.len()))
                    .about(path);
            }
            Ok(hits)
        },
    );
    let truth: Answers = measured.collect::<Outcome<_>>()?;
    let rounding = rounding(index).filter(|rounding| rounding.relative_error() > 0.0);
    // A search of rounded rows may rightly beat some true neighbours. Twice the measured loss of recall is allowed for
    // that.
    let allowance = rounding.map_or(0.0, |rounding| 2.0 * rounding.recall_loss());
    check_truth(&truth, &index.search_batch(queries, &Search::nearest(k))?, allowance).about(path)?;
    let listed = || lists.iter().take(queries.len()).map(|ids| ids[..wanted].to_vec()).collect();
    Ok(if rounding.is_some() { Truth::Listed(truth, listed()) } else { Truth::Measured(truth) })
}

/// Checks a `truth` from a file against the hits that a search has `found`.
///
/// A true neighbour is *beaten* if it is farther from its query than all of the hits. That cannot happen with a correct
/// truth, so one with many beaten neighbours belongs to other data. `allowance` is the share that may be beaten merely
/// because the index rounds its rows.
fn check_truth(truth: &Answers, found: &Answers, allowance: f64) -> Result<(), String> {
    /// The relative difference under which two distances count as tied. Other programs round distances differently, and
    /// so list other rows where distances nearly tie.
    const NEAR_TIE: f32 = 1e-3;
    /// The truth is refused if the share of its neighbours that are beaten exceeds this plus the `allowance`.
    const MOST_BEATEN: f64 = 0.1;
    /// A warning is printed if that share exceeds this plus the `allowance`.
    const NOTABLE: f64 = 0.005;
    let beaten = |(truth, found): (&[Hit], &[Hit])| {
        let bound = found.last().map_or(f32::INFINITY, |last| last.distance + NEAR_TIE * last.distance.abs());
        truth.iter().filter(|hit| hit.distance > bound).count()
    };
    let listed: usize = truth.iter().map(<[Hit]>::len).sum();
    let share = truth.iter().zip(found.iter()).map(beaten).sum::<usize>() as f64 / listed.max(1) as f64;
    let finding = format!("a search finds nearer rows than {:.1}% of the neighbours in this truth", 100.0 * share);
    if share > MOST_BEATEN + allowance {
        return Err(format!(
            "{finding}, so it belongs to other rows, queries or metric; leave out --truth to use brute force"
        ));
    }
    if share > NOTABLE + allowance {
        tell("warning", format_args!("{finding}, so recall is overstated; leave out --truth to use brute force"));
    }
    Ok(())
}
