//! The options that the caller has set on a `Reader`, which are passed to every parser.

use std::io::{self, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rnnd::KeyKind;
use rnnd_support::Cancellable;
use tempfile::NamedTempFile;

use super::format::Format;
use crate::Result;
use crate::error::{quoted, refuse};

/// Giving this word as the id column means that no keys (the rows' unique ids or names) are to be read.
pub(super) const NO_IDS: &str = "none";

/// The part of a data set that is being read. Among other things, it picks the array from a file that holds all three.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// The rows to be indexed are being read.
    Base,
    Queries,
    /// The ground truth is being read: the ids of each query's true neighbours.
    Neighbors,
}

/// The settings of a [`Reader`](crate::Reader). Each field is described at the method of `Reader` that sets it.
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
    /// Copies all of `from` to a temporary file, which lies in the `spool` folder if the caller has set one.
    pub(super) fn copy_to_temp_file(&self, mut from: impl Read) -> Result<NamedTempFile> {
        let mut file = self.spool.as_ref().map_or_else(NamedTempFile::new, NamedTempFile::new_in)?;
        io::copy(&mut from, &mut Cancellable::new(file.as_file_mut(), || self.cancelled.load(Relaxed)))?;
        Ok(file)
    }
}

impl Role {
    /// Returns the name that a file of ann-benchmarks gives to the data set with this role.
    pub(super) fn benchmark_name(self) -> &'static str {
        match self {
            Self::Base => "train",
            Self::Queries => "test",
            Self::Neighbors => "neighbors",
        }
    }
}

/// Returns the text encoding that the `label` of `--encoding` names.
pub(super) fn named_encoding(label: &str) -> Result<&'static encoding_rs::Encoding> {
    match encoding_rs::Encoding::for_label(label.as_bytes()) {
        Some(encoding) => Ok(encoding),
        None => refuse!("there is no encoding {}; try windows-1252 or shift_jis", quoted(label)),
    }
}
