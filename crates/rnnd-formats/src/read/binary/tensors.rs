//! safetensors.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};

use safetensors::Dtype;
use safetensors::tensor::Metadata;

use super::array::{Array, Layout, matrix_shape};
use crate::error::refuse;
use crate::read::number::Number;
use crate::read::sink::Sink;
use crate::read::{Input, MAX_LINE_BYTES, Reader};
use crate::{Error, Result};

pub(super) fn read(reader: &Reader, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let header_bytes = input.head.first_chunk().map_or(u64::MAX, |&bytes| u64::from_le_bytes(bytes));
    if header_bytes > input.size.min(MAX_LINE_BYTES as u64) {
        refuse!("its safetensors header is cut off or impossibly long");
    }
    let mut file = File::open(input.path)?;
    file.seek(SeekFrom::Start(8))?;
    let header = serde_json::from_reader(BufReader::new(file.take(header_bytes)));
    let header: Metadata = header.map_err(|error| Error::new(error).at("its safetensors header is damaged"))?;

    let tensors = header.tensors();
    let has_matrix = tensors.values().any(|tensor| tensor.shape.len() >= 2);
    let mut names: Vec<String> =
        tensors.keys().filter(|&name| tensors[name].shape.len() >= 2 || !has_matrix).cloned().collect();
    names.sort_unstable();
    let tensor = tensors[&names[reader.choose_vectors("tensor", &names, sink.role, &mut sink.notes)?]];
    let number = match tensor.dtype {
        Dtype::BF16 => Number::Bf16,
        Dtype::F16 => Number::F16,
        Dtype::F32 => Number::F32,
        Dtype::F64 => Number::F64,
        Dtype::I8 => Number::I8,
        Dtype::I16 => Number::I16,
        Dtype::I32 => Number::I32,
        Dtype::I64 => Number::I64,
        Dtype::U8 | Dtype::BOOL => Number::U8,
        Dtype::U16 => Number::U16,
        Dtype::U32 => Number::U32,
        Dtype::U64 => Number::U64,
        other => refuse!("its values have the type {other:?}; save them as F16 or F32"),
    };
    let (rows, dim) = matrix_shape(&tensor.shape.iter().map(|&axis| axis as u64).collect::<Vec<_>>())?;
    let start = (8 + header_bytes).saturating_add(tensor.data_offsets.0 as u64);
    Array { start, rows, dim, encoded: number.little(), layout: Layout::Rows }.read(input, sink)
}
