//! Exports an rnnd index as an HNSW index that hnswlib or Faiss can load, search and add rows to.
//!
//! The module `hierarchy` presents rnnd's graph as an HNSW graph, and the modules `hnswlib` and `faiss` write that
//! graph in each library's format.

mod faiss;
mod hierarchy;
mod hnswlib;
mod out;

use std::io::{BufWriter, Write};
use std::path::Path;
use std::str::FromStr;

use rnnd::__private::{View, replace_file};
use rnnd::Index;
use rnnd_support::Cancellable;

use self::hierarchy::Hierarchy;
use self::out::Out;
use crate::error::{named, refuse};
use crate::{Error, Result};

/// A search library that can load an exported index. It parses from the names `hnswlib` and `faiss`, in any letter
/// case.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Engine {
    /// hnswlib, which loads the file with `Index.load_index`. Create that `Index` with the `space` that matches the
    /// metric of the exported index.
    Hnswlib,
    /// Faiss, whose `read_index` loads the file as an `IndexHNSWFlat`, wrapped in an `IndexIDMap` unless the ids are
    /// the row numbers.
    ///
    /// Faiss has no cosine metric, so a cosine index becomes an inner-product index of normalised rows, and queries
    /// should be normalised too. An index under Hamming distance becomes an `IndexBinaryHNSW`, which
    /// `read_index_binary` loads.
    Faiss,
}

impl FromStr for Engine {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        named("engine", name, &[("hnswlib", Self::Hnswlib), ("faiss", Self::Faiss)])
    }
}

/// Writes `index` to `path` as an HNSW index that `engine` can load.
///
/// The file has every row (vector), including exact duplicates, with its numeric id, but without any text key or label
/// that the row has in `index`. Values become `f32`, unless they are packed bits, and under cosine rows are normalised.
/// If rows have been added or removed since the index was built, a copy of the index is first rebuilt, so that one
/// graph covers its current rows. An existing file is replaced only once the whole export has been written.
///
/// ```
/// use rnnd::{Index, Rows};
/// use rnnd_formats::{Engine, export};
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("vectors.faiss");
///
/// let values: Vec<f32> = (0..800).map(|at| (at as f32).sin()).collect();
/// let index = Index::builder().build(Rows::new(&values, 8)?)?;
/// export(&index, Engine::Faiss, &path)?;
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
///
/// # Errors
///
/// Fails if:
///
/// - the engine lacks the index's metric: hnswlib has neither Hamming nor Jaccard distance, and Faiss has no graph for
///   Jaccard distance;
/// - the index has no rows, or its metric is cosine or inner product and all its rows are zero vectors;
/// - the engine is Faiss and an id is above `i64::MAX`;
/// - the index was opened from a file that proves to be damaged, or rebuilding it fails;
/// - the file cannot be written.
pub fn export(index: &Index, engine: Engine, path: impl AsRef<Path>) -> Result<()> {
    export_cancellable(&|| false, index, engine, path.as_ref())
}

/// Does what [`export()`] does, but calls `cancel` from time to time and stops once that returns true.
///
/// # Errors
///
/// Fails for the same causes as [`export()`], and when it is cancelled.
pub fn export_cancellable(
    cancel: &(dyn Fn() -> bool + Sync),
    index: &Index,
    engine: Engine,
    path: &Path,
) -> Result<()> {
    if engine == Engine::Hnswlib && index.metric().is_for_bits() {
        refuse!("hnswlib cannot measure bits; Faiss serves an index under Hamming distance");
    }
    if engine == Engine::Faiss {
        faiss::check(index)?;
    }
    let write = |file: &mut std::fs::File| {
        let (view, file) = (View::new(index, cancel)?, Cancellable::new(file, cancel));
        let (hierarchy, mut out) = (Hierarchy::new(&view)?, Out(BufWriter::with_capacity(1 << 20, file)));
        match engine {
            Engine::Hnswlib => hnswlib::write(index, &hierarchy, &mut out)?,
            Engine::Faiss => faiss::write(index, &hierarchy, &mut out)?,
        }
        Ok::<_, Error>(out.0.flush()?)
    };
    replace_file(path, write).map_err(|error| error.in_file(path))
}
