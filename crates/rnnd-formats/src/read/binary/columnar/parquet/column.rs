//! Decodes one column of a Parquet row group into cells, a batch of rows at a time. A cell is the column's value in one
//! row, and may be a whole list.
//!
//! Parquet stores nested lists as a flat run of entries, each with two levels. A repetition level of 0 starts a row,
//! and the highest repetition level continues the innermost list. A definition level below the highest marks a null or
//! an empty list, for which no value is stored.

use std::ops::Range;

use bytemuck::cast_slice;
use parquet::column::reader::{ColumnReader, ColumnReaderImpl};
use parquet::data_type::{
    BoolType, ByteArrayType, DataType, DoubleType, FixedLenByteArrayType, FloatType, Int32Type, Int64Type,
};
use parquet::schema::types::ColumnDescriptor;

use super::schema::Form;
use crate::error::refuse;
use crate::read::binary::columnar::cells::Cell;
use crate::read::number::Number;
use crate::{Error, Result};

/// If more than this many consecutive reads return nothing, the column is taken to have ended early, and reading fails.
const MOST_EMPTY_PAGES: usize = 1024;

#[derive(Default)]
struct Levels {
    definitions: Vec<i16>,
    repetitions: Vec<i16>,
}

/// A typed column reader, and the values of its current batch.
struct Values<T: DataType>(ColumnReaderImpl<T>, Vec<T::T>);

impl<T: DataType> Values<T> {
    /// Decodes the next `rows` rows into the values and the levels, and returns the number of values.
    fn advance(&mut self, rows: usize, Levels { definitions, repetitions }: &mut Levels) -> Result<usize> {
        self.1.clear();
        definitions.clear();
        repetitions.clear();
        let (mut found, mut fruitless) = (0, 0);
        // The reader returns nothing both at the column's end and at a page (a block of the column) with no values,
        // which PyArrow may write. So a read that returns nothing is retried.
        while found < rows {
            let outcome = self.0.read_records(rows - found, Some(definitions), Some(repetitions), &mut self.1);
            let (more, _, levels) = outcome.map_err(Error::new)?;
            (found, fruitless) = (found + more, if levels > 0 { 0 } else { fruitless + 1 });
            if fruitless > MOST_EMPTY_PAGES {
                refuse!("a column has fewer rows than its row group");
            }
        }
        Ok(self.1.len())
    }
}

enum Typed {
    Bool(Values<BoolType>),
    F32(Values<FloatType>),
    F64(Values<DoubleType>),
    I32(Values<Int32Type>),
    I64(Values<Int64Type>),
    Bytes(Values<ByteArrayType>),
    Fixed(Values<FixedLenByteArrayType>),
    Unread,
}

pub(super) struct Column {
    typed: Typed,
    form: Form,
    /// The column's highest definition level, which marks a stored value.
    max_definition: i16,
    /// The column's highest repetition level, which is 0 if it has no lists.
    max_repetition: i16,
    levels: Levels,
    /// The batch's values as little-endian bytes if they are `i8`, `u8` or `f16`, which the reader gives as `i32` or as
    /// separate byte arrays. For other types it is empty.
    narrowed: Vec<u8>,
    /// The range of each row's values in the batch. The range is empty if the cell is missing or has a null in it, and
    /// is `None` if the cell is a matrix of several lists.
    rows: Vec<Option<Range<usize>>>,
}

impl Column {
    pub fn new(reader: ColumnReader, form: Form, descriptor: &ColumnDescriptor) -> Self {
        let typed = match reader {
            ColumnReader::BoolColumnReader(reader) => Typed::Bool(Values(reader, Vec::new())),
            ColumnReader::FloatColumnReader(reader) => Typed::F32(Values(reader, Vec::new())),
            ColumnReader::DoubleColumnReader(reader) => Typed::F64(Values(reader, Vec::new())),
            ColumnReader::Int32ColumnReader(reader) => Typed::I32(Values(reader, Vec::new())),
            ColumnReader::Int64ColumnReader(reader) => Typed::I64(Values(reader, Vec::new())),
            ColumnReader::ByteArrayColumnReader(reader) => Typed::Bytes(Values(reader, Vec::new())),
            ColumnReader::FixedLenByteArrayColumnReader(reader) => Typed::Fixed(Values(reader, Vec::new())),
            _ => Typed::Unread,
        };
        let (levels, narrowed, rows) = Default::default();
        Self {
            typed,
            form,
            max_definition: descriptor.max_def_level(),
            max_repetition: descriptor.max_rep_level(),
            levels,
            narrowed,
            rows,
        }
    }

