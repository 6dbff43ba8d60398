//! Rows and keys from Arrow record batches, which Parquet is read as too.

use std::borrow::Cow;
use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::{Decimal128Type, Float32Type, Float64Type, Int8Type, Int32Type};
use arrow_array::{Array, ArrayRef, RecordBatch, StructArray, downcast_dictionary_array, downcast_integer_array};
use arrow_schema::DataType;
use rnnd::limits::MAX_DIM;

use crate::error::refuse;
use crate::read::choice::{Field, Holds, KeySlots};
use crate::read::lists;
use crate::read::number::Number;
use crate::read::options::Options;
use crate::read::sink::Sink;
use crate::{Error, Result};

const MISSING: &str = "its vector is missing or empty, or has a null in it";

/// The columns that were chosen in a file.
pub(super) struct Batches {
    /// Each leaf's place: its column, and then its field in each struct on the way.
    paths: Vec<Vec<usize>>,
    vectors: usize,
    keys: KeySlots,
    /// The rows read so far, and their dimension.
    rows: usize,
    dim: Option<usize>,
    values: Vec<f64>,
}

impl Batches {
    /// The rows that a choice looks at.
    pub const SAMPLE: usize = 64;

    pub fn choose(options: &Options, first: &RecordBatch, sink: &mut Sink) -> Result<Self> {
        let mut leaves = Vec::new();
        find_leaves(options, &first.clone().into(), "", &[], &mut leaves);
        let (fields, paths): (Vec<_>, _) = leaves.into_iter().unzip();
        let (vectors, keys) = options.choose("column", &fields, sink)?;
        Ok(Self { paths, vectors, keys, rows: 0, dim: None, values: Vec::new() })
    }

    /// The columns that are needed. Later batches must have only those.
    #[cfg(feature = "parquet")]
    pub fn project(&mut self) -> Vec<usize> {
        let leaves = self.keys.iter().map(|key| key.0).chain([self.vectors]);
        let columns = std::collections::BTreeSet::from_iter(leaves.map(|leaf| self.paths[leaf][0]));
        self.paths.iter_mut().for_each(|path| path[0] = columns.range(..path[0]).count());
        columns.into_iter().collect()
    }

    pub fn read(&mut self, batch: &RecordBatch, sink: &mut Sink) -> Result<()> {
        let leaf = |path: &[usize]| {
            // A child may hold anything where its struct is null.
            let child = |(array, nulls): (ArrayRef, _), &at: &usize| {
                let child = array.as_struct().column(at).clone();
                let nulls = arrow_buffer::NullBuffer::union(Option::as_ref(&nulls), child.logical_nulls().as_ref());
                (child, nulls)
            };
            path[1..].iter().fold((batch.column(path[0]).clone(), batch.column(path[0]).logical_nulls()), child)
        };
        let keys = Vec::from_iter(self.keys.iter().map(|&(at, slot)| (leaf(&self.paths[at]), slot)));
        let (vectors, nulls) = leaf(&self.paths[self.vectors]);
        for row in 0..batch.num_rows().min(sink.wanted()) {
            let number = self.rows;
            let mut read_row = || {
                if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
                    refuse!("{MISSING}");
                }
                self.read_vector(&vectors, row, sink)?;
                keys.iter().try_for_each(|((column, nulls), slot)| {
                    let key =
                        if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) { None } else { key(column, row) };
                    sink.keys.push(*slot, key.as_deref())
                })
            };
            read_row().map_err(|error| error.at(format_args!("row {number}")))?;
            self.rows += 1;
        }
        Ok(())
    }

    fn read_vector(&mut self, column: &dyn Array, row: usize, sink: &mut Sink) -> Result<()> {
        if let Some((values, range)) = list(column, row) {
            let (Some(number), false) = (number(values.data_type()), range.is_empty()) else { refuse!("{MISSING}") };
            let values = values.slice(range.start, range.len()).into_data();
            if values.null_count() > 0 {
                refuse!("{MISSING}");
            }
            let kept = sink.expect_row(range.len(), number, &mut self.dim)?;
            let bytes = &values.buffers()[0][values.offset() * number.size()..][..range.len() * number.size()];
            return sink.fill(1, |_, out| number.little().convert(bytes, kept, out));
        }
        match (column.as_struct_opt(), bytes(column, row)) {
            (Some(vectors), _) => spark_vector(vectors, row, &mut self.values)
                .ok_or_else(|| Error::new("its Spark vector is malformed"))?,
            (_, Some(cell)) if is_text(column.data_type()) => lists::parse(cell, &mut self.values)?,
            (_, cell) => {
                self.values =
                    cell.and_then(lists::floats).ok_or_else(|| Error::new("its bytes are not f32 values"))?.collect()
            }
        }
        sink.push_parsed(&self.values, &mut self.dim)
    }
}

