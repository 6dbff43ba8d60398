//! An index in several files: a folder with a manifest, and an ordinary index for each shard.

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

/// Whether `path` is a folder with a manifest.
pub fn is_sharded(path: &Path) -> bool {
    path.join(Manifest::NAME).is_file()
}

/// A read-only index of more rows than one build could hold. A search visits the nearest shards, and more of them
/// the wider its beam is. Its methods mean what those of [`Index`] do.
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
    /// The cells' centroids, in the codec that shards share.
    coded_cells: Option<Arc<CodedPoints>>,
}

/// Says which shard's file an error is about.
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
    /// Reads every shard into memory, and verifies it. One that is missing, damaged or foreign is named in the error.
    pub fn load(folder: impl AsRef<Path>) -> Result<Self> {
        Self::open(folder.as_ref(), |file| Index::load_file(file.try_clone()?))
    }

    /// Opens every shard in place, as [`Index::map`] does.
    ///
    /// # Safety
    ///
    /// Nothing may change or shorten a shard's file while the index lives. Building anew in the folder is fine.
    pub unsafe fn map(folder: impl AsRef<Path>) -> Result<Self> {
        // SAFETY: the caller's promise is passed on.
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
                // A build may have ended meanwhile, and removed the old shards.
                Err(_) if read_manifest(folder)?.files != manifest.files => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Lets the shards that were built with one codec hold it once, and codes the cells with it.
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

    /// The shards, each an ordinary index. No two have a key or an id in common.
    pub fn shards(&self) -> &[Index] {
        &self.shards
    }

    /// The number of rows.
    pub fn len(&self) -> usize {
        self.shards.iter().map(Index::len).sum()
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Values in a row.
    pub fn dim(&self) -> usize {
        self.manifest.dim()
    }

    /// How distance is measured.
    pub fn metric(&self) -> Metric {
        self.manifest.metric()
    }

    fn filled(&self) -> impl Iterator<Item = &Index> {
        self.shards.iter().filter(|shard| !shard.is_empty())
    }

    /// Whether rows are named by numbers or by text.
    pub fn key_kind(&self) -> KeyKind {
        self.manifest.key_kind
    }

    /// The beam that a search for `k` neighbours uses unless told otherwise.
    pub fn default_beam(&self, k: usize) -> usize {
        self.manifest.default_beam(k)
    }

    /// Verifies every shard.
    pub fn verify(&self) -> Result<()> {
        let mut shards = self.shards.iter().zip(&self.manifest.files).enumerate();
        shards.try_for_each(|(at, (shard, file))| shard.verify().map_err(|error| in_shard(&file.name(at), error)))
    }

    /// Whether a row has this id.
    pub fn contains(&self, id: u64) -> bool {
        self.filled().any(|shard| shard.contains(id))
    }

    /// The values of the row with this id.
    pub fn get(&self, id: u64) -> Option<Vec<f32>> {
        self.filled().find_map(|shard| shard.get(id))
    }

    /// What the [store](crate::Store) has cost; `None` if rows are kept as they were given.
    pub fn rounding(&self) -> Option<Rounding> {
        crate::rounding::rounding(self)
    }

    /// Warnings of the rows that any of the shards serves badly; see [`Index::warnings`].
    pub fn warnings(&self) -> Vec<String> {
        crate::groups::warnings(self)
    }

    /// Gives each of the `hits` of a `query` its distance from its row's original, and sorts them again.
    pub fn remeasure<T: AsRef<[f32]>, E: From<Error>>(
        &self,
        query: &[f32],
        hits: &mut [Hit],
        original: impl FnMut(u64) -> Result<T, E>,
    ) -> Result<(), E> {
        crate::rounding::remeasure(self, query, hits, original)
    }

    /// The label of the row with this id, or else its text key, if it has either.
    pub fn label(&self, id: u64) -> Option<&str> {
        self.filled().find_map(|shard| shard.label(id))
    }

    /// The key of the row with this id.
    pub fn key(&self, id: u64) -> Option<Key<'_>> {
        self.filled().find_map(|shard| shard.key(id))
    }

    /// The id of the row with this key, if there is one.
    pub fn id_of<'k>(&self, key: impl Into<Key<'k>>) -> Result<Option<u64>> {
        let key = key.into();
        self.filled().find_map(|shard| shard.id_of(key).transpose()).transpose()
    }
}

impl fmt::Debug for ShardedIndex {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "ShardedIndex({} x {}, {}, {} shards)", self.len(), self.dim(), self.metric(), self.shards.len())
    }
}
