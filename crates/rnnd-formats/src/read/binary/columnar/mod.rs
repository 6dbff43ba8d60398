//! The parsers for Parquet and Arrow, whose tables are stored by columns and have typed columns.
//!
//! Each parser presents its data as batches of the format-independent cells (one column's value in one row) that the
//! module `cells` defines. The module `table` then chooses the columns and reads the rows in the same way for both.

pub(super) mod arrow;
mod cells;
mod pandas;
#[cfg(feature = "parquet")]
pub(super) mod parquet;
mod table;