fn find_leaves(
    options: &Options,
    parent: &StructArray,
    prefix: &str,
    path: &[usize],
    leaves: &mut Vec<(Field, Vec<usize>)>,
) {
    for (at, (field, column)) in parent.fields().iter().zip(parent.columns()).enumerate() {
        let (name, path) = (format!("{prefix}{}", field.name()), [path, &[at]].concat());
        match column.as_struct_opt() {
            // Its dense values go by the longer name too.
            Some(vectors) if is_spark_vector(vectors) => {
                let name = options.column.clone().filter(|wanted| *wanted == format!("{name}.values")).unwrap_or(name);
                leaves.push((Field { name, holds: Holds::Vectors }, path));
            }
            Some(nested) => find_leaves(options, nested, &format!("{name}."), &path, leaves),
            None => leaves.push((Field { holds: holds(column, options.expects_vectors_in(&name)), name }, path)),
        }
    }
}

fn holds(column: &dyn Array, expects_vectors: bool) -> Holds {
    let mut rows = (0..column.len().min(Batches::SAMPLE)).filter(|&row| column.is_valid(row));
    let (first, kind) = (rows.clone().find_map(|row| bytes(column, row)), column.data_type());
    match (list(column, 0).map(|(values, _)| number(values.data_type())), first) {
        (Some(Some(number)), _) if number.is_float() => Holds::Vectors,
        (Some(Some(_)), _) => Holds::WholeLists,
        (Some(None), _) => Holds::Other,
        (_, Some(cell)) if is_text(kind) => lists::holds(cell, expects_vectors),
        (_, Some(cell)) if expects_vectors && lists::floats(cell).is_some() => Holds::Vectors,
        _ if is_text(kind) => Holds::Text,
        _ if kind.is_integer() => Holds::WholeNumbers,
        _ if expects_vectors || !rows.all(|row| key(column, row).is_some()) => Holds::Other,
        _ if kind.is_floating() => Holds::Scalars,
        // Bytes, UUIDs and decimals are keys where their names say so, and never labels.
        _ => Holds::WholeNumbers,
    }
}

fn is_text(kind: &DataType) -> bool {
    match kind {
        DataType::Dictionary(_, values) => is_text(values),
        _ => matches!(kind, DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View),
    }
}

fn number(kind: &DataType) -> Option<Number> {
    let family = [(kind.is_floating(), 'f'), (kind.is_signed_integer(), 'i'), (kind.is_unsigned_integer(), 'u')];
    Number::of(family.into_iter().find(|&(is, _)| is)?.1, kind.primitive_width()?)
}

/// All the values of a column of lists, and which of them are a row's.
fn list(column: &dyn Array, row: usize) -> Option<(&ArrayRef, Range<usize>)> {
    if let Some(lists) = column.as_list_opt::<i32>() {
        return Some((lists.values(), lists.offsets()[row] as usize..lists.offsets()[row + 1] as usize));
    }
    if let Some(lists) = column.as_list_opt::<i64>() {
        return Some((lists.values(), lists.offsets()[row] as usize..lists.offsets()[row + 1] as usize));
    }
    let lists = column.as_fixed_size_list_opt()?;
    Some((lists.values(), row * lists.value_length() as usize..(row + 1) * lists.value_length() as usize))
}

