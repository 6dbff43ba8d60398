//! Parses the description of a data frame's index that pandas leaves in the metadata of a Parquet or Arrow file.
//!
//! The index is the data frame's row names. The module `table` uses it as a candidate for the rows' keys, which are
//! their unique ids.

use serde_json::Value;

/// pandas stores its description under this key of the file's metadata.
pub(super) const METADATA: &str = "pandas";
/// pandas gives this name to the column of an index that has no name.
const UNNAMED: &str = "__index_level_0__";

pub(super) enum FrameIndex {
    /// The index is stored in the column of this name.
    Column(String),
    /// The index is the `len` numbers `start + step * row`, which are stored in no column.
    Range { name: String, start: i128, step: i128, len: i128 },
}

impl FrameIndex {
    /// Parses pandas' `metadata`. Returns `None` if it describes no index, or an index of several levels, whose columns
    /// are treated like any others.
    pub fn of(metadata: &str) -> Option<Self> {
        let metadata: Value = serde_json::from_str(metadata).ok()?;
        let [index] = &metadata["index_columns"].as_array()?[..] else { return None };
        if let Some(column) = index.as_str() {
            return Some(Self::Column(column.into()));
        }
        let number = |name: &str| index[name].as_i64().map(i128::from).filter(|_| index["kind"] == "range");
        let (start, stop, step) = (number("start")?, number("stop")?, number("step").filter(|&step| step != 0)?);
        let name = match &index["name"] {
            Value::Null => UNNAMED.into(),
            name => name.as_str().map_or_else(|| name.to_string(), String::from),
        };
        // `len` is `ceil((stop - start) / step)`, as for Python's `range`.
        Some(Self::Range { name, start, step, len: ((stop - start + step - step.signum()) / step).max(0) })
    }

    /// Returns whether this is a data frame's default index, which has no name and counts the rows from 0.
    pub fn is_default(&self) -> bool {
        matches!(self, Self::Range { name, start: 0, step: 1, .. } if name == UNNAMED)
    }
}
