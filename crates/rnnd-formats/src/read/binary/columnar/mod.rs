//! Tables whose columns have types: Parquet and Arrow. Each turns its batches into cells, and `table` reads those.

pub(super) mod arrow;
mod cells;
mod pandas;
#[cfg(feature = "parquet")]
pub(super) mod parquet;
mod table;