/// A cell of text or bytes.
fn bytes(column: &dyn Array, row: usize) -> Option<&[u8]> {
    Some(match column.data_type() {
        DataType::Utf8 => column.as_string::<i32>().value(row).as_bytes(),
        DataType::LargeUtf8 => column.as_string::<i64>().value(row).as_bytes(),
        DataType::Utf8View => column.as_string_view().value(row).as_bytes(),
        DataType::Binary => column.as_binary::<i32>().value(row),
        DataType::LargeBinary => column.as_binary::<i64>().value(row),
        DataType::BinaryView => column.as_binary_view().value(row),
        DataType::FixedSizeBinary(_) => column.as_fixed_size_binary().value(row),
        _ => downcast_dictionary_array!(column => bytes(column.values(), column.key(row)?)?, _ => return None),
    })
}

/// A cell as a key, if it can be one.
fn key(column: &dyn Array, row: usize) -> Option<Cow<'_, str>> {
    /// Past this, a float may stand for several whole numbers.
    const EXACT: [f64; 2] = [16_777_216.0, 9_007_199_254_740_992.0];
    let whole = |value: f64, limit: f64| {
        (value.fract() == 0.0 && value.abs() < limit).then(|| (value as i64).to_string().into())
    };
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    match (column.data_type(), bytes(column, row)) {
        (DataType::FixedSizeBinary(16), Some(uuid)) => {
            Some([0..4, 4..6, 6..8, 8..10, 10..16].map(|part| hex(&uuid[part])).join("-").into())
        }
        (DataType::FixedSizeBinary(_), Some(bytes)) => Some(hex(bytes).into()),
        (_, Some(bytes)) => Some(str::from_utf8(bytes).map_or_else(|_| hex(bytes).into(), Cow::from)),
        (DataType::Float32, _) => whole(column.as_primitive::<Float32Type>().value(row).into(), EXACT[0]),
        (DataType::Float64, _) => whole(column.as_primitive::<Float64Type>().value(row), EXACT[1]),
        (DataType::Decimal128(_, 0), _) => Some(column.as_primitive::<Decimal128Type>().value(row).to_string().into()),
        (DataType::Dictionary(..), _) => {
            downcast_dictionary_array!(column => key(column.values(), column.key(row)?), _ => None)
        }
        _ => downcast_integer_array!(column => Some(column.value(row).to_string().into()), _ => None),
    }
}

fn is_spark_vector(column: &StructArray) -> bool {
    column.column_names() == ["type", "size", "indices", "values"]
}

/// Spark ML's `VectorUDT`: of type 1 it has every value, and of type 0 only those at its indices.
fn spark_vector(column: &StructArray, row: usize, dense: &mut Vec<f64>) -> Option<()> {
    let part = |at: usize| {
        list(column.column(at), row)
            .filter(|_| column.column(at).is_valid(row))
            .map(|(all, range)| all.slice(range.start, range.len()))
    };
    let values = part(3)?;
    let values = values.as_primitive_opt::<Float64Type>().filter(|values| values.null_count() == 0)?.values();
    dense.clear();
    if column.column(0).as_primitive_opt::<Int8Type>()?.value(row) == 1 {
        dense.extend(values.iter().take(MAX_DIM + 1));
        return Some(());
    }
    let (size, indices) = (column.column(1).as_primitive_opt::<Int32Type>()?.value(row), part(2)?);
    let indices = indices.as_primitive_opt::<Int32Type>().filter(|indices| indices.len() == values.len())?.values();
    dense.resize(usize::try_from(size).ok()?.min(MAX_DIM + 1), 0.0);
    indices.iter().zip(values).try_for_each(|(&at, &value)| dense.get_mut(at as usize).map(|slot| *slot = value))
}
