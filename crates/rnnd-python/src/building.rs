//! `rnnd.build` and `rnnd.build_shards`, which make an index from an array or a file.
//!
//! Both first convert their arguments to Rust values while they hold the GIL. They then read any file and run the
//! `rnnd` crate's builder on a worker thread, which Ctrl-C can cancel (see the `watching` module). A *row* is one
//! vector, its *key* is its unique name, and its *label* is a tag that other rows may share.

#![expect(clippy::too_many_arguments, reason = "they are Python's keyword arguments")]

use std::path::{Path, PathBuf};

use pyo3::prelude::*;
use pyo3::types::PyDict;
use rnnd::__private::{NO_LOCKS, has_locks};
use rnnd::{Builder, Layout, Metric, Rows, Store};
use rnnd_formats::Reader;
use rnnd_support::Threads;

use crate::arrays::Array;
use crate::counts::{count, optional_count, size};
use crate::error::{Result, file_error, invalid};
use crate::index::Index;
use crate::keys::Keys;
use crate::labels::Labels;
use crate::watching::{Watch, watched};

type Object<'a, 'py> = &'a Bound<'py, PyAny>;

/// Where the vectors of a build come from.
enum Source {
    Array(Array),
    File(PathBuf, Box<Reader>),
}

/// The data arguments of a build, converted so that the worker thread can use them without the GIL.
struct Arguments {
    source: Source,
    keys: Option<Keys>,
    labels: Option<Labels>,
    metric: Option<Metric>,
    /// The argument `sample_queries`.
    samples: Option<Array>,
    /// The folder for temporary files that hold the vectors. With `None`, the vectors stay in memory.
    spool: Option<PathBuf>,
    /// The memory limit in bytes.
    memory: Option<u64>,
}

impl Arguments {
    fn new(
        vectors: Object<'_, '_>,
        metric: Option<&str>,
        [keys, labels, samples, memory]: [Option<Object<'_, '_>>; 4],
        spool: Option<PathBuf>,
        reading: Option<&Bound<'_, PyDict>>,
    ) -> Result<Self> {
        let metric = metric.map(str::parse::<Metric>).transpose()?;
        let bit_metric = metric.filter(|metric| metric.is_for_bits());
        let reader = crate::reading::reader(reading)?.bits(bit_metric.is_some());
        let source = match vectors.extract::<PathBuf>() {
            Ok(path) => Source::File(path, Box::new(if keys.is_some() { reader.skip_ids() } else { reader })),
            Err(_) => match reading.into_iter().flatten().find(|(_, value)| !value.is_none()) {
                Some((name, _)) => {
                    return Err(invalid(format!("{name} says how to read a file, and these vectors are no path")));
                }
                None => Source::Array(match bit_metric {
                    Some(metric) => Array::for_metric(metric, vectors, None)?,
                    None => Array::converted(vectors, None, spool.as_deref(), None)?,
                }),
            },
        };
        if let Source::Array(array) = &source {
            array.warn_of_offset(vectors.py())?;
        }
        if matches!(&source, Source::Array(array) if array.is_single) {
            return Err(invalid("the vectors need two axes: a row for each, and a column for each value"));
        }
        Ok(Self {
            source,
            keys: Keys::optional(keys)?,
            labels: Labels::optional(labels)?,
            metric,
            samples: samples.map(|samples| Array::for_metric(metric.unwrap_or_default(), samples, None)).transpose()?,
            spool,
            memory: memory.map(size).transpose()?,
        })
    }

    /// Reads the file if there is one, and calls `job` with a configured builder and the rows, with their keys and
    /// labels.
    fn run<R>(
        self,
        settings: Settings,
        watch: &Watch,
        job: impl FnOnce(&Builder<'_>, Rows<'_>) -> Result<R>,
    ) -> Result<R> {
        let samples = self.samples.as_ref().map(Array::rows).transpose()?;
        // `named` is the metric that the file names, if any. The caller's metric takes precedence over it.
        let finish = |rows: Rows<'_>, named: Option<Metric>| {
            let builder = samples.iter().fold(
                watch.builder(settings.builder()).metric(self.metric.or(named).unwrap_or_default()),
                Builder::sample_queries,
            );
            let limit = self.memory.zip(self.spool.as_ref());
            let builder = limit.into_iter().fold(builder, |builder, (bytes, folder)| builder.memory(bytes, folder));
            job(&builder, Labels::attach(self.labels.as_ref(), Keys::attach(self.keys.as_ref(), rows)?)?)
        };
        match self.source {
            Source::Array(array) => array.with_rows_to_keep(|rows| finish(rows, None)),
            Source::File(path, reader) => {
                let reader = self.spool.iter().fold(*reader, Reader::spool).cancel(watch.cancelled.clone());
                let vectors =
                    Threads { count: settings.threads, ..Threads::default() }.run(|| reader.read([path]))?.0?;
                vectors.warnings().for_each(|warning| watch.warn(warning));
                let named = vectors.metric;
                finish(vectors.into_keyed_rows(), named)
            }
        }
    }
}