    pub fn advance(&mut self, rows: usize) -> Result<()> {
        let count = match &mut self.typed {
            Typed::Bool(values) => values.advance(rows, &mut self.levels),
            Typed::F32(values) => values.advance(rows, &mut self.levels),
            Typed::F64(values) => values.advance(rows, &mut self.levels),
            Typed::I32(values) => values.advance(rows, &mut self.levels),
            Typed::I64(values) => values.advance(rows, &mut self.levels),
            Typed::Bytes(values) => values.advance(rows, &mut self.levels),
            Typed::Fixed(values) => values.advance(rows, &mut self.levels),
            Typed::Unread => Ok(0),
        }?;
        self.narrowed.clear();
        match (&self.typed, self.form) {
            (Typed::I32(values), Form::Number(Number::I8 | Number::U8)) => {
                self.narrowed.extend(values.1.iter().map(|&value| value as u8))
            }
            (Typed::I32(values), Form::Number(Number::F16)) => {
                self.narrowed.extend(values.1.iter().flat_map(|&value| (value as u16).to_le_bytes()))
            }
            (Typed::Fixed(values), Form::Number(_)) => {
                values.1.iter().for_each(|half| self.narrowed.extend_from_slice(half.data()))
            }
            _ => {}
        }
        self.find_rows(rows, count);
        Ok(())
    }

    /// Fills `self.rows` from the levels of a batch that has `rows` rows and `values` stored values.
    fn find_rows(&mut self, rows: usize, values: usize) {
        let Levels { definitions, repetitions } = &self.levels;
        let (has_gaps, mut level, mut value) = (definitions.len() > values, 0, 0);
        self.rows.clear();
        for _ in 0..rows {
            let later = repetitions.get(level + 1..).unwrap_or_default();
            let inner = run_of(later, self.max_repetition);
            // The row has `len` entries, of which `1 + inner` are in its first innermost list. Any more make it a
            // matrix.
            let len = 1 + inner + later[inner..].iter().take_while(|&&repetition| repetition != 0).count();
            let is_defined = |definition: &&i16| **definition == self.max_definition;
            let stored = if has_gaps { definitions[level..][..len].iter().filter(is_defined).count() } else { len };
            self.rows.push((len == 1 + inner).then_some(value..if stored == len { value + len } else { value }));
            (level, value) = (level + len, value + stored);
        }
    }

    pub fn cell(&self, row: usize) -> Cell<'_> {
        let Some(range) = self.rows[row].clone() else { return Cell::Matrix };
        let all = match &self.typed {
            _ if range.is_empty() => return Cell::Missing,
            _ if !self.narrowed.is_empty() => &self.narrowed,
            Typed::Bool(values) => cast_slice(&values.1),
            Typed::F32(values) => cast_slice(&values.1),
            Typed::F64(values) => cast_slice(&values.1),
            Typed::I32(values) => cast_slice(&values.1),
            Typed::I64(values) => cast_slice(&values.1),
            Typed::Bytes(values) => values.1[range.start].data(),
            Typed::Fixed(values) => values.1[range.start].data(),
            Typed::Unread => return Cell::Missing,
        };
        match self.form {
            Form::Number(number) => {
                let bytes = &all[range.start * number.size()..range.end * number.size()];
                if self.max_repetition > 0 { Cell::List(number, bytes) } else { Cell::of_number(number, bytes) }
            }
            Form::Decimal => Cell::of_decimal(all.iter()),
            Form::Bytes if matches!(self.typed, Typed::Fixed(_)) => Cell::FixedBytes(all),
            Form::Text | Form::Bytes => Cell::Bytes(all),
            _ => Cell::Missing,
        }
    }
}

/// Counts how many of the first `levels` equal `level`. It compares whole blocks first, which the compiler vectorises.
fn run_of(levels: &[i16], level: i16) -> usize {
    const BLOCK: usize = 16;
    let whole = BLOCK * levels.as_chunks::<BLOCK>().0.iter().take_while(|&&block| block == [level; BLOCK]).count();
    whole + levels[whole..].iter().take_while(|&&other| other == level).count()
}
