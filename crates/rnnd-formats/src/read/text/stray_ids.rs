//! Detects a column of ids that is about to be read as part of the vectors of a text table.
//!
//! Without a telling name in a header, a numeric id column looks like one more dimension. `table::read` shows every row
//! to [`EndColumns`], and refuses the file at the end if its first or last column of values looks like ids. It does not
//! refuse if the user has already chosen the ids or the vector's columns (with `--id-column` or `--column`), or if each
//! vector is a list in one cell.

use crate::Result;

/// Statistics on the first and the last value of every row, since an unnamed id column is usually at one of those ends.
#[derive(Default)]
pub(super) struct EndColumns {
    /// The values of the first and of the last column. Each list stops growing at a value that is negative or not
    /// whole.
    whole: [Vec<u64>; 2],
    rows: usize,
    /// The largest magnitude among the values between the two ends.
    largest_between: f64,
    /// Whether any value between the two ends has a fraction.
    fraction_between: bool,
}

impl EndColumns {
    pub fn watch(&mut self, row: &[f64]) -> Result<()> {
        let [first, between @ .., last] = row else { return Ok(()) };
        for (whole, &value) in self.whole.iter_mut().zip([first, last]) {
            if whole.len() == self.rows && value as u64 as f64 == value && !between.is_empty() {
                rnnd_support::reserve(whole, 1)?;
                whole.push(value as u64);
            }
        }
        self.rows += 1;
        if self.whole.iter().any(|whole| whole.len() == self.rows) {
            self.largest_between = between.iter().fold(self.largest_between, |largest, value| value.abs().max(largest));
            self.fraction_between |= between.iter().any(|&value| value as i64 as f64 != value);
        }
        Ok(())
    }

    /// Returns 0 if the first column looks like ids, 1 if the last does, and `None` if neither does.
    ///
    /// Ids are distinct whole numbers. They must also count up by one, or be sorted, or stand out from the values
    /// between the two ends. They stand out if any of those values has a fraction, or if every id exceeds all of them.
    pub fn likely_ids(&mut self) -> Option<usize> {
        /// Counting up by one is taken for a sign of ids only in at least this many rows.
        const FEW: usize = 4;
        /// The weaker signs, being sorted or standing out, need at least this many rows.
        const MANY: usize = 16;
        self.whole.iter_mut().position(|whole| {
            let (counts, rises) = (whole.array_windows().all(|&[a, b]| b.wrapping_sub(a) == 1), whole.is_sorted());
            whole.sort_unstable();
            let distinct = whole.len() == self.rows && whole.array_windows().all(|[a, b]| a != b);
            let stands_out =
                self.fraction_between || whole.first().is_some_and(|&least| least as f64 > self.largest_between);
            distinct && (self.rows >= FEW && counts || self.rows >= MANY && (rises || stands_out))
        })
    }
}