/// The settings that are common to `build`, `build_shards` and the build of one shard in a Spark task.
#[derive(Clone, Copy, Default)]
pub struct Settings {
    layout: Layout,
    store: Store,
    seed: u64,
    threads: Option<usize>,
}

impl Settings {
    pub fn new(layout: &str, store: &str, seed: u64, threads: Option<i64>) -> Result<Self> {
        Ok(Self { layout: layout.parse()?, store: store.parse()?, seed, threads: optional_count("threads", threads)? })
    }

    pub fn builder<'a>(self) -> Builder<'a> {
        let builder = rnnd::Index::builder().layout(self.layout).store(self.store).seed(self.seed);
        self.threads.into_iter().fold(builder, Builder::threads)
    }
}

/// Builds an index of `vectors`, and returns it as an `Index`.
///
/// Args:
///     vectors: A matrix with a vector in each row: anything that NumPy converts, an Arrow, pandas or Polars column of
///         vectors, or a PyTorch tensor on the CPU. It may also be the path of a file or folder that the `rnnd` command
///         reads. The index keeps its own copy. With the default `store`, float16, bfloat16, uint8 and int8 values keep
///         their type, and all others become float32.
///     metric: "l2" (squared Euclidean distance), "cosine" (1 - cosine), "ip" (minus the dot product), "hamming" (the
///         number of differing bits) or "jaccard" (1 - bits set in both / bits set in either). The default is the
///         metric that a file names, or else "l2". Under "hamming" and "jaccard", vectors and queries are bits: packed
///         uint8, those bytes minus 128 as int8, booleans, or a list of hashes as bytes or in hexadecimal.
///     keys: A unique name for each row: all whole numbers from 0 to `2**64 - 1`, or all strings. The default is a
///         file's own keys, or else the row numbers.
///     labels: A string or whole number for each row, which may repeat, such as the document that each chunk came from.
///         None stands for no label, and a single label applies to every row.
///     layout: How the graph is laid out in memory: "fast" for faster searches, "lean" for a smaller index, or "auto"
///         to choose from the vectors. With `memory`, "auto" means "lean". "hamming" and "jaccard" refuse "fast".
///     store: The precision of the stored vectors. "exact" keeps the types described under `vectors`. "f16" and "8bit"
///         round the values as they are stored, if the vectors then take fewer bytes. The build warns if a sample shows
///         that rounding lowers recall@10 by more than 0.02 on average. It also warns of a loss of more than 0.05 among
///         the rows that rounding moves unusually far, or in regions where many rows lose neighbours.
///     sample_queries: Typical queries, to which the index is fitted. Give them if queries are unlike the vectors.
///     memory: A limit on the build's memory, in bytes or as a string such as "2GiB". The vectors then stay on disk, in
///         unnamed temporary files. The limit also holds for the index's later changes and rebuilds.
///     scratch: The folder for those files. The default is the current folder. Without `memory`, the folder is used
///         only if `vectors` is a path and `store` is not "exact", and the default is then the system's temporary
///         folder.
///     seed: The seed of the build's random choices.
///     threads: The number of threads for the build and for the index's later changes, but not for its searches. The
///         default is `rnnd.get_threads()`.
///     progress: True for a progress bar, or a function that is called with the fraction done.
///
/// These keyword arguments say how to read a file, as the command line's flags of the same names do. Notes from reading
/// the file, such as on data that was left out, are issued as warnings.
///     column, id_column, label_column: The columns that hold the vectors, the keys and the labels.
///     limit: The most rows to read.
///     dim: The number of values in a row, for a binary file without a header, or vectors stored as strings of bytes.
///     input_format: The format, named as an extension such as "npy" or "csv".
///     header, delimiter, decimal, encoding: For text, whether the first line names the columns, the character between
///         columns, the decimal mark ("point" or "comma"), and an encoding such as "windows-1252".
///
/// Raises:
///     ValueError: If the vectors are not a matrix of finite numbers (or of bits), a key is repeated, the keys or
///         labels are not one for each row, an option's value is unknown or does not suit the vectors, the file cannot
///         be read as vectors, or `memory` is too small.
///     OSError: If the file does not exist, or temporary files cannot be written.
///     MemoryError: If the build runs out of memory.
///     TypeError: If a keyword argument is unknown.
///
/// Example:
/// ```python
/// vectors = np.random.default_rng(0).random((1000, 32))
/// index = rnnd.build(vectors, metric="cosine")
/// keys, distances = index.search(vectors[7], k=3)  # keys[0] is 7
/// ```
#[pyfunction]
#[pyo3(signature = (vectors, metric=None, keys=None, *, labels=None, layout="auto", store="exact", sample_queries=None, memory=None, scratch=None, seed=0, threads=None, progress=None, **reading))]
pub fn build(
    vectors: Object<'_, '_>,
    metric: Option<&str>,
    keys: Option<Object<'_, '_>>,
    labels: Option<Object<'_, '_>>,
    layout: &str,
    store: &str,
    sample_queries: Option<Object<'_, '_>>,
    memory: Option<Object<'_, '_>>,
    scratch: Option<PathBuf>,
    seed: u64,
    threads: Option<i64>,
    progress: Option<Object<'_, '_>>,
    reading: Option<&Bound<'_, PyDict>>,
) -> Result<Index> {
    let settings = Settings::new(layout, store, seed, threads)?;
    // If `store` is to round a file's rows, the unrounded rows wait on disk, so that they are never all in memory.
    let waits = settings.store != Store::Exact && vectors.extract::<PathBuf>().is_ok();
    let folder = if memory.is_some() { Some(".".into()) } else { waits.then(std::env::temp_dir) };
    let spool = folder.map(|folder| scratch.unwrap_or(folder));
    let arguments = Arguments::new(vectors, metric, [keys, labels, sample_queries, memory], spool, reading)?;
    let index: Index = watched(vectors.py(), progress, |watch| {
        arguments.run(settings, watch, |builder, rows| Ok(builder.build(rows)?.into()))
    })?;
    index.warn_of_rows(vectors.py(), 0).map(|()| index)
}

