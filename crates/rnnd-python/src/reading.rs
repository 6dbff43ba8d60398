//! Converts the keyword arguments of `rnnd.build` and `rnnd.build_shards` that say how to read a file of vectors, such
//! as its format and which of its columns to use. They have the names and meanings of the `rnnd` command's flags.

use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyDict;
use rnnd_formats::Reader;

use crate::counts::count;
use crate::error::{Result, invalid};

/// Returns a file reader with these `options`. An option whose value is `None` keeps its default, and an unknown name
/// raises `TypeError`.
pub fn reader(options: Option<&Bound<'_, PyDict>>) -> Result<Reader> {
    options.into_iter().flatten().try_fold(Reader::new(), |reader, (name, value)| {
        let (name, text) = (name.to_string(), value.str()?.to_string());
        Ok(match (&*name, text.as_bytes()) {
            (
                "column" | "id_column" | "label_column" | "encoding" | "input_format" | "limit" | "dim" | "header"
                | "delimiter" | "decimal",
                _,
            ) if value.is_none() => reader,
            ("column", _) => reader.column(text),
            ("id_column", _) => reader.id_column(text),
            ("label_column", _) => reader.label_column(text),
            ("encoding", _) => reader.encoding(text),
            ("input_format", _) => reader.format(text.parse()?),
            ("limit", _) => reader.limit(count(&name, value.extract()?)?),
            ("dim", _) => reader.dim(count(&name, value.extract()?)?),
            ("header", _) => reader.header(value.extract()?),
            ("delimiter", &[byte]) if !b"\"\r\n".contains(&byte) => reader.delimiter(byte),
            ("delimiter", _) => return Err(invalid("delimiter must be one ASCII character")),
            ("decimal", b"comma" | b"point") => reader.decimal_comma(text == "comma"),
            ("decimal", _) => return Err(invalid("decimal must be \"point\" or \"comma\"")),
            _ => return Err(PyTypeError::new_err(format!("unexpected keyword argument '{name}'")).into()),
        })
    })
}
