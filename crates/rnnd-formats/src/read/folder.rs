//! Decides which files of a folder hold its vectors, and in which order they are read.
//!
//! `Reader` calls [`shards`] for each folder that it is given. A shard is one of the files that together hold a data
//! set. A partition is a subfolder named like `day=7`, as Spark and Hive write them. A split is a part of a data set
//! such as `train` or `test`. A manifest is a file in which the program that wrote the folder lists the valid shards.

use std::collections::BTreeSet;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use super::format::Format;
use super::manifests::{self, DATASET_METADATA};
use super::table_logs;
use crate::Result;
use crate::error::{listed, quoted, refuse};

/// The note that tells the user which files were read starts with these words. `Vectors::warnings` recognises the note
/// by them.
pub(super) const FILES_READ: &str = "read the files in";
/// Partition folders may nest at most this deep.
const MAX_DEPTH: usize = 16;
/// Spark and Hadoop write into a folder of this name until their job has finished.
const UNFINISHED: &str = "_temporary";
/// A file with one of these extensions is taken to be a copy of a shard, or a shard that is still being written.
const LEFTOVERS: [&str; 10] =
    ["bak", "backup", "old", "orig", "tmp", "temp", "part", "partial", "inprogress", "_copying_"];
/// Hugging Face tells a file's split from these words in its name. Each word is paired with the split's usual name.
const SPLIT_WORDS: [(&str, &str); 10] = [
    ("train", "train"),
    ("training", "train"),
    ("test", "test"),
    ("testing", "test"),
    ("eval", "test"),
    ("evaluation", "test"),
    ("validation", "validation"),
    ("valid", "validation"),
    ("val", "validation"),
    ("dev", "validation"),
];

fn file_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().into_owned()
}

/// Returns whether a file whose extension names no format is nevertheless Parquet, as Hive's `000000_0` is. Backups and
/// unfinished files, such as `a.parquet.bak`, do not count.
fn is_parquet_by_content(path: &Path) -> bool {
    let extension = path.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let is_leftover = LEFTOVERS.contains(&&*extension)
        || file_name(path).ends_with('~')
        || Format::of_extension(&path.with_extension("")).is_some();
    let mut magic = [0; 4];
    !is_leftover
        && path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut magic)).is_ok()
        && &magic == b"PAR1"
}

/// Returns the split that a file's name gives by the rules of Hugging Face, or `None` if it gives none. The split is
/// everything before a suffix such as `-00000-of-00004`, or else is told by one of `SPLIT_WORDS`.
fn split_of(path: &Path) -> Option<String> {
    let name = file_name(path).to_lowercase();
    let is_count = |digits: &str| digits.len() == 5 && digits.bytes().all(|digit| digit.is_ascii_digit());
    let numbered =
        name.split_once("-of-").and_then(|(start, _)| start.rsplit_once('-')).filter(|(_, number)| is_count(number));
    let by_word = |word: &str| SPLIT_WORDS.iter().find(|(known, _)| *known == word).map(|&(_, split)| split);
    numbered
        .map(|(split, _)| split)
        .or_else(|| name.split(|c: char| !c.is_alphabetic()).find_map(by_word))
        .map(String::from)
}

/// Returns the top folder of the data set: the nearest folder, from `folder` upwards, that is not a partition.
fn top_of_partitions(folder: &Path) -> Result<PathBuf> {
    let folder = folder.canonicalize()?;
    Ok(folder.ancestors().find(|folder| !file_name(folder).contains('=')).unwrap_or(&folder).into())
}

/// The shards found in a folder and its partitions, and the other entries, which a note tells the user about.
#[derive(Default)]
struct Contents {
    files: Vec<(Format, PathBuf)>,
    left_out: Vec<PathBuf>,
}

impl Contents {
    /// Adds the entries of `folder`, which lies `depth` levels below the folder being read, and those of its partitions
    /// and of any subfolder that is named like a binary shard, such as `a.parquet`.
    fn add(&mut self, folder: &Path, depth: usize) -> Result<()> {
        if depth > MAX_DEPTH {
            refuse!("its partition folders nest deeper than the limit of {MAX_DEPTH}");
        }
        if let Some(warning) = table_logs::stale_rows_warning(folder) {
            refuse!("{warning}; write the table out as plain Parquet, or name the files to read");
        }
        let commits = manifests::DatabricksCommits::of(folder)?;
        for entry in folder.read_dir()? {
            let entry = entry?;
            let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
            let is_partition = name.contains('=') && path.is_dir();
            // Spark and Hadoop give some shards no extension, so the format of those is told from their content.
            let format = Format::of_extension(&path)
                .or_else(|| name.starts_with("part-").then(|| Format::of_file(&path))?)
                .or_else(|| is_parquet_by_content(&path).then_some(Format::Parquet));
            match format {
                _ if name == UNFINISHED => refuse!("it holds {UNFINISHED}, so a job that writes it has not finished"),
                _ if name.starts_with('.') || name.starts_with('_') && !is_partition => {}
                _ if is_partition => self.add(&path, depth + 1)?,
                _ if !commits.counts(&name) => self.left_out.push(path),
                Some(format) if path.is_dir() && !format.is_text() => self.add(&path, depth + 1)?,
                Some(format) if !path.is_dir() => self.files.push((format, path)),
                None if name.starts_with("part-") && path.metadata()?.len() > 0 => {
                    refuse!("its shard {name} is in no format that rnnd knows")
                }
                _ => self.left_out.push(path),
            }
        }
        Ok(())
    }