/// Builds a read-only index in several shards, for more vectors than one index can hold in memory.
///
/// Only one shard is in memory at a time. A build that fails leaves any earlier index in the folder whole, and running
/// it again with the same vectors and settings reuses the shards that it finished.
///
/// Args:
///     path: The folder to write, which `rnnd.load` and the command line open. It must be new, be empty, or hold a
///         sharded index, which is then replaced.
///     shards: The number of shards, from 1 to 4096. Fewer shards are faster to search.
///
/// The other arguments are as in `build`, but there is no `scratch`. Temporary files go in `path` and in its parent
/// folder. If that parent does not exist yet, the current folder takes its place.
///
/// Returns:
///     The `Index`, memory-mapped from the folder.
///
/// Raises:
///     ValueError: If `shards` is out of range, `path` is a file or holds other files, or for the causes that `build`
///         lists.
///     OSError: If the folder cannot be written, or a file of vectors does not exist.
#[pyfunction]
#[pyo3(signature = (vectors, path, shards, metric=None, keys=None, *, labels=None, layout="auto", store="exact", sample_queries=None, memory=None, seed=0, threads=None, progress=None, **reading))]
pub fn build_shards(
    vectors: Object<'_, '_>,
    path: PathBuf,
    shards: i64,
    metric: Option<&str>,
    keys: Option<Object<'_, '_>>,
    labels: Option<Object<'_, '_>>,
    layout: &str,
    store: &str,
    sample_queries: Option<Object<'_, '_>>,
    memory: Option<Object<'_, '_>>,
    seed: u64,
    threads: Option<i64>,
    progress: Option<Object<'_, '_>>,
    reading: Option<&Bound<'_, PyDict>>,
) -> Result<Index> {
    let beside = path.parent().filter(|folder| folder.is_dir()).unwrap_or(Path::new("."));
    let arguments =
        Arguments::new(vectors, metric, [keys, labels, sample_queries, memory], Some(beside.into()), reading)?;
    let (shards, settings) = (count("shards", shards)?, Settings::new(layout, store, seed, threads)?);
    watched(vectors.py(), progress, |watch| {
        arguments.run(settings, watch, |builder, rows| {
            builder.build_shards(rows, shards, &path).map_err(|error| file_error(&path, error))?;
            (!has_locks(&path)).then(|| watch.warn(format!("{}: {NO_LOCKS}", path.display())));
            Ok(())
        })
    })?;
    let index = crate::storing::open(vectors.py(), path, true, None)?;
    index.warn_of_rows(vectors.py(), 0).map(|()| index)
}
