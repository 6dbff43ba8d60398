//! `ShardedIndex`, an index in several files. Its folder holds an ordinary index file for each *shard*, and a
//! *manifest* that lists those files and says which shards a query should visit.
//!
//! This file opens such a folder and looks rows up; the submodules build, search and tune it. Space is cut into
//! *cells*, each the region nearest to one centroid, and a shard holds the rows of several nearby cells. A *codec*
//! compresses rows and queries, and shards share one where they can.

mod build;
mod manifest;
mod partition;
mod search;
mod template;
mod tune;

use std::fmt;
use std::fs::{self, File};
use std::io::Seek;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rnnd_distance::Matrix;
use rnnd_graph::CodedPoints;
use rnnd_support::Threads;

pub use self::build::has_locks;
pub use self::manifest::{Manifest, ShardFile, is_shard_name};
pub use self::partition::Partition;
pub use self::template::ShardTemplate;
use crate::error::{damaged, sound};
use crate::{Error, Hit, Index, Key, KeyKind, Metric, Result, Rounding};

/// Returns whether `path` is a folder with a manifest, and so holds a sharded index.
pub fn is_sharded(path: &Path) -> bool {
    path.join(Manifest::NAME).is_file()
}

/// A read-only index that is split into several files, called shards, for more rows than one build could hold in
/// memory. [`Builder::build_shards`](crate::Builder::build_shards) writes it to a folder.
///
/// A search visits the shards nearest to the query, and visits more of them the wider its beam (the number of
/// candidates that it keeps) is. A search that is filtered, exact or within a radius visits them all. The methods
/// behave like those of the same names on [`Index`].
///
/// ```
/// use rnnd::{Index, Rows, ShardedIndex};
///
/// # let parent = tempfile::tempdir()?;
/// # let folder = parent.path().join("notes");
/// let values: Vec<f32> = (0..16_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
/// Index::builder().build_shards(Rows::new(&values, 16)?, 4, &folder)?;
/// let index = ShardedIndex::load(&folder)?;
/// assert_eq!(index.search(&values[7 * 16..8 * 16], 1)?[0].id, 7);
/// # Ok::<(), rnnd::Error>(())
/// ```
#[derive(Clone)]
pub struct ShardedIndex {
    folder: PathBuf,
    manifest: Manifest,
    shards: Vec<Index>,
    /// The cells' centroids, compressed with the codec that the shards share, for ranking the shards cheaply. It is
    /// `None` if they share none, or if that codec serves inner product on rows of many different norms.
    coded_cells: Option<Arc<CodedPoints>>,
}

/// Adds `name`, that of a shard's file, to the message of an error about damage or I/O.
fn in_shard(name: &str, error: Error) -> Error {
    match error {
        Error::Damaged(cause) => damaged(format!("{name}: {cause}")),
        Error::Io(error) => std::io::Error::new(error.kind(), format!("{name}: {error}")).into(),
        other => other,
    }
}

fn read_manifest(folder: &Path) -> Result<Manifest> {
    sound(!folder.is_dir() || is_sharded(folder), "the folder has no manifest, as when its build has not finished")?;
    Manifest::from_bytes(&fs::read(folder.join(Manifest::NAME))?)
}

impl ShardedIndex {
    /// Reads every shard in `folder` into memory, and verifies it.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Io`] if the folder or a shard cannot be read. Fails with [`Error::Damaged`] if the manifest
    /// is missing or damaged, or if a shard is damaged or belongs to another index. An error about a shard names its
    /// file. Otherwise it fails as [`Index::load`] does.
    pub fn load(folder: impl AsRef<Path>) -> Result<Self> {
        Self::open(folder.as_ref(), |file| Index::load_file(file.try_clone()?))
    }

    /// Maps every shard in `folder` into memory, as [`Index::map`] does.
    ///
    /// # Safety
    ///
    /// Nothing may change or shorten a shard's file while the index or any clone of it lives. Building another sharded
    /// index in the same folder is fine.
    ///
    /// # Errors
    ///
    /// Fails as [`load`](Self::load) does, except that damage in the large parts of a shard, such as its rows and
    /// edges, is found only by [`verify`](Self::verify).
    pub unsafe fn map(folder: impl AsRef<Path>) -> Result<Self> {
        // SAFETY: `map_file` needs each shard's file to stay unchanged while the index lives, which the caller
        // promises.
        Self::open(folder.as_ref(), |file| unsafe { Index::map_file(file) })
    }

