//! Writing an index in the formats of engines that serve HNSW.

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

/// An engine that can serve an exported index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Engine {
    /// For `Index.load_index`, with the space of the index's metric. Named `hnswlib`.
    Hnswlib,
    /// For `read_index`: an `IndexHNSWFlat`, inside an `IndexIDMap` unless ids are row numbers. Cosine becomes
    /// inner product on normalised rows. Under Hamming distance it is an `IndexBinaryHNSW`, for `read_index_binary`. Named
    /// `faiss`.
    Faiss,
}

impl FromStr for Engine {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        named("engine", name, &[("hnswlib", Self::Hnswlib), ("faiss", Self::Faiss)])
    }
}

/// Writes `index` for another engine, with its ids and copies but not its labels. Rows of numbers become `f32`.
pub fn export(index: &Index, engine: Engine, path: impl AsRef<Path>) -> Result<()> {
    export_unless(&|| false, index, engine, path.as_ref())
}

/// The same, which fails once `cancel` says so.
pub fn export_unless(cancel: &(dyn Fn() -> bool + Sync), index: &Index, engine: Engine, path: &Path) -> Result<()> {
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
