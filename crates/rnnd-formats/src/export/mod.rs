//! Writing an index in the formats of engines that serve HNSW.

mod faiss;
mod hierarchy;
mod hnswlib;

use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::str::FromStr;

use bytemuck::Pod;
use rnnd::__private::{View, replace_file};
use rnnd::Index;

use self::hierarchy::Hierarchy;
use crate::error::named;
use crate::{Error, Result};

/// The settings that an engine uses if it adds rows later: the usual M and efConstruction.
const M: usize = 16;
const EF_CONSTRUCTION: usize = 200;

/// An engine that can serve an exported index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Engine {
    /// For `Index.load_index`, with the space of the index's metric. Named `hnswlib`.
    Hnswlib,
    /// For `read_index`: an `IndexHNSWFlat`, inside an `IndexIDMap` unless ids are row numbers. Cosine becomes
    /// inner product on normalised rows. Named `faiss`.
    Faiss,
}

impl FromStr for Engine {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        named("engine", name, &[("hnswlib", Self::Hnswlib), ("faiss", Self::Faiss)])
    }
}

/// Writes `index` for another engine, with its ids and copies but not its labels. Rows become `f32`.
pub fn export(index: &Index, engine: Engine, path: impl AsRef<Path>) -> Result<()> {
    let write = |file: &mut std::fs::File| {
        let view = View::new(index)?;
        let (hierarchy, mut out) = (Hierarchy::new(&view)?, Out(BufWriter::with_capacity(1 << 20, file)));
        match engine {
            Engine::Hnswlib => hnswlib::write(index, &hierarchy, &mut out)?,
            Engine::Faiss => faiss::write(index, &hierarchy, &mut out)?,
        }
        Ok::<_, Error>(out.0.flush()?)
    };
    replace_file(path.as_ref(), write).map_err(|error| error.in_file(path.as_ref()))
}

/// Both engines write their fields as they lie in memory.
struct Out<W>(W);

impl<W: Write> Out<W> {
    fn put<T: Pod>(&mut self, values: &[T]) -> io::Result<()> {
        self.0.write_all(bytemuck::cast_slice(values))
    }
}
