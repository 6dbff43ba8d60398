//! The separate steps of building and searching a sharded index, as methods of the class `Manifest`. The Python package
//! `rnnd.spark` runs them on Spark's *driver*, the coordinating process, and in its *tasks*, which run on the workers.
//!
//! A sharded index is a folder with an ordinary index file for each shard, and a *manifest*. The manifest lists those
//! files, and holds the k-means centroids that decide which shard a row goes to and which shards a query visits.
//!
//! A build calls `train` and `template` on the driver, `assign` and `build_shard` in tasks, and then `with_files` on
//! the driver. A search calls `route` and `open_shard` in tasks.

use std::fs::File;
use std::path::PathBuf;

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use rnnd::__private::{self as steps, Partition, ShardFile, ShardTemplate};
use rnnd::{ElementType, KeyKind};
use rnnd_support::Threads;

use crate::arrays::{Array, shaped};
use crate::building::Settings;
use crate::error::{Result, file_error, invalid};
use crate::index::Index;
use crate::keys::Keys;
use crate::watching::watched;

type Object<'a, 'py> = &'a Bound<'py, PyAny>;
/// The fields of a [`ShardFile`] as a Python tuple: the hash of the shard's rows and build settings, its number of
/// rows, and its file's checksum. The hash is signed, because Spark has no unsigned 64-bit type.
type Record = (i64, u32, u32);

fn shard_file((source, rows, identity): Record) -> ShardFile {
    ShardFile { source: source.cast_unsigned(), rows, identity }
}

/// A sharded index's centroids and list of files. This class is internal to `rnnd.spark`, and is not public.
#[pyclass(frozen, module = "rnnd._rnnd")]
pub struct Manifest(steps::Manifest);

#[pymethods]
impl Manifest {
    /// Reads a manifest from the bytes of its file.
    #[new]
    fn new(data: &[u8]) -> Result<Self> {
        Ok(Self(steps::Manifest::from_bytes(data)?))
    }

    /// Returns how many rows the sample for `train` should have.
    #[staticmethod]
    fn sample_size(shards: usize, dim: usize) -> usize {
        Partition::sample_size(shards, dim)
    }

    /// Returns whether a file of this `name` belongs in a folder of shards: the manifest, a shard, or a hidden file.
    #[staticmethod]
    fn is_own_name(name: &str) -> bool {
        name.starts_with('.') || name == steps::Manifest::NAME || steps::is_shard_name(name)
    }

    /// Finds centroids for a `sample` of the rows, and returns a manifest that has them. Its list of files has a blank
    /// entry for each shard, which `with_files` fills in.
    #[staticmethod]
    fn train(sample: Object<'_, '_>, metric: &str, shards: usize, text_keys: bool, seed: u64) -> Result<Self> {
        let (array, metric) = (Array::new(sample, None)?, metric.parse()?);
        let partition = watched(sample.py(), None, |watch| {
            let go_on = || if watch.is_cancelled() { Err(rnnd::Error::Cancelled) } else { Ok(()) };
            Ok(Partition::train(&array.rows()?, metric, shards, seed, go_on)?)
        })?;
        Ok(Self(steps::Manifest::new(partition, if text_keys { KeyKind::Text } else { KeyKind::Number })))
    }

