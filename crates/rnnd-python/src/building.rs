//! `rnnd.build` and `rnnd.build_shards`.

#![expect(clippy::too_many_arguments, reason = "they are Python's keyword arguments")]

use std::path::{Path, PathBuf};

use pyo3::prelude::*;
use pyo3::types::PyDict;
use rnnd::__private::{NO_LOCKS, has_locks};
use rnnd::{Builder, Layout, Metric, Rows, Store};
use rnnd_formats::Reader;
use rnnd_support::Threads;

use crate::arrays::Array;
use crate::error::{Result, about, count, invalid, optional_count, size};
use crate::index::Index;
use crate::keys::Keys;
use crate::labels::Labels;
use crate::watching::{Watch, watched};

type Object<'a, 'py> = &'a Bound<'py, PyAny>;

/// Where rows come from.
enum Source {
    Array(Array),
    File(PathBuf, Box<Reader>),
}

/// The arguments that every build has, out of Python's hands.
struct Arguments {
    source: Source,
    keys: Option<Keys>,
    labels: Option<Labels>,
    metric: Option<Metric>,
    samples: Option<Array>,
    /// Where rows stay, if not in memory.
    spool: Option<PathBuf>,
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
                    Some(metric) => Array::under(metric, vectors, None)?,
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
            samples: samples.map(|samples| Array::under(metric.unwrap_or_default(), samples, None)).transpose()?,
            spool,
            memory: memory.map(size).transpose()?,
        })
    }

    /// Passes a builder on with the rows.
    fn run<R>(
        self,
        settings: Settings,
        watch: &Watch,
        job: impl FnOnce(&Builder<'_>, Rows<'_>) -> Result<R>,
    ) -> Result<R> {
        let samples = self.samples.as_ref().map(Array::rows).transpose()?;
        let finish = |rows: Rows<'_>, named: Option<Metric>| {
            let builder = samples.iter().fold(
                watch.builder(settings.builder()).metric(self.metric.or(named).unwrap_or_default()),
                Builder::sample_queries,
            );
            let limit = self.memory.zip(self.spool.as_ref());
            let builder = limit.into_iter().fold(builder, |builder, (bytes, folder)| builder.memory(bytes, folder));
            job(&builder, Labels::give(self.labels.as_ref(), Keys::name(self.keys.as_ref(), rows)?)?)
        };
        match self.source {
            Source::Array(array) => array.give(|rows| finish(rows, None)),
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

/// What every kind of build is told.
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

/// Builds an index of `vectors`: anything that NumPy takes as a matrix, or the path of a file or folder that the
/// command line reads. The index keeps its own copy. float16, bfloat16, uint8 and int8 keep their type; all else
/// is float32.
///
/// `metric` is "l2" (squared; the default), "cosine" or "ip". Under "hamming" and "jaccard" the rows and queries are
/// bits: packed uint8, the same less 128 as int8, booleans, or a list of bytes or of hashes in hexadecimal.
///
/// `keys` are unique whole numbers from 0, or strings; without them rows are numbered. `labels` are strings or whole
/// numbers that may repeat, such as each chunk's document, with None for a row that has none.
///
/// `layout` is "auto", "fast" or "lean". `store` is "exact", or "f16" or "8bit" to round
/// the rows once, with a warning if that costs over 0.02 of recall. `sample_queries` fit the index to queries that are
/// unlike the rows. With `memory`, such as "2GiB", rows stay in nameless files in the folder `scratch`, which is by
/// default the current one. `progress` is True for a bar, or a function of the share done.
///
/// For a file, `column`, `id_column`, `label_column`, `limit`, `dim`, `input_format`, `header`, `delimiter`, `decimal` and `encoding`
/// are the command line's flags. What is left out of it is named in a warning, and `keys` replace its own.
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
    // A file's rows wait on the disk until they have been rounded.
    let waits = settings.store != Store::Exact && vectors.extract::<PathBuf>().is_ok();
    let folder = if memory.is_some() { Some(".".into()) } else { waits.then(std::env::temp_dir) };
    let spool = folder.map(|folder| scratch.unwrap_or(folder));
    let arguments = Arguments::new(vectors, metric, [keys, labels, sample_queries, memory], spool, reading)?;
    let index: Index = watched(vectors.py(), progress, |watch| {
        arguments.run(settings, watch, |builder, rows| Ok(builder.build(rows)?.into()))
    })?;
    index.warn_of_rows(vectors.py(), 0).map(|()| index)
}

/// Writes a read-only index of `shards` shards to the folder `path`, with one in memory at a time, and returns it
/// mapped. A second run after a failure reuses the finished shards. The other arguments are those of `build`.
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
            builder.build_shards(rows, shards, &path).map_err(|error| about(&path, error))?;
            (!has_locks(&path)).then(|| watch.warn(format!("{}: {NO_LOCKS}", path.display())));
            Ok(())
        })
    })?;
    let index = crate::storing::open(vectors.py(), path, true, None)?;
    index.warn_of_rows(vectors.py(), 0).map(|()| index)
}
