//! The steps of building and searching a sharded index, which `rnnd.spark` runs as tasks.

use std::fs::File;
use std::path::PathBuf;

use pyo3::prelude::*;
use pyo3::types::PyBytes;
use rnnd::__private::{self as steps, Partition, ShardFile, ShardTemplate};
use rnnd::{ElementType, KeyKind};
use rnnd_support::Threads;

use crate::arrays::{Array, shaped};
use crate::building::Settings;
use crate::error::{Result, about, invalid};
use crate::index::Index;
use crate::keys::Keys;
use crate::watching::watched;

type Object<'a, 'py> = &'a Bound<'py, PyAny>;
/// A [`ShardFile`], with its hash as the signed number that Spark can hold.
type Record = (i64, u32, u32);

fn shard_file((source, rows, identity): Record) -> ShardFile {
    ShardFile { source: source.cast_unsigned(), rows, identity }
}

/// A sharded index's centroids and list of files. It is no part of the package's interface.
#[pyclass(frozen, module = "rnnd._rnnd")]
pub struct Manifest(steps::Manifest);

#[pymethods]
impl Manifest {
    #[new]
    fn new(data: &[u8]) -> Result<Self> {
        Ok(Self(steps::Manifest::from_bytes(data)?))
    }

    /// The rows that `train` should get.
    #[staticmethod]
    fn sample_size(shards: usize, dim: usize) -> usize {
        Partition::sample_size(shards, dim)
    }

    /// Whether a folder of shards may hold a file of this name.
    #[staticmethod]
    fn is_own_name(name: &str) -> bool {
        name.starts_with('.') || name == steps::Manifest::NAME || steps::is_shard_name(name)
    }

    /// A manifest with no files yet.
    #[staticmethod]
    fn train(sample: Object<'_, '_>, metric: &str, shards: usize, text_keys: bool, seed: u64) -> Result<Self> {
        let (array, metric) = (Array::new(sample, None)?, metric.parse()?);
        let partition = watched(sample.py(), None, |watch| {
            let go_on = || if watch.is_cancelled() { Err(rnnd::Error::Cancelled) } else { Ok(()) };
            Ok(Partition::train(&array.rows()?, metric, shards, seed, go_on)?)
        })?;
        Ok(Self(steps::Manifest::new(partition, if text_keys { KeyKind::Text } else { KeyKind::Number })))
    }

    /// What lets the shards share their codes, for `build_shard`.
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

    /// Each shard's file.
    #[getter]
    fn names(&self) -> Vec<String> {
        self.0.files.iter().enumerate().map(|(shard, file)| file.name(shard)).collect()
    }

    fn default_beam(&self, k: usize) -> usize {
        self.0.default_beam(k)
    }

    /// Each row's shard.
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

    /// Saves a shard in `folder`, and returns its name, what `with_files` takes of it, and any warning.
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
            let (index, source) = array.give(|rows| {
                Ok(builder.build_shard(Keys::name(Some(&keys), rows)?, shard, self.0.files.len(), &template)?)
            })?;
            let name = ShardFile { source, ..ShardFile::default() }.name(shard);
            let path = folder.join(&name);
            let file = index.save(&path).and_then(|()| ShardFile::new(source, index.len(), File::open(&path)?));
            let file = file.map_err(|error| about(&path, error))?;
            Ok((
                name,
                (source.cast_signed(), file.rows, file.identity),
                Some(index.warnings().join(", and ")).filter(|warnings| !warnings.is_empty()),
            ))
        })
    }

    /// The same with each shard's file.
    fn with_files(&self, files: Vec<Record>) -> Result<Self> {
        let mut manifest = self.0.clone();
        manifest.files = files.into_iter().map(shard_file).collect();
        if manifest.files.len() == self.0.files.len() { Ok(Self(manifest)) } else { Err(invalid("a shard is missing")) }
    }

    /// The shards that `queries` visit, as pairs of a query's position and a shard.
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

    /// Loads and verifies the file at `path`, which must be this `shard`.
    fn open_shard(&self, py: Python<'_>, shard: usize, path: PathBuf) -> Result<Index> {
        let open = || {
            let index = rnnd::Index::load(&path)?;
            self.0.check(shard, &index, File::open(&path)?).map(|()| index.into())
        };
        py.detach(open).map_err(|error| about(&path, error))
    }

    fn to_bytes<'py>(&self, py: Python<'py>) -> Bound<'py, PyBytes> {
        PyBytes::new(py, &self.0.to_bytes())
    }

    fn __getnewargs__<'py>(&self, py: Python<'py>) -> (Bound<'py, PyBytes>,) {
        (self.to_bytes(py),)
    }
}
