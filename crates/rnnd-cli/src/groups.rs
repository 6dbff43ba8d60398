//! Reports the group of rows or queries that an index serves worst.
//!
//! A mean recall can hide a few bad cases, so the `rnnd` library also measures recall on *groups* of unusual rows
//! (indexed vectors) or queries, such as those farthest from their neighbours. The recall of a group of rows is the
//! share of them that a search for the row itself finds. The commands `info`, `eval` and `tune` show the worst group.

use rnnd::__private::{Searchable, warnings};
use rnnd::GroupRecall;
use serde_json::{Value, json};

use crate::console::tell;

/// Prints the library's warnings about rows that the index serves badly.
pub fn warn(index: &dyn Searchable) {
    warnings(index).into_iter().for_each(|warning| tell("warning", warning));
}

/// Returns a group's name, size and recall as a JSON object, or `null` if there is no group.
pub fn json(group: Option<GroupRecall>) -> Value {
    group.map(|one| json!({ "group": one.group.to_string(), "size": one.size, "recall": one.recall })).into()
}

/// Describes a group's recall in words, such as "0.9800 for the 10 isolated queries". `members` is "rows" or "queries".
pub fn text(GroupRecall { group, size, recall, .. }: GroupRecall, members: &str) -> String {
    format!("{recall:.4} for the {size} {group} {members}")
}