    fn open(folder: &Path, open: impl Fn(&File) -> Result<Index>) -> Result<Self> {
        loop {
            let manifest = read_manifest(folder)?;
            let shard = |(shard, name): (usize, String)| {
                let opened = || {
                    let mut file = File::open(folder.join(&name))?;
                    let index = open(&file)?;
                    file.rewind()?;
                    manifest.check(shard, &index, file).map(|()| index)
                };
                opened().map_err(|error| in_shard(&name, error))
            };
            match (0..).zip(&manifest.files).map(|(at, file)| (at, file.name(at))).map(shard).collect() {
                Ok(shards) => return Self::assemble(std::path::absolute(folder)?, manifest, shards),
                // A build finished meanwhile and removed the old shards, so the loop starts again with its manifest.
                Err(_) if read_manifest(folder)?.files != manifest.files => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Makes one index of opened shards. They all get the same `lineage`, the number by which a `Filter` recognises its
    /// index, so that one filter serves them all. If two consecutive shards have the same codec, the shards that have
    /// it share one copy where they can, and the cells' centroids are compressed with it.
    fn assemble(folder: PathBuf, manifest: Manifest, mut shards: Vec<Index>) -> Result<Self> {
        let (mut coded_cells, lineage) = (None, shards[0].lineage);
        shards.iter_mut().for_each(|shard| shard.lineage = lineage);
        let shared =
            |[a, b]: &[Index; 2]| a.main_graph().codec().filter(|ours| Some(ours) == b.main_graph().codec().as_ref());
        if let Some(codec) = shards.array_windows().find_map(shared) {
            let graphs = shards.iter_mut().filter_map(|shard| Arc::get_mut(&mut shard.segments[0].graph));
            graphs.for_each(|graph| _ = graph.share_codec(&codec));
            let centroids = Matrix::new(&manifest.partition.centroids, manifest.dim())?;
            coded_cells = Threads::default().run(|| codec.code_points(centroids))?.0?.map(Arc::new);
        }
        Ok(Self { folder, manifest, shards, coded_cells })
    }

    /// Returns the shards, each of which is an ordinary index. No two have a key or an id in common.
    pub fn shards(&self) -> &[Index] {
        &self.shards
    }

    /// Returns the number of rows in all the shards together.
    pub fn len(&self) -> usize {
        self.shards.iter().map(Index::len).sum()
    }

    /// Returns whether the index has no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns the dimension: the number of values in each row.
    pub fn dim(&self) -> usize {
        self.manifest.dim()
    }

    /// Returns the metric by which the index measures distance.
    pub fn metric(&self) -> Metric {
        self.manifest.metric()
    }

    fn non_empty_shards(&self) -> impl Iterator<Item = &Index> {
        self.shards.iter().filter(|shard| !shard.is_empty())
    }

    /// Returns whether the rows' keys are numbers or texts.
    pub fn key_kind(&self) -> KeyKind {
        self.manifest.key_kind
    }

    /// Returns the beam that a search for `k` neighbours uses unless it sets its own.
    pub fn default_beam(&self, k: usize) -> usize {
        self.manifest.default_beam(k)
    }

    /// Verifies every shard, as [`Index::verify`] does.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::verify`] does. An error about damage names the shard's file.
    pub fn verify(&self) -> Result<()> {
        let mut shards = self.shards.iter().zip(&self.manifest.files).enumerate();
        shards.try_for_each(|(at, (shard, file))| shard.verify().map_err(|error| in_shard(&file.name(at), error)))
    }

    /// Returns whether any shard has a row with this id.
    pub fn contains(&self, id: u64) -> bool {
        self.non_empty_shards().any(|shard| shard.contains(id))
    }

    /// Returns the stored values of the row with this id as `f32`, or `None` if there is no such row.
    pub fn get(&self, id: u64) -> Option<Vec<f32>> {
        self.non_empty_shards().find_map(|shard| shard.get(id))
    }

    /// Returns how much accuracy the [store's](crate::Store) rounding has cost, or `None` if the rows are kept as they
    /// were given.
    pub fn rounding(&self) -> Option<Rounding> {
        crate::rounding::rounding(self)
    }

    /// Returns messages for the user about rows that any shard serves badly, as [`Index::warnings`] does.
    pub fn warnings(&self) -> Vec<String> {
        crate::groups::warnings(self)
    }

    /// Replaces the distance of each of the `hits` with the distance from `query` to the hit's unrounded row, which
    /// `original` returns by id, and sorts the hits again. See [`Index::remeasure`].
    ///
    /// # Errors
    ///
    /// Fails as [`Index::remeasure`] does.
    pub fn remeasure<T: AsRef<[f32]>, E: From<Error>>(
        &self,
        query: &[f32],
        hits: &mut [Hit],
        original: impl FnMut(u64) -> Result<T, E>,
    ) -> Result<(), E> {
        crate::rounding::remeasure(self, query, hits, original)
    }

    /// Returns the label of the row with this id, or its text key if it has no label. Returns `None` if the row has
    /// neither, or if there is no such row.
    pub fn label(&self, id: u64) -> Option<&str> {
        self.non_empty_shards().find_map(|shard| shard.label(id))
    }

    /// Returns the key of the row with this id, or `None` if there is no such row.
    pub fn key(&self, id: u64) -> Option<Key<'_>> {
        self.non_empty_shards().find_map(|shard| shard.key(id))
    }

    /// Returns the id of the row with this key, or `None` if there is no such row.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::KeyKind`] if `key` is a number and the index has text keys, or the reverse.
    pub fn id_of<'k>(&self, key: impl Into<Key<'k>>) -> Result<Option<u64>> {
        let key = key.into();
        self.non_empty_shards().find_map(|shard| shard.id_of(key).transpose()).transpose()
    }
}

impl fmt::Debug for ShardedIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ShardedIndex({} x {}, {}, {} shards)", self.len(), self.dim(), self.metric(), self.shards.len())
    }
}
