//! A data frame's index, as pandas records it in a file's metadata.

use serde_json::Value;

/// The key of that metadata.
pub(super) const METADATA: &str = "pandas";
/// What pandas calls the column of an index with no name.
const UNNAMED: &str = "__index_level_0__";

pub(super) enum FrameIndex {
    /// The column that holds it.
    Column(String),
    /// Evenly spaced numbers, which are in no column.
    Range { name: String, start: i128, step: i128, len: i128 },
}

impl FrameIndex {
    /// None for an index of several levels, whose columns are like any other.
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
        Some(Self::Range { name, start, step, len: ((stop - start + step - step.signum()) / step).max(0) })
    }

    /// Whether it is the one that a frame has by default.
    pub fn is_default(&self) -> bool {
        matches!(self, Self::Range { name, start: 0, step: 1, .. } if name == UNNAMED)
    }
}
