//! The parsers for binary formats, and the dispatch to them.
//!
//! `Reader` calls [`read`] once it knows a file's format. Each parser pushes its rows to the sink, which collects the
//! rows of all files. The module `array` reads an uncompressed matrix for several of the parsers, and the module
//! `named_arrays` has the rules for files with several arrays.

mod array;
#[cfg(feature = "arrow")]
mod columnar;
pub(super) mod flat;
#[cfg(feature = "hdf5")]
mod hdf5;
mod named_arrays;
pub(super) mod npy;
#[cfg(feature = "compression")]
mod npz;
mod tensors;
pub(super) mod word2vec;

use std::panic::{AssertUnwindSafe, catch_unwind};

use super::format::Format;
use super::input::Input;
use super::options::{NO_IDS, Options};
use super::sink::Sink;
use crate::Result;
use crate::error::refuse;

pub(super) fn read(options: &Options, format: Format, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let has_names =
        matches!(format, Format::Safetensors | Format::Hdf5 | Format::Parquet | Format::Arrow | Format::Npz);
    if options.column.is_some() && !has_names {
        refuse!("{} has no named columns, so --column does not apply", format.name());
    }
    if options.id_column.as_deref().is_some_and(|name| name != NO_IDS) && !has_names {
        refuse!("{} has no column of ids, so --id-column does not apply; --keys takes them from a file", format.name());
    }
    sink.vectors_from = format!("all of the {} data", format.name());
    let by_library: fn(&Options, &Input<'_>, &mut Sink) -> Result<()> = match format {
        Format::Npy => |_, input, sink| npy::read(input, sink),
        Format::Safetensors => tensors::read,
        #[cfg(feature = "hdf5")]
        Format::Hdf5 => hdf5::read,
        #[cfg(feature = "parquet")]
        Format::Parquet => columnar::parquet::read,
        #[cfg(feature = "arrow")]
        Format::Arrow => columnar::arrow::read,
        #[cfg(feature = "compression")]
        Format::Npz => npz::read,
        _ if has_names => {
            refuse!(
                "this build has no `{}` feature to read it with",
                if format == Format::Npz { "compression" } else { format.name() }
            )
        }
        Format::Word2VecBinary => return word2vec::read(options, input, sink),
        Format::RawF32 | Format::RawF16 => return flat::read_raw(format, options.dim, input, sink),
        _ => return flat::read(format, input, sink),
    };
    // The parsers of other crates may panic on a damaged file. Asserting unwind safety is sound here, because after an
    // error the caller drops the sink without reading it.
    catch_unwind(AssertUnwindSafe(|| by_library(options, input, sink))).unwrap_or_else(|_| refuse!("it is damaged"))
}
