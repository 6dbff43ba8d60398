//! The files of vectors in a folder.

use std::path::{Path, PathBuf};

use super::format::Format;
use super::manifests::{self, DATASET_METADATA};
use crate::Result;
use crate::error::{listed, quoted, refuse};

/// Starts the note that says which files were read.
pub(super) const FILES_READ: &str = "read the files in";
/// Partition folders may nest this deep.
const DEEPEST: usize = 16;
/// Folders that show that the files beside them are not simply the table.
const WARNING_SIGNS: [(&str, &str); 3] = [
    ("_temporary", "a job that writes it has not finished"),
    ("_delta_log", "it is a Delta table, whose files include deleted rows; write it out as plain Parquet"),
    (".hoodie", "it is a Hudi table, whose files include deleted rows; write it out as plain Parquet"),
];

#[derive(Default)]
struct Contents {
    files: Vec<(Format, PathBuf)>,
    left_out: Vec<PathBuf>,
}

impl Contents {
    fn add(&mut self, folder: &Path, depth: usize) -> Result<()> {
        if depth > DEEPEST {
            refuse!("its partition folders nest deeper than the limit of {DEEPEST}");
        }
        for entry in folder.read_dir()? {
            let entry = entry?;
            let (path, name) = (entry.path(), entry.file_name().to_string_lossy().into_owned());
            let is_partition = name.contains('=') && path.is_dir();
            if let Some((sign, cause)) = WARNING_SIGNS.iter().find(|(sign, _)| name == *sign) {
                refuse!("it holds {sign}, so {cause}");
            }
            // Spark and Hadoop give some shards no extension.
            let format =
                Format::of_extension(&path).or_else(|| name.starts_with("part-").then(|| Format::of_file(&path))?);
            match format {
                _ if name.starts_with('.') || name.starts_with('_') && !is_partition => {}
                _ if is_partition => self.add(&path, depth + 1)?,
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

    /// Leaves out the files that their writer does not count, and says what decides their order.
    fn follow_manifest(&mut self, folder: &Path) -> Result<&'static str> {
        let name = |path: &Path| path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        if let Some(listed) = manifests::dataset_files(folder)? {
            self.keep(|path| listed.iter().any(|file| file == path));
            self.left_out.retain(|path| !listed.contains(path) && !DATASET_METADATA.contains(&&*name(path)));
            self.files = listed.into_iter().map(|path| (Format::Arrow, path)).collect();
            return Ok("that state.json lists");
        }
        if let Some(mut committed) = manifests::committed_names(folder)? {
            self.keep(|path| committed.contains(&name(path)));
            self.files.iter().for_each(|(_, path)| _ = committed.remove(&name(path)));
            if let Some(missing) = committed.first() {
                refuse!("_spark_metadata lists {}, which is missing", quoted(missing));
            }
            return Ok("that _spark_metadata lists, in order of name");
        }
        // In Hugging Face's own cache, these repeat the rows.
        if folder.join(DATASET_METADATA[1]).exists() {
            self.keep(|path| !name(path).starts_with("cache-"));
        }
        Ok("in order of name")
    }

    fn keep(&mut self, counts: impl Fn(&Path) -> bool) {
        self.left_out.extend(self.files.extract_if(.., |(_, path)| !counts(path)).map(|(_, path)| path));
    }
}

/// The vector files in a folder and its partition folders, with numbers in their names in numerical order.
pub(super) fn shards(folder: &Path, notes: &mut Vec<String>) -> Result<Vec<PathBuf>> {
    let split = manifests::only_split(folder)?;
    let (folder, mut contents) = (split.as_deref().unwrap_or(folder), Contents::default());
    contents.add(folder, 0)?;
    contents.files.sort_by_cached_key(|(_, path)| natural_order(path));
    let order = contents.follow_manifest(folder)?;
    let Contents { mut files, mut left_out } = contents;
    // Beside binary shards, text is a readme or metadata.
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
    notes.push(format!("{FILES_READ} {} {order}: {} in all", folder.display(), files.len()));
    if !left_out.is_empty() {
        notes.push(format!("left out of {}: {}", folder.display(), listed(&left_out)));
    }
    Ok(files.into_iter().map(|(_, path)| path).collect())
}

fn natural_order(path: &Path) -> Vec<(usize, Vec<u8>)> {
    let runs = path.as_os_str().as_encoded_bytes().chunk_by(|a, b| a.is_ascii_digit() && b.is_ascii_digit());
    runs.map(|run| (run.iter().skip_while(|&&byte| byte == b'0').count(), run.to_vec())).collect()
}
