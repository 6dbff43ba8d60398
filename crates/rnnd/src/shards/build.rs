//! Building a sharded index in a folder. The build trains a `Partition`, which divides space among the shards by
//! k-means on a sample. It then assigns each row to a shard, and builds and saves each shard. It writes the *manifest*,
//! the file that lists the shards, last, so readers see the old index until the new one is complete.
//!
//! A shard's file name holds its *source* hash, a hash of everything that decides its bytes. A later build that arrives
//! at the same name can reuse the file. The *template* holds a codec, or trained quantiser, with which each shard
//! compresses its rows if it suits them.

use std::fs::{self, File, TryLockError};
use std::io::{Read, Write};
use std::path::Path;
use std::time::Duration;

use rnnd_graph::RowSource;
use rnnd_support::container::parallel_checksum;
use rnnd_support::{Buffer, Spill, collect, random};

use super::{Manifest, Partition, ShardFile, ShardTemplate, is_shard_name};
use crate::control::{Control, Monitor, provider};
use crate::error::invalid;
use crate::file::replace::replace_file;
use crate::file::turn::Turn;
use crate::store::{Segment, Table, hash};
use crate::{Builder, Error, Index, Key, KeyKind, Result, Rows};

const LOCK_NAME: &str = ".lock";

/// Waits for the lock that lets one writer at a time change a sharded index's folder. Returns `None` if the file system
/// has no locks.
pub(super) fn lock_folder(folder: &Path, control: &Control<'_>) -> Result<Option<Turn>> {
    /// The pause between tries. Polling can be cancelled, whereas a blocking wait for the lock cannot.
    const PAUSE: Duration = Duration::from_millis(20);
    loop {
        let file = File::options().append(true).read(true).create(true).open(folder.join(LOCK_NAME))?;
        match Turn::take(file, false) {
            Err(TryLockError::WouldBlock) if control.is_cancelled() => return Err(Error::Cancelled),
            Err(TryLockError::WouldBlock) => std::thread::sleep(PAUSE),
            outcome => return Ok(outcome.map_err(std::io::Error::from)?),
        }
    }
}

/// Returns whether the file system of the sharded index in `folder` has locks, so that its writers can take turns.
pub fn has_locks(folder: &Path) -> bool {
    let file = File::options().append(true).read(true).open(folder.join(LOCK_NAME));
    !file.is_ok_and(|file| matches!(Turn::take(file, false), Ok(None)))
}

pub(super) fn save_manifest(manifest: &Manifest, folder: &Path) -> Result<()> {
    Ok(replace_file(&folder.join(Manifest::NAME), |file| file.write_all(&manifest.to_bytes()))?)
}

