//! Reads the safetensors format: a 64-bit length, a JSON header of that length that describes named tensors, and then
//! the tensors' bytes.
//!
//! One tensor is chosen as the matrix of vectors, and a tensor of whole numbers with the same number of rows may give
//! their keys (unique row ids).

use std::fs::File;
use std::io::{BufReader, Read, Seek, SeekFrom};

use serde_json::{Map, Value};

use super::array::{Array, Layout, matrix_shape};
use super::named_arrays::{add_keys, choose_keys, holds, is_matrix};
use crate::error::{quoted, refuse};
use crate::read::choice::Field;
use crate::read::input::{Input, MAX_LINE_BYTES};
use crate::read::number::Number;
use crate::read::options::Options;
use crate::read::sink::Sink;
use crate::{Error, Result};

struct Tensor {
    name: String,
    dtype: String,
    shape: Vec<u64>,
    /// The start and end of the tensor's bytes, counted from the end of the header.
    offsets: [u64; 2],
}

impl Tensor {
    /// Parses the header's `entry` for one tensor. Returns `None` if it is malformed, or if its offsets disagree with
    /// its shape.
    fn of(name: &str, entry: &Value) -> Option<Self> {
        let numbers = |field: &str| entry[field].as_array()?.iter().map(Value::as_u64).collect::<Option<Vec<_>>>();
        let (dtype, shape, offsets @ [start, end]) =
            (entry["dtype"].as_str()?, numbers("shape")?, numbers("data_offsets")?.try_into().ok()?);
        let bytes =
            |number: Number| shape.iter().try_fold(number.size() as u64, |bytes, &axis| bytes.checked_mul(axis));
        let fits = start <= end && number(dtype).map_or(true, |number| bytes(number) == Some(end - start));
        fits.then(|| Self { name: name.into(), dtype: dtype.into(), shape, offsets })
    }
}

pub(super) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let header_bytes = input.head.first_chunk().map_or(u64::MAX, |&bytes| u64::from_le_bytes(bytes));
    if header_bytes > input.size.min(MAX_LINE_BYTES as u64) {
        refuse!("its safetensors header is cut off or impossibly long");
    }
    let mut file = File::open(input.path)?;
    file.seek(SeekFrom::Start(8))?;
    let header = serde_json::from_reader(BufReader::new(file.take(header_bytes)));
    let header: Map<_, _> = header.map_err(|error| Error::new(error).at("its safetensors header is damaged"))?;

    let tensor = |(name, entry): (&String, _)| {
        Tensor::of(name, entry)
            .ok_or_else(|| Error::new(format!("its safetensors header is damaged at {}", quoted(name))))
    };
    let tensors: Vec<_> =
        header.iter().filter(|(name, _)| *name != "__metadata__").map(tensor).collect::<Result<_>>()?;
    let shape = |at: usize| tensors[at].shape.clone();
    let has_matrix = (0..tensors.len()).any(|at| is_matrix(&shape(at)));
    let holds = |at: usize| holds(&shape(at), Some(number(&tensors[at].dtype).unwrap_or(Number::F32)), has_matrix);
    let fields = Vec::from_iter((0..tensors.len()).map(|at| Field::new(&tensors[at].name, holds(at))));
    let vectors = options.choose_vectors("tensor", &fields, sink)?;
    let keys = choose_keys(options, "tensor", (fields, &Vec::from_iter((0..tensors.len()).map(shape))), vectors, sink)?;

    let start = |at: usize| (8 + header_bytes).saturating_add(tensors[at].offsets[0]);
    let ((rows, dim), before) = (matrix_shape(&shape(vectors))?, sink.len());
    Array {
        start: start(vectors),
        rows,
        dim,
        encoded: number(&tensors[vectors].dtype)?.little(),
        layout: Layout::Rows,
    }
    .read(input, sink)?;
    add_keys(&keys, (sink.len() - before, rows), sink, |at| {
        let (mut file, [first, end]) = (File::open(input.path)?, tensors[at].offsets);
        let mut bytes = rnnd_support::filled((end - first).min(input.size) as usize, 0)?;
        file.seek(SeekFrom::Start(start(at)))?;
        file.read_exact(&mut bytes)?;
        number(&tensors[at].dtype)?.little().texts(&bytes)
    })
}

fn number(dtype: &str) -> Result<Number> {
    Ok(match dtype {
        "BF16" => Number::Bf16,
        "F16" => Number::F16,
        "F32" => Number::F32,
        "F64" => Number::F64,
        "I8" => Number::I8,
        "I16" => Number::I16,
        "I32" => Number::I32,
        "I64" => Number::I64,
        "U8" => Number::U8,
        "BOOL" => Number::Bool,
        "U16" => Number::U16,
        "U32" => Number::U32,
        "U64" => Number::U64,
        other => refuse!("its values have the type {}; save them as F16 or F32", quoted(other)),
    })
}
