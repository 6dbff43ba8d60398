//! The groups of flags that several commands share, and two helpers for parsing and applying flags.
//!
//! The `reading` module has the flags for input files, `writing` those for output files, and `recall` those for the
//! accuracy of the commands `knn`, `dedup` and `pairs`.

mod reading;
mod recall;
mod writing;

use clap::builder::RangedU64ValueParser;

pub use self::reading::{MetricFlag, Reading, query_names, report_notes, report_summary};
pub use self::recall::{RecallFlags, recall_in_words, with_recall};
pub use self::writing::{Writing, check_output, output_format};

/// Parses a whole number from 1 to `most`.
pub fn from_one_to(most: usize) -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(1..=most as u64)
}

/// Returns `set(builder, value)` if `flag` has a value, and otherwise `builder` unchanged.
pub fn if_given<B, T>(builder: B, flag: Option<T>, set: impl Fn(B, T) -> B) -> B {
    flag.into_iter().fold(builder, set)
}
