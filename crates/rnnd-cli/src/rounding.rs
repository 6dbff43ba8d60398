//! Reports the accuracy that an index lost by storing its rows rounded, as with `--store f16` or `--store 8bit`.
//!
//! The commands `build` and `info` add these figures to their reports.

use std::fmt;

use rnnd::__private::{Searchable, rounding};
use rnnd::{Rounding, Store};
use serde_json::Value;

/// How an index stores its rows, and the measured cost if that rounds them. It displays as a newline and one more line
/// for a text report, or as nothing if the rows are not rounded.
pub struct Rounded(Store, Option<Rounding>);

impl Rounded {
    pub fn of(index: &dyn Searchable) -> Self {
        Self(index.parts()[0].store(), rounding(index))
    }

    /// Returns the JSON `report` with fields added for how the rows are stored, and for the error and the loss of
    /// recall that rounding causes.
    pub fn add_to(&self, mut report: Value) -> Value {
        let rounding = self.1.unwrap_or_default();
        report["store"] = self.0.to_string().into();
        report["rounding_error"] = rounding.relative_error().into();
        report["rounding_recall_loss"] = rounding.recall_loss().into();
        report["rounding_worst_recall_loss"] = rounding.worst_recall_loss().into();
        report
    }
}

impl fmt::Display for Rounded {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self(store, Some(rounding)) = self else { return Ok(()) };
        let (percent, loss) = (100.0 * rounding.relative_error(), rounding.recall_loss());
        let worst = rounding.worst_recall_loss();
        write!(
            f,
            "\nthe store {store} moves a row by {percent:.2}% of its length, which costs {loss:.3} of recall@10, and {worst:.3} in the worst group of rows"
        )
    }
}
