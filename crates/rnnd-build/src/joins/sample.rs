//! The statistics by which an approximate *join*, a search for near pairs, duplicates or nearest neighbours among some
//! rows, judges its recall from a sample of rows whose true answers are known: how large the sample must be, and
//! whether it shows that the target recall is reached.

/// The recall that a join showed on a sample of its rows, whose true answers were found by brute force.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct MeasuredRecall {
    /// The share of the sample's true answers that the join gave. It is 1 if the sample has none, or the join was
    /// exact.
    pub recall: f64,
    /// The number of true answers in the sample: pairs, duplicates or neighbours. It is 0 if the join was exact.
    /// Otherwise, if there are few, `recall` says little.
    pub checked: u64,
    /// Whether all rows were joined by brute force, so that nothing was missed and no sample was needed.
    pub is_exact: bool,
}

impl MeasuredRecall {
    pub(super) const EXACT: Self = Self { recall: 1.0, checked: 0, is_exact: true };

    /// The recall of a join that gave `found` of the sample's `checked` true answers.
    pub(super) fn of(found: f64, checked: u64) -> Self {
        Self { recall: if checked == 0 { 1.0 } else { found / checked as f64 }, checked, is_exact: false }
    }
}

/// Returns how many rows a sample needs in order to show this `recall`: `max(ALLOWED_LOSS / (1 - recall), FEWEST)`.
pub(super) fn size_for(recall: f64) -> usize {
    /// The number of sampled rows whose answers a join would miss if it had exactly the target recall. A count of this
    /// size has a standard error of about a quarter of itself. The value makes a recall of 0.95 need just `FEWEST`
    /// rows.
    const ALLOWED_LOSS: f64 = 12.8;
    /// The smallest sample. With fewer rows, the spread of their recalls would itself be uncertain.
    const FEWEST: usize = 256;
    ((ALLOWED_LOSS / (1.0 - recall)).round() as usize).max(FEWEST)
}

/// Returns whether a sample shows that a join reaches the `target` recall, with a margin for the sample's own error.
/// For each sampled row, `rows` has the `count` of its true answers and the `share` of those that the join gives.
///
/// The test is `found - MARGIN * error >= target * answers`, where `answers = Σ count`, `found = Σ (count * share)` and
/// `error² = Σ (count * (share - found / answers))²`. A sample without any true answers passes.
pub(super) fn shows_recall(target: f64, rows: impl Iterator<Item = (f64, f64)> + Clone) -> bool {
    /// The margin, in standard errors. A join whose recall is just under the target then passes about once in 40
    /// samples.
    const MARGIN: f64 = 2.0;
    let (answers, found) =
        rows.clone().fold((0.0, 0.0), |sums, (count, share)| (sums.0 + count, sums.1 + count * share));
    let squares: f64 = rows.map(|(count, share)| count * (share - found / answers)).map(|gap| gap * gap).sum();
    answers == 0.0 || found - MARGIN * squares.sqrt() >= target * answers
}

#[cfg(test)]
mod tests {
    use super::shows_recall;

    #[test]
    fn a_small_sample_needs_a_wider_margin() {
        let one_in_200_missed = |rows: usize| (0..rows).map(|row| (1.0, f64::from(u8::from(row % 200 != 0))));
        assert!(!shows_recall(0.99, one_in_200_missed(200)) && shows_recall(0.99, one_in_200_missed(2000)));
        assert!(shows_recall(0.99, one_in_200_missed(0)) && !shows_recall(0.996, one_in_200_missed(200_000)));
    }
}