impl Builder<'_> {
    /// Builds a [`ShardedIndex`](crate::ShardedIndex) of `rows` with this many `shards`, and writes it to `folder`,
    /// which is created if need be. Only one shard is in memory at a time. Give the rows as [owned](Rows::owned) ones,
    /// which may lie in a mapped file; borrowed rows are copied to a temporary file.
    ///
    /// A build that fails or is killed leaves any old index in the folder complete, and the next build with the same
    /// rows and settings reuses the shards that were finished. Returns how many shards were reused.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Invalid`] if `shards` is 0 or above [`MAX_SHARDS`](crate::limits::MAX_SHARDS), or if
    /// `folder` is a file or holds other files and no sharded index. Fails with [`Error::Io`] if the folder cannot be
    /// written, and otherwise as [`build`](Self::build) does.
    pub fn build_shards(&self, rows: Rows<'_>, shards: usize, folder: impl AsRef<Path>) -> Result<usize> {
        let (folder, rows) = (folder.as_ref(), rows.for_metric(self.metric)?);
        let has_number_labels = rows.has_number_labels;
        rows.check_one_key()?;
        rnnd_distance::internal::in_range("the number of shards", shards, crate::limits::MAX_SHARDS)?;
        self.recipe()?;
        let _lock = prepare(folder).and_then(|()| lock_folder(folder, &self.control))?;
        let allocate_spill = |bytes| crate::file::disk::spill(folder, bytes);
        let (all, mut manifest, assigned, template) = self.for_shard(0..0, shards).run(|monitor| {
            let all =
                Segment::unindexed(Table::new(rows, 0, Spill(Some(&provider(&allocate_spill))))?, self.metric.core())?;
            let (manifest, assigned) = self.divide(&all.table, shards, monitor)?;
            let template = self.template(&all, shards, monitor)?;
            Ok((all, manifest, assigned, template))
        })?;
        let mut reused = 0;
        for shard in 0..shards {
            let control = self.for_shard(shard..shard + 1, shards);
            let origins =
                collect((0..).zip(&assigned).filter(|&(_, &of)| of as usize == shard).map(|(row, _)| [0, row]))?;
            let pick = |monitor: &Monitor<'_>| {
                let (all, kind) = (std::slice::from_ref(&all), all.table.values.kind());
                let mut rows = Table::pick(all, &origins, kind, None, monitor.spill)?.into_rows(monitor.spill)?;
                rows.has_number_labels = has_number_labels;
                self.source_hash(&rows, &template).map(|source| (rows, source))
            };
            let (rows, source) = self.for_shard(shard..shard, shards).run(pick)?;
            let path = folder.join(ShardFile { source, ..ShardFile::default() }.name(shard));
            if self.control.with_spill(|spill| rows_of_sound_index(&path, spill)).is_ok_and(|len| len == origins.len())
            {
                reused += 1;
            } else {
                self.build_with(&control, template.shared_codec().as_ref(), rows)?.save(&path)?;
            }
            manifest.files[shard] = ShardFile::new(source, origins.len(), File::open(path)?)?;
        }
        save_manifest(&manifest, folder)?;
        // The shards of earlier builds, and the temporary files of killed saves, are no longer needed.
        for entry in folder.read_dir()? {
            let name = entry?.file_name().to_string_lossy().into_owned();
            let is_current = (0..).zip(&manifest.files).any(|(shard, file)| file.name(shard) == name);
            if is_shard_name(&name) && !is_current || name.starts_with(".rnnd-") {
                fs::remove_file(folder.join(name))?;
            }
        }
        Ok(reused)
    }

    /// Builds shard number `shard` of `shards` in a distributed build, where other workers build the rest. Returns the
    /// index and its source hash. Rows with text keys get the ids `row × shards + shard`, where `row` is the position
    /// in `rows`, so that no other shard has them.
    #[doc(hidden)]
    pub fn build_shard(
        &self,
        mut rows: Rows<'_>,
        shard: usize,
        shards: usize,
        template: &ShardTemplate,
    ) -> Result<(Index, u64)> {
        let source = self
            .control
            .threads
            .run(|| {
                if rows.keys.is_some() {
                    rows.ids = Some(Buffer::from_fn(rows.len(), |row| row as u64 * shards as u64 + shard as u64)?);
                }
                self.source_hash(&rows, template)
            })?
            .0?;
        Ok((self.build_with(&self.control, template.shared_codec().as_ref(), rows)?, source))
    }

    /// Returns a copy of the builder's `Control` (its threads, callbacks and memory limit) for the work on the shards
    /// in `these`. Its progress is scaled to that range's part of all the `shards`, and stands still if the range is
    /// empty.
    fn for_shard(&self, these: std::ops::Range<usize>, shards: usize) -> Control<'_> {
        let Control { threads, progress, memory, .. } = &self.control;
        let report = move |mut now: crate::Progress| {
            now.fraction = (these.start as f64 + now.fraction * these.len() as f64) / shards as f64;
            progress.iter().for_each(|progress| progress(now));
        };
        Control {
            threads: *threads,
            progress: Some(Box::new(report)),
            cancel: Some(Box::new(|| self.control.is_cancelled())),
            memory: memory.clone(),
        }
    }

    /// Trains a partition on a sample of `table`. Returns a manifest that lists no files yet, and the shard of each
    /// row.
    fn divide(&self, table: &Table, shards: usize, monitor: &Monitor<'_>) -> Result<(Manifest, Vec<u32>)> {
        let matrix = table.values.as_matrix().expect("rows are rounded only in their shard");
        let kind = if table.keys.len() > 0 { KeyKind::Text } else { KeyKind::Number };
        let sampled = random::sample(self.seed, table.len(), Partition::sample_size(shards, matrix.dim()));
        let sample = collect(sampled.flat_map(|row| table.get(row as u32)))?;
        let partition =
            Partition::train(&Rows::new(&sample, matrix.dim())?, self.metric, shards, self.seed, || monitor.check())?;
        let assigned = partition.assign(&Rows::of(matrix), |row| table.key(kind, row as u32), || monitor.check())?;
        Ok((Manifest::new(partition, kind), assigned))
    }

    /// Returns a shard's source hash, which covers rnnd's version, the settings, the rows with their keys and labels,
    /// the sample queries and the template.
    fn source_hash(&self, rows: &Rows<'_>, template: &ShardTemplate) -> Result<u64> {
        let (matrix, queries) = (rows.matrix(), self.checked_sample_queries(rows.dim())?);
        let settings = format!("{} {:?} {} {matrix:?}", env!("CARGO_PKG_VERSION"), self.recipe()?, self.metric);
        let settings = if rows.has_number_labels { settings + " number labels" } else { settings };
        let texts = rows.keys.iter().chain([&rows.labels]).flat_map(|texts| [texts.ends.bytes(), texts.text.bytes()]);
        let halves = <[_; 2]>::from(matrix.bytes().split_at(matrix.bytes().len() / 2));
        let parts = halves
            .into_iter()
            .chain([rows.ids.as_ref().map_or(&[][..], Buffer::bytes), queries.0.bytes(), template.bytes()])
            .chain(texts);
        Ok(parts
            .fold(hash(0, Key::Text(&settings)), |source, bytes| random::mix(source, parallel_checksum(bytes).into())))
    }
}

/// Verifies the index file at `path`, and returns its number of rows. It reads the file instead of mapping it, since
/// another process could cut a mapped file short. Under a memory limit, `spill` puts the copy in a temporary file.
fn rows_of_sound_index(path: &Path, spill: Spill<'_>) -> Result<usize> {
    let mut file = File::open(path)?;
    let mut bytes = spill.zeroed::<u8>(file.metadata()?.len().try_into().unwrap_or(usize::MAX))?;
    file.read_exact(bytes.as_mut()?)?;
    let index = Index::from_shared(bytes)?;
    index.verify().map(|()| index.len())
}

/// Creates `folder` if need be. Fails if it is a file, or if it has no manifest and holds files that no build of shards
/// would have left.
fn prepare(folder: &Path) -> Result<()> {
    if folder.is_file() {
        return Err(invalid("it is a file, and a sharded index is a folder"));
    }
    fs::create_dir_all(folder)?;
    for entry in folder.read_dir()?.filter(|_| !super::is_sharded(folder)) {
        let name = entry?.file_name().to_string_lossy().into_owned();
        if !name.starts_with('.') && !is_shard_name(&name) && name != Manifest::NAME {
            return Err(invalid(format!(
                "the folder holds {name}, and is no sharded index; choose an empty or new one"
            )));
        }
    }
    Ok(())
}
