//! What the caller has said about the files.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rnnd::KeyKind;
use rnnd_support::Cancellable;
use tempfile::NamedTempFile;

use super::format::Format;
use crate::Result;

/// The id column that means none.
pub(super) const NO_IDS: &str = "none";

/// Which part of a data set is wanted, where one file holds them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    Base,
    Queries,
    Neighbors,
}

/// Each is described at its setter on [`Reader`](crate::Reader).
#[derive(Clone, Debug, Default)]
pub(super) struct Options {
    pub format: Option<Format>,
    pub column: Option<String>,
    pub id_column: Option<String>,
    pub label_column: Option<String>,
    pub limit: Option<usize>,
    pub header: Option<bool>,
    pub delimiter: Option<u8>,
    pub decimal_comma: Option<bool>,
    pub encoding: Option<String>,
    pub dim: Option<usize>,
    pub keys: Option<PathBuf>,
    pub key_kind: Option<KeyKind>,
    pub spool: Option<PathBuf>,
    pub memory: Option<u64>,
    pub skips_ids: bool,
    pub reads_bits: bool,
    pub origin: Vec<f64>,
    pub cancelled: Arc<AtomicBool>,
}

impl Options {
    /// A temporary file with the bytes of `from`.
    pub(super) fn copy_aside(&self, mut from: impl Read) -> Result<NamedTempFile> {
        let mut file = self.spool.as_ref().map_or_else(NamedTempFile::new, NamedTempFile::new_in)?;
        io::copy(&mut from, &mut Cancellable::new(file.as_file_mut(), || self.cancelled.load(Relaxed)))?;
        Ok(file)
    }
}

impl Role {
    /// The name of the data set that has these rows in a file of ANN-Benchmarks.
    pub(super) fn benchmark_name(self) -> &'static str {
        match self {
            Self::Base => "train",
            Self::Queries => "test",
            Self::Neighbors => "neighbors",
        }
    }
}
