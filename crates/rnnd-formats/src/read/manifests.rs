//! Reads the manifests in which Hugging Face, Spark and Databricks record which files of a folder are valid.
//!
//! Such a folder may also hold caches, or the files of failed or superseded jobs, whose rows must not be read. The
//! module `folder` uses these functions to leave those files out. A split is a part of a data set, such as `train` or
//! `test`.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Component, Path, PathBuf};

use serde_json::Value;

use crate::error::{listed, quoted, refuse};
use crate::{Error, Result};

/// Hugging Face's `datasets` saves these metadata files beside a dataset's rows.
pub(super) const DATASET_METADATA: [&str; 2] = ["state.json", "dataset_info.json"];

/// Parses the JSON file at `path`. Returns `None` if there is no such file, or if it is too large to be a manifest.
fn json(path: &Path) -> Result<Option<Value>> {
    /// A file of this size or more is taken to be data that happens to have a manifest's name.
    const LARGEST: u64 = 64 << 20;
    if !path.metadata().is_ok_and(|file| file.is_file() && file.len() < LARGEST) {
        return Ok(None);
    }
    serde_json::from_slice(&fs::read(path)?).map_err(|error| Error::new(error).at("it is damaged").in_file(path))
}

/// Returns the path in `folder` of a `name` from a manifest. It fails if the file is missing or the name leads out of
/// the folder.
fn inside(folder: &Path, name: Option<&str>) -> Result<PathBuf> {
    match name.filter(|name| Path::new(name).components().all(|part| matches!(part, Component::Normal(_)))) {
        Some(name) if folder.join(name).exists() => Ok(folder.join(name)),
        Some(name) => refuse!("its manifest lists {}, which is missing", quoted(name)),
        None => refuse!("its manifest lists a file that is not in it"),
    }
}

/// If `folder` holds a Hugging Face `DatasetDict`, returns the subfolder of its only split, and fails if it has
/// several. Returns `None` for any other folder.
pub(super) fn only_split(folder: &Path) -> Result<Option<PathBuf>> {
    let dict = json(&folder.join("dataset_dict.json"))?;
    match dict.as_ref().and_then(|dict| dict["splits"].as_array()).map(Vec::as_slice) {
        None => Ok(None),
        Some([only]) => inside(folder, only.as_str().filter(|name| !name.is_empty())).map(Some),
        Some(splits) => {
            let names = Vec::from_iter(splits.iter().filter_map(Value::as_str).map(String::from));
            refuse!("it has the splits {}; name the folders of those to read", listed(&names))
        }
    }
}

/// Returns the data files of the Hugging Face dataset in `folder`, in order, or `None` if the folder is not such a
/// dataset. Any other Arrow files in a dataset's folder are caches.
pub(super) fn dataset_files(folder: &Path) -> Result<Option<Vec<PathBuf>>> {
    let is_dataset = folder.join(DATASET_METADATA[1]).exists();
    let state =
        json(&folder.join(DATASET_METADATA[0])).or_else(|error| if is_dataset { Err(error) } else { Ok(None) })?;
    let Some(state) = state else { return Ok(None) };
    if state["_indices_data_files"].as_array().is_some_and(|files| !files.is_empty()) {
        refuse!("its rows are picked by a file of indices; save it again after flatten_indices()");
    }
    let files = state["_data_files"].as_array();
    files.map(|files| files.iter().map(|file| inside(folder, file["filename"].as_str())).collect()).transpose()
}

/// Returns the names of the files that a Spark streaming job has committed to `folder`, or `None` if the folder has no
/// log of such a job. Each name contains a UUID, so it identifies its file without the rest of the path.
pub(super) fn committed_names(folder: &Path) -> Result<Option<BTreeSet<String>>> {
    let log = folder.join("_spark_metadata");
    if !log.is_dir() {
        return Ok(None);
    }
    let mut batches = Vec::new();
    for entry in log.read_dir()? {
        let name = entry?.file_name().to_string_lossy().into_owned();
        batches.extend(name.trim_end_matches(".compact").parse::<u64>().ok().map(|number| (number, name)));
    }
    batches.sort_unstable();
    // The log has one numbered file, called a batch, for each commit. A compacted batch repeats the entries of all
    // earlier batches, so reading starts at the last compacted one.
    let batches = &batches[batches.iter().rposition(|(_, name)| name.ends_with(".compact")).unwrap_or(0)..];
    let first = batches.first().filter(|(_, name)| name.ends_with(".compact")).map_or(0, |batch| batch.0);
    let mut names = BTreeSet::new();
    for (expected, (number, name)) in (first..=u64::MAX).zip(batches) {
        let text = fs::read_to_string(log.join(name))?;
        if *number != expected || text.lines().next() != Some("v1") {
            refuse!("batch {expected} in _spark_metadata is missing, or of a version that rnnd does not know");
        }
        for line in text.lines().skip(1) {
            let entry: Value = serde_json::from_str(line).unwrap_or_default();
            let Some(file) = entry["path"].as_str().and_then(|path| path.rsplit('/').next()) else {
                refuse!("batch {expected} in _spark_metadata is damaged");
            };
            _ = if entry["action"] == "delete" { names.remove(file) } else { names.insert(file.to_owned()) };
        }
    }
    Ok(Some(names))
}

/// The record that Databricks keeps in one folder of the jobs that wrote there.
///
/// A job puts `-tid-ID-` into the names of its files. It first creates the marker `_started_ID`, and finally the marker
/// `_committed_ID`, which lists the files that it `added` and those that it `removed`. Removed files stay on disk until
/// Databricks' `VACUUM` command is run, which also deletes old markers.
#[derive(Default)]
pub(super) struct DatabricksCommits {
    /// The ids of the jobs that have a `_started_` or a `_committed_` marker.
    jobs: BTreeSet<String>,
    added: BTreeSet<String>,
    removed: BTreeSet<String>,
}

impl DatabricksCommits {
    pub fn of(folder: &Path) -> Result<Self> {
        let mut commits = Self::default();
        for entry in folder.read_dir()? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            let committed = name.strip_prefix("_committed_");
            commits.jobs.extend(committed.or(name.strip_prefix("_started_")).map(String::from));
            if committed.is_some() {
                let Some(lists) = json(&folder.join(&name))? else { refuse!("{name} is no list of files") };
                let names = |key: &str| lists[key].as_array().into_iter().flatten().filter_map(Value::as_str);
                commits.added.extend(names("added").map(String::from));
                commits.removed.extend(names("removed").map(String::from));
            }
        }
        Ok(commits)
    }

    /// Returns whether the file `name` holds current rows of the table. It does unless a job has removed it, or its own
    /// job has a marker but has not committed it.
    pub fn counts(&self, name: &str) -> bool {
        let job = name.split_once("-tid-").and_then(|(_, rest)| rest.split(['-', '.']).next());
        !self.removed.contains(name) && (self.added.contains(name) || job.is_none_or(|job| !self.jobs.contains(job)))
    }
}