    /// If the folder has a manifest, leaves out the files that it does not list. Returns a phrase for the user's note
    /// that says how the files were chosen and ordered.
    fn follow_manifest(&mut self, folder: &Path) -> Result<&'static str> {
        let (name, top) = (file_name, top_of_partitions(folder)?);
        if top.join(UNFINISHED).exists() {
            refuse!("{} holds {UNFINISHED}, so a job that writes it has not finished", top.display());
        }
        if let Some(listed) = manifests::dataset_files(folder)? {
            self.keep(|path| listed.iter().any(|file| file == path));
            self.left_out.retain(|path| !listed.contains(path) && !DATASET_METADATA.contains(&&*name(path)));
            self.files = listed.into_iter().map(|path| (Format::Arrow, path)).collect();
            return Ok("that state.json lists");
        }
        if let Some(mut committed) = manifests::committed_names(&top)? {
            self.keep(|path| committed.contains(&name(path)));
            self.files.iter().for_each(|(_, path)| _ = committed.remove(&name(path)));
            if let Some(missing) = committed.first().filter(|_| folder.canonicalize().is_ok_and(|folder| folder == top))
            {
                refuse!("_spark_metadata lists {}, which is missing", quoted(missing));
            }
            return Ok("that _spark_metadata lists, in order of name");
        }
        // In Hugging Face's cache folder, the `cache-` files hold the same rows again.
        if folder.join(DATASET_METADATA[1]).exists() {
            self.keep(|path| !name(path).starts_with("cache-"));
        }
        Ok("in order of name")
    }

    /// Moves the files for which `counts` returns false to `left_out`.
    fn keep(&mut self, counts: impl Fn(&Path) -> bool) {
        self.left_out.extend(self.files.extract_if(.., |(_, path)| !counts(path)).map(|(_, path)| path));
    }
}

/// Lists the files of vectors in `folder` and its partitions, in the order of a Hugging Face manifest or else in order
/// of name, with `2` before `10`. It adds to `notes` messages for the user on which files were taken and left out.
pub(super) fn shards(folder: &Path, notes: &mut Vec<String>) -> Result<Vec<PathBuf>> {
    let split = manifests::only_split(folder)?;
    let (folder, mut contents) = (split.as_deref().unwrap_or(folder), Contents::default());
    contents.add(folder, 0)?;
    contents.files.sort_by_cached_key(|(_, path)| natural_order(path));
    let order = contents.follow_manifest(folder)?;
    let Contents { mut files, mut left_out } = contents;
    // A text file beside binary shards is taken to be a readme or metadata.
    if files.iter().any(|(format, _)| !format.is_text()) {
        left_out.extend(files.extract_if(.., |(format, _)| format.is_text()).map(|(_, path)| path));
    }
    left_out.sort_unstable();
    let left_out =
        Vec::from_iter(left_out.iter().map(|path| path.strip_prefix(folder).unwrap_or(path).display().to_string()));
    let Some((format, first)) = files.first() else {
        refuse!("the folder has no file of vectors; name the files or folders to read (it has {})", listed(&left_out));
    };
    if let Some((_, other)) = files.iter().find(|(other, _)| other != format) {
        refuse!("the folder mixes formats, as in {} and {}; name the files to read", first.display(), other.display());
    }
    let splits = Vec::from_iter(BTreeSet::from_iter(files.iter().filter_map(|(_, path)| split_of(path))));
    if splits.len() > 1 {
        refuse!("it has the splits {}; name the files to read, in their order", listed(&splits));
    }
    notes.push(format!("{FILES_READ} {} {order}: {} in all", folder.display(), files.len()));
    if !left_out.is_empty() {
        notes.push(format!("left out of {}: {}", folder.display(), listed(&left_out)));
    }
    Ok(files.into_iter().map(|(_, path)| path).collect())
}

/// Returns a sort key under which the numbers in paths compare by value, so that `part-2` comes before `part-10`.
fn natural_order(path: &Path) -> Vec<(usize, Vec<u8>)> {
    let runs = path.as_os_str().as_encoded_bytes().chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
    runs.map(|run| (run.iter().skip_while(|&&byte| byte == b'0').count(), run.to_vec())).collect()
}
