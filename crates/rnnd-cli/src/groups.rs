//! Reporting the group of rows or of queries that an index serves worst.

use rnnd::__private::{Searchable, warnings};
use rnnd::GroupRecall;
use serde_json::{Value, json};

use crate::console::tell;

/// Prints the index's warnings of rows that it serves badly.
pub fn warn(index: &dyn Searchable) {
    warnings(index).into_iter().for_each(|warning| tell("warning", warning));
}

/// A group as a field of a report; `null` if there is none.
pub fn json(group: Option<GroupRecall>) -> Value {
    group.map(|one| json!({ "group": one.group.to_string(), "size": one.size, "recall": one.recall })).into()
}

/// A group in words, such as "0.9800 for the 10 isolated queries". `members` says what it is a group of.
pub fn text(GroupRecall { group, size, recall, .. }: GroupRecall, members: &str) -> String {
    format!("{recall:.4} for the {size} {group} {members}")
}