    /// Fits a codec to the `sample`, and returns it as bytes for `build_shard`.
    ///
    /// A codec compresses vectors, and a search estimates distances from the compressed forms. Each shard uses this
    /// codec if it suits that shard's rows, so that a search of several shards need compress its query only once.
    fn template<'py>(
        &self,
        sample: Object<'_, 'py>,
        layout: &str,
        store: &str,
        seed: u64,
    ) -> Result<Bound<'py, PyBytes>> {
        let (array, settings) = (Array::new(sample, None)?, Settings::new(layout, store, seed, None)?);
        let train = || {
            Result::Ok(settings.builder().metric(self.0.metric()).shard_template(array.rows()?, self.0.files.len())?)
        };
        Ok(PyBytes::new(sample.py(), sample.py().detach(train)?.bytes()))
    }

    #[getter]
    fn dim(&self) -> usize {
        self.0.dim()
    }

    #[getter]
    fn text_keys(&self) -> bool {
        self.0.key_kind == KeyKind::Text
    }

    /// The name of each shard's file, in the order of the shards.
    #[getter]
    fn names(&self) -> Vec<String> {
        self.0.files.iter().enumerate().map(|(shard, file)| file.name(shard)).collect()
    }

    fn default_beam(&self, k: usize) -> usize {
        self.0.default_beam(k)
    }

    /// Returns the number of the shard that each row goes to. A k-means cluster that is too large for one shard is
    /// spread over several by a hash of the `keys`, which are the rows' unique names.
    fn assign<'py>(
        &self,
        vectors: Object<'_, 'py>,
        keys: Object<'_, 'py>,
        threads: usize,
    ) -> Result<Bound<'py, PyAny>> {
        let (array, (keys, _)) = (Array::new(vectors, None)?, Keys::new(keys)?);
        let (rows, threads) = (array.rows()?, Threads { count: Some(threads), ..Threads::default() });
        if keys.len() != rows.len() {
            return Err(invalid("each row needs one key"));
        }
        let assign = || self.0.partition.assign(&rows, |row| keys.get(row), || Ok(()));
        shaped(vectors.py(), vectors.py().detach(|| threads.run(assign))?.0?, &[keys.len()])
    }

    /// Builds the index of one `shard`, and saves it in `folder`.
    ///
    /// Returns the file's name, the record of it that `with_files` takes, and the build's warnings as one string, or
    /// None if there are none.
    #[expect(clippy::too_many_arguments, reason = "they are a build's settings")]
    fn build_shard(
        &self,
        shard: usize,
        vectors: Object<'_, '_>,
        keys: Object<'_, '_>,
        folder: PathBuf,
        template: &[u8],
        layout: &str,
        store: &str,
        seed: u64,
        threads: i64,
    ) -> Result<(String, Record, Option<String>)> {
        let (array, (keys, _)) = (Array::new(vectors, None)?, Keys::new(keys)?);
        vectors.py().detach(|| {
            let builder = Settings::new(layout, store, seed, Some(threads))?.builder().metric(self.0.metric());
            let template = ShardTemplate::from_bytes(template)?;
            let (index, source) = array.with_rows_to_keep(|rows| {
                Ok(builder.build_shard(Keys::attach(Some(&keys), rows)?, shard, self.0.files.len(), &template)?)
            })?;
            let name = ShardFile { source, ..ShardFile::default() }.name(shard);
            let path = folder.join(&name);
            let file = index.save(&path).and_then(|()| ShardFile::new(source, index.len(), File::open(&path)?));
            let file = file.map_err(|error| file_error(&path, error))?;
            Ok((
                name,
                (source.cast_signed(), file.rows, file.identity),
                Some(index.warnings().join(", and ")).filter(|warnings| !warnings.is_empty()),
            ))
        })
    }

    /// Returns a copy of the manifest that lists these `files`, which are the records from `build_shard` for all
    /// shards, in order.
    fn with_files(&self, files: Vec<Record>) -> Result<Self> {
        let mut manifest = self.0.clone();
        manifest.files = files.into_iter().map(shard_file).collect();
        if manifest.files.len() == self.0.files.len() { Ok(Self(manifest)) } else { Err(invalid("a shard is missing")) }
    }

    /// Returns the shards that the `queries` should visit, as a matrix whose rows are `(position of a query, shard)`.
    /// `beam` is the number of candidates that a search keeps, and a wider beam also visits more shards.
    fn route<'py>(&self, queries: Object<'_, 'py>, k: usize, beam: usize) -> Result<Bound<'py, PyAny>> {
        let (array, mut pairs) = (Array::new(queries, Some(ElementType::F32))?, Vec::new());
        let rows = array.rows()?;
        for at in 0..rows.len() {
            let shards = self.0.route(&rows.get(at).unwrap_or_default(), k, Some(beam))?;
            pairs.extend(shards.into_iter().flat_map(|shard| [at as i64, shard as i64]));
        }
        let shape = [pairs.len() / 2, 2];
        shaped(queries.py(), pairs, &shape)
    }

    /// Loads and verifies the index at `path`, and checks that it is the file that the manifest lists for this `shard`.
    fn open_shard(&self, py: Python<'_>, shard: usize, path: PathBuf) -> Result<Index> {
        let open = || {
            let index = rnnd::Index::load(&path)?;
            self.0.check(shard, &index, File::open(&path)?).map(|()| index.into())
        };
        py.detach(open).map_err(|error| file_error(&path, error))
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> Bound<'py, PyBytes> {
        PyBytes::new(py, &self.0.to_bytes())
    }

    /// Lets pickle send the manifest to Spark's tasks, as its bytes.
    fn __getnewargs__<'py>(&self, py: Python<'py>) -> (Bound<'py, PyBytes>,) {
        (self.to_bytes(py),)
    }
}
