//! safetensors.

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};

use safetensors::Dtype;
use safetensors::tensor::Metadata;

use super::array::{Array, Layout, matrix_shape};
use super::named_arrays::{add_keys, choose_keys, holds, is_matrix};
use crate::error::refuse;
use crate::read::choice::Field;
use crate::read::input::{Input, MAX_LINE_BYTES};
use crate::read::number::Number;
use crate::read::options::Options;
use crate::read::sink::Sink;
use crate::{Error, Result};

pub(super) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let header_bytes = input.head.first_chunk().map_or(u64::MAX, |&bytes| u64::from_le_bytes(bytes));
    if header_bytes > input.size.min(MAX_LINE_BYTES as u64) {
        refuse!("its safetensors header is cut off or impossibly long");
    }
    let mut file = File::open(input.path)?;
    file.seek(SeekFrom::Start(8))?;
    let header = serde_json::from_reader(BufReader::new(file.take(header_bytes)));
    let header: Metadata = header.map_err(|error| Error::new(error).at("its safetensors header is damaged"))?;

    let mut tensors = Vec::from_iter(header.tensors());
    tensors.sort_unstable_by(|a, b| a.0.cmp(&b.0));
    let shape = |at: usize| Vec::from_iter(tensors[at].1.shape.iter().map(|&axis| axis as u64));
    let has_matrix = (0..tensors.len()).any(|at| is_matrix(&shape(at)));
    let holds = |at: usize| holds(&shape(at), Some(number(tensors[at].1.dtype).unwrap_or(Number::F32)), has_matrix);
    let fields = Vec::from_iter((0..tensors.len()).map(|at| Field::new(&tensors[at].0, holds(at))));
    let vectors = options.choose_vectors("tensor", &fields, sink)?;
    let keys = choose_keys(options, "tensor", (fields, &Vec::from_iter((0..tensors.len()).map(shape))), vectors, sink)?;

    let start = |at: usize| (8 + header_bytes).saturating_add(tensors[at].1.data_offsets.0 as u64);
    let ((rows, dim), before) = (matrix_shape(&shape(vectors))?, sink.len());
    Array {
        start: start(vectors),
        rows,
        dim,
        encoded: number(tensors[vectors].1.dtype)?.little(),
        layout: Layout::Rows,
    }
    .read(input, sink)?;
    add_keys(&keys, (sink.len() - before, rows), sink, |at| {
        let (mut file, (first, end)) = (File::open(input.path)?, tensors[at].1.data_offsets);
        let mut bytes = rnnd_support::filled(end.saturating_sub(first).min(input.size as usize), 0)?;
        file.seek(SeekFrom::Start(start(at)))?;
        file.read_exact(&mut bytes)?;
        number(tensors[at].1.dtype)?.little().texts(&bytes)
    })
}

fn number(dtype: Dtype) -> Result<Number> {
    Ok(match dtype {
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
    })
}
