//! Tables that keep a log beside their files: Delta, Hudi and Iceberg.
//!
//! Only the log tells which of such a table's files and rows are current, and rnnd does not read those logs. So it refuses any
//! folder of such a table, and notes a file of one that is named by itself.

use std::path::{Path, PathBuf};

/// The kind of table whose log lies in this `folder`, if one does.
fn kind_of_table(folder: &Path) -> Option<&'static str> {
    let has_iceberg_log = || {
        let mut entries = folder.join("metadata").read_dir().into_iter().flatten().flatten();
        entries.any(|entry| entry.file_name().to_string_lossy().contains(".metadata.json"))
    };
    match () {
        () if folder.join("_delta_log").is_dir() => Some("Delta"),
        () if folder.join(".hoodie").is_dir() => Some("Hudi"),
        () => has_iceberg_log().then_some("Iceberg"),
    }
}

/// The kind and the top folder of the table that `path` is or lies in, if there is one.
fn enclosing_table(path: &Path) -> Option<(&'static str, PathBuf)> {
    path.canonicalize().ok()?.ancestors().find_map(|folder| Some((kind_of_table(folder)?, folder.into())))
}

/// Says why the files at `path` may hold rows that are not in their table, if they belong to one with a log.
pub(super) fn doubt_about(path: &Path) -> Option<String> {
    let (kind, folder) = enclosing_table(path)?;
    Some(format!("the {kind} table in {} keeps deleted and uncommitted rows in its files", folder.display()))
}
