//! The `--recall` and `--exact` flags of the commands `knn`, `dedup` and `pairs`, and the reporting of the recall that
//! was reached.
//!
//! Those commands find near neighbours among the input's rows (vectors), and are approximate by default. They measure
//! their recall by finding the neighbours of a sample of the rows by brute force.

use clap::Args;
use rnnd::MeasuredRecall;
use serde_json::Value;

#[derive(Args)]
pub struct RecallFlags {
    /// The recall to reach, as measured on a sample of the rows [default: 0.95 for knn, and otherwise 0.99]
    #[arg(long, value_name = "SHARE", value_parser = share)]
    recall: Option<f64>,
    /// Use brute force, which misses nothing but takes time that grows with the square of the number of rows
    #[arg(long, conflicts_with = "recall")]
    exact: bool,
}

fn share(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|&share| share > 0.0 && share <= 1.0).ok_or("give a number over 0 and at most 1")
}

impl RecallFlags {
    /// Returns the recall that the flags ask for, which is 1 with `--exact`, or `None` if neither flag was given.
    pub fn asked(&self) -> Option<f64> {
        if self.exact { Some(1.0) } else { self.recall }
    }
}

/// Returns a command's JSON `fields`, with fields added for the recall that was measured on a sample.
pub fn with_recall(mut fields: Value, measured: MeasuredRecall) -> Value {
    (fields["recall"], fields["exact"]) = (measured.recall.into(), measured.is_exact.into());
    fields["recall_checked"] = measured.checked.into();
    fields
}

/// Describes the measured recall in words. `things` names what was searched for, such as "pairs" or "duplicates".
pub fn recall_in_words(MeasuredRecall { recall, checked, is_exact, .. }: MeasuredRecall, things: &str) -> String {
    match (is_exact, checked) {
        (true, _) => "nothing was missed".into(),
        (_, 0) => format!("the sample that was checked by brute force has no {things}"),
        _ => format!("the recall is {recall:.4} on {checked} {things} that were checked by brute force"),
    }
}
