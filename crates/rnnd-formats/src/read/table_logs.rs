//! Detects Delta, Hudi and Iceberg tables, which keep a transaction log beside their data files.
//!
//! Only the log tells which of such a table's files and rows are current, and rnnd does not read those logs. So the
//! module `folder` refuses any folder of such a table, and `Reader` adds a warning when the user gives the path of one
//! of its files.

use std::path::{Path, PathBuf};

/// Returns the name of the table format whose log lies directly in `folder`, or `None` if there is no such log.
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

/// Returns the format's name and the top folder of the table that `path` is or lies in, if there is one.
fn enclosing_table(path: &Path) -> Option<(&'static str, PathBuf)> {
    path.canonicalize().ok()?.ancestors().find_map(|folder| Some((kind_of_table(folder)?, folder.into())))
}

/// If `path` belongs to a table with a log, returns a message saying that its files may hold rows that are not current.
pub(super) fn stale_rows_warning(path: &Path) -> Option<String> {
    let (kind, folder) = enclosing_table(path)?;
    Some(format!("the {kind} table in {} keeps deleted and uncommitted rows in its files", folder.display()))
}
