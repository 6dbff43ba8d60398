//! The cells of an Arrow record batch.

use std::ops::Range;

use arrow_array::cast::AsArray;
use arrow_array::types::Decimal128Type;
use arrow_array::{Array, ArrayRef, RecordBatch};
use arrow_buffer::{Buffer, NullBuffer};
use arrow_schema::{DataType, Fields};

use crate::read::binary::columnar::cells::{Batch, Cell, Kind, Leaf};
use crate::read::number::Number;

pub(super) struct Arrays {
    rows: usize,
    columns: Vec<Column>,
}

/// A leaf, taken apart once so that a cell costs little.
struct Column {
    /// Its own and those of the structs that it is in.
    nulls: Option<NullBuffer>,
    /// Each row's place among the values, if it has a dictionary.
    places: Option<Vec<usize>>,
    /// Its lists, from the outermost.
    lists: Vec<ArrayRef>,
    values: ArrayRef,
    value_nulls: Option<NullBuffer>,
    numbers: Option<(Number, Buffer)>,
}

impl Arrays {
    pub fn of(batch: &RecordBatch) -> (Vec<Leaf>, Self) {
        let mut found = Vec::new();
        find_leaves(batch.schema_ref().fields(), batch.columns(), "", None, &mut found);
        let (leaves, columns) = found.into_iter().unzip();
        (leaves, Self { rows: batch.num_rows(), columns })
    }
}

fn find_leaves(
    fields: &Fields,
    arrays: &[ArrayRef],
    prefix: &str,
    nulls: Option<&NullBuffer>,
    found: &mut Vec<(Leaf, Column)>,
) {
    for (field, array) in fields.iter().zip(arrays) {
        // A child may hold anything where its struct is null.
        let (name, nulls) =
            (format!("{prefix}{}", field.name()), NullBuffer::union(nulls, array.logical_nulls().as_ref()));
        if let Some(nested) = array.as_struct_opt() {
            find_leaves(nested.fields(), nested.columns(), &format!("{name}."), nulls.as_ref(), found);
        } else {
            let column = Column::new(array, nulls);
            found.push((Leaf { name, kind: column.kind() }, column));
        }
    }
}

fn number(kind: &DataType) -> Option<Number> {
    let family = [(kind.is_floating(), 'f'), (kind.is_signed_integer(), 'i'), (kind.is_unsigned_integer(), 'u')];
    Number::of(family.into_iter().find(|&(is, _)| is)?.1, kind.primitive_width()?)
}

/// All the values of an array of lists, and which of them are a row's.
fn list(array: &dyn Array, row: Option<usize>) -> Option<(&ArrayRef, Range<usize>)> {
    let range = |start: &dyn Fn(usize) -> usize| row.map_or(0..0, |row| start(row)..start(row + 1));
    if let Some(lists) = array.as_list_opt::<i32>() {
        return Some((lists.values(), range(&|row| lists.offsets()[row] as usize)));
    }
    if let Some(lists) = array.as_list_opt::<i64>() {
        return Some((lists.values(), range(&|row| lists.offsets()[row] as usize)));
    }
    let lists = array.as_fixed_size_list_opt()?;
    Some((lists.values(), range(&|row| row * lists.value_length() as usize)))
}

impl Column {
    fn new(array: &ArrayRef, nulls: Option<NullBuffer>) -> Self {
        let dictionary = array.as_any_dictionary_opt().filter(|dictionary| !dictionary.values().is_empty());
        let (mut lists, mut values) = (Vec::new(), dictionary.map_or(array, |dictionary| dictionary.values()).clone());
        while let Some(inner) = list(&values, None).map(|(inner, _)| inner.clone()) {
            lists.push(std::mem::replace(&mut values, inner));
        }
        let numbers = number(values.data_type()).map(|number| {
            let data = values.to_data();
            (number, data.buffers()[0].slice(data.offset() * number.size()))
        });
        let value_nulls = values.nulls().filter(|nulls| nulls.null_count() > 0).cloned();
        Self {
            nulls,
            places: dictionary.map(|dictionary| dictionary.normalized_keys()),
            lists,
            values,
            value_nulls,
            numbers,
        }
    }

    fn kind(&self) -> Kind {
        match (&self.numbers, self.values.data_type()) {
            (Some((number, _)), _) if !self.lists.is_empty() => Kind::List(*number),
            _ if !self.lists.is_empty() => Kind::Other,
            (Some((number, _)), _) if number.is_float() => Kind::Float,
            (Some(_), _) | (_, DataType::Decimal128(_, 0)) => Kind::Whole,
            (_, DataType::Utf8 | DataType::LargeUtf8 | DataType::Utf8View) => Kind::Text,
            (_, DataType::Binary | DataType::LargeBinary | DataType::BinaryView | DataType::FixedSizeBinary(_)) => {
                Kind::Bytes
            }
            _ => Kind::Other,
        }
    }

    /// Where the value or the list `at` lies among `all` numbers: nowhere if it is missing, and `None` for a matrix.
    fn numbers(&self, number: Number, all: &Buffer, at: usize) -> Option<Range<usize>> {
        let mut range = at..at + 1;
        for lists in &self.lists {
            if range.len() != 1 || lists.is_null(range.start) {
                return (range.len() <= 1).then_some(0..0);
            }
            range = list(lists, Some(range.start))?.1;
        }
        let has_null = self.value_nulls.as_ref().is_some_and(|nulls| range.clone().any(|at| nulls.is_null(at)));
        Some(if has_null { 0..0 } else { range.start * number.size()..all.len().min(range.end * number.size()) })
    }
}

impl Batch for Arrays {
    fn len(&self) -> usize {
        self.rows
    }

    fn cell(&self, leaf: usize, row: usize) -> Cell<'_> {
        let column @ Column { nulls, places, lists, values, numbers, .. } = &self.columns[leaf];
        if nulls.as_ref().is_some_and(|nulls| nulls.is_null(row)) {
            return Cell::Missing;
        }
        let at = places.as_ref().map_or(row, |places| places[row]);
        if let &Some((number, ref all)) = numbers {
            return match column.numbers(number, all, at).map(|range| &all[range]) {
                None => Cell::Matrix,
                Some([]) => Cell::Missing,
                Some(bytes) if lists.is_empty() => Cell::of_number(number, bytes),
                Some(bytes) => Cell::List(number, bytes),
            };
        }
        match values.data_type() {
            _ if !lists.is_empty() => Cell::Missing,
            DataType::Utf8 => Cell::Bytes(values.as_string::<i32>().value(at).as_bytes()),
            DataType::LargeUtf8 => Cell::Bytes(values.as_string::<i64>().value(at).as_bytes()),
            DataType::Utf8View => Cell::Bytes(values.as_string_view().value(at).as_bytes()),
            DataType::Binary => Cell::Bytes(values.as_binary::<i32>().value(at)),
            DataType::LargeBinary => Cell::Bytes(values.as_binary::<i64>().value(at)),
            DataType::BinaryView => Cell::Bytes(values.as_binary_view().value(at)),
            DataType::FixedSizeBinary(_) => Cell::FixedBytes(values.as_fixed_size_binary().value(at)),
            DataType::Decimal128(_, 0) => Cell::Whole(values.as_primitive::<Decimal128Type>().value(at)),
            _ => Cell::Missing,
        }
    }
}
