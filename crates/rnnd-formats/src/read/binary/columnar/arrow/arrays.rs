//! Gives access to the cells of an Arrow record batch, whose buffers the module `body` has loaded. A cell is one
//! column's value in one row.
//!
//! An [`Array`] is one column's values in Arrow's memory layout. [`Columns`] holds the arrays of a batch's leaves (its
//! columns, with structs flattened into their fields), and presents their cells to the module `table`, which takes the
//! vectors and their ids from them.

use std::collections::HashMap;
use std::ops::Range;
use std::rc::Rc;

use super::body::Body;
use super::flatbuffer::damaged;
use super::schema::{Field, Type};
use crate::Result;
use crate::read::binary::columnar::cells::{Batch, Cell};
use crate::read::number::Number;

/// A view of a string has four 32-bit words. The first is the length. A string of up to this many bytes follows inline.
/// For a longer one, the other words are its first four bytes, the number of a buffer, and an offset in that buffer.
const INLINE_BYTES: usize = 12;
const VIEW_BYTES: usize = 16;

pub(super) struct Array {
    pub kind: Type,
    pub len: usize,
    pub has_nulls: bool,
    /// The first buffer is the validity bitmap, with a set bit for each value that is not null. The others depend on
    /// the type.
    pub buffers: Vec<Vec<u8>>,
    /// For an array of lists, the array that has the lists' items.
    pub item: Option<Box<Array>>,
}

impl Array {
    /// Returns whether every value lies within the array's buffers. The other methods rely on that, and may panic
    /// otherwise.
    pub fn is_in_bounds(&self) -> bool {
        let has = |buffer: usize, size: usize| {
            self.len.checked_mul(size).is_some_and(|bytes| bytes <= self.buffers[buffer].len())
        };
        let items = self.item.as_ref().map_or(0, |item| item.len);
        let are_within = |offsets: Number, end: usize| {
            let is_within = |at: usize| {
                self.offset(offsets, at) <= self.offset(offsets, at + 1) && self.offset(offsets, at + 1) <= end
            };
            self.len == 0 || self.len < self.buffers[1].len() / offsets.size() && (0..self.len).all(is_within)
        };
        let has_values = match self.kind {
            Type::Number(number) => has(1, number.size()),
            Type::Decimal(size) | Type::FixedBytes(size) => has(1, size),
            Type::Bytes(_, offsets) => are_within(offsets, self.buffers[2].len()),
            Type::Views(_) => has(1, VIEW_BYTES),
            Type::List(offsets) => are_within(offsets, items),
            Type::ListView(number) => {
                has(1, number.size())
                    && has(2, number.size())
                    && (0..self.len).all(|at| self.viewed_items(number, at).end <= items)
            }
            Type::FixedList(size) => self.len.checked_mul(size).is_some_and(|needed| needed <= items),
            Type::Struct => true,
            Type::Other(_) => return false,
        };
        has_values
            && (!self.has_nulls || self.len.div_ceil(8) <= self.buffers[0].len())
            && (!matches!(self.kind, Type::Views(_))
                || (0..self.len).all(|at| self.is_null(at) || self.view(at).is_some()))
    }

    fn is_null(&self, at: usize) -> bool {
        self.has_nulls && self.buffers[0][at / 8] >> (at % 8) & 1 == 0
    }

    fn values(&self, size: usize, range: Range<usize>) -> &[u8] {
        &self.buffers[1][range.start * size..range.end * size]
    }

    /// Reads entry `at` of the offsets buffer, whose entries have the type `number`. A negative offset becomes
    /// `usize::MAX`, so that it fails every bounds check.
    fn offset(&self, number: Number, at: usize) -> usize {
        number.little().whole(self.values(number.size(), at..at + 1)).try_into().unwrap_or(usize::MAX)
    }

    /// Returns the range of items of list `at` in a list view, whose offsets and lengths have the type `number`.
    fn viewed_items(&self, number: Number, at: usize) -> Range<usize> {
        let len = number.little().whole(&self.buffers[2][at * number.size()..][..number.size()]);
        let start = self.offset(number, at);
        start..start.saturating_add(len.try_into().unwrap_or(usize::MAX))
    }

    /// Returns the bytes of string `at` in an array of views, or `None` if the view points outside the buffers.
    fn view(&self, at: usize) -> Option<&[u8]> {
        let view = self.values(VIEW_BYTES, at..at + 1);
        let [len, _, buffer, start] = [0, 1, 2, 3].map(|word| u32::from_le_bytes(view.as_chunks().0[word]) as usize);
        if len <= INLINE_BYTES {
            Some(&view[4..][..len])
        } else {
            self.buffers[2..].get(buffer)?.get(start..)?.get(..len)
        }
    }

    fn cell(&self, at: usize) -> Cell<'_> {
        let between = |offsets: Number| self.offset(offsets, at)..self.offset(offsets, at + 1);
        match self.kind {
            _ if self.is_null(at) => Cell::Missing,
            Type::Number(number) => Cell::of_number(number, self.values(number.size(), at..at + 1)),
            Type::Decimal(size) => Cell::of_decimal(self.values(size, at..at + 1).iter().rev()),
            Type::FixedBytes(size) => Cell::FixedBytes(self.values(size, at..at + 1)),
            Type::Bytes(_, offsets) => Cell::Bytes(&self.buffers[2][between(offsets)]),
            Type::Views(_) => self.view(at).map_or(Cell::Missing, Cell::Bytes),
            Type::List(offsets) => self.list(between(offsets)),
            Type::ListView(number) => self.list(self.viewed_items(number, at)),
            Type::FixedList(size) => self.list(at * size..(at + 1) * size),
            Type::Struct | Type::Other(_) => Cell::Missing,
        }
    }

    /// Returns the cell for the list that consists of `items`. A list of exactly one list counts as that inner list.
    fn list(&self, items: Range<usize>) -> Cell<'_> {
        match self.item.as_deref().filter(|_| !items.is_empty()).map(|item| (item, item.kind)) {
            Some((item, Type::Number(_))) if item.has_nulls && items.clone().any(|at| item.is_null(at)) => {
                Cell::Missing
            }
            Some((item, Type::Number(number))) => Cell::List(number, item.values(number.size(), items)),
            Some((item, _)) if items.len() == 1 => item.cell(items.start),
            Some(_) => Cell::Matrix,
            None => Cell::Missing,
        }
    }
}

/// The values of each dictionary, by its id. There is one array for the first message, and one for each later delta (a
/// message that adds values to the dictionary).
pub(super) type Dictionaries = HashMap<u64, Vec<Rc<Array>>>;

struct Column {
    /// The structs that enclose this leaf. In a row where one of them is null, the leaf's own value is arbitrary.
    parents: Vec<Rc<Array>>,
    array: Array,
    /// If the leaf is dictionary-encoded, these are the dictionary's arrays, and `array` holds indices into them.
    dictionary: Option<Vec<Rc<Array>>>,
}

pub(super) struct Columns {
    rows: usize,
    /// One entry for each leaf, which is `None` if the leaf was not loaded.
    columns: Vec<Option<Column>>,
}

impl Columns {
    /// Loads from `body` a batch of `rows` rows with the schema's `fields`. `wanted` says for each leaf whether to load
    /// it.
    pub fn read(
        body: &mut Body<'_>,
        rows: usize,
        fields: &[Field],
        dictionaries: &Dictionaries,
        wanted: &[bool],
    ) -> Result<Self> {
        let mut columns = Self { rows, columns: Vec::new() };
        columns.add(body, fields, &[], dictionaries, wanted).map(|()| columns)
    }

    fn add(
        &mut self,
        body: &mut Body<'_>,
        fields: &[Field],
        parents: &[Rc<Array>],
        dictionaries: &Dictionaries,
        wanted: &[bool],
    ) -> Result<()> {
        for field in fields {
            let is_wanted = field.is_struct() || wanted[self.columns.len()];
            let array =
                if field.is_struct() { body.array(Type::Struct, &[], true) } else { body.field(field, is_wanted) }?;
            if is_wanted && array.len < self.rows {
                return Err(damaged());
            }
            if field.is_struct() {
                self.add(body, &field.children, &[parents, &[Rc::new(array)]].concat(), dictionaries, wanted)?;
                continue;
            }
            let dictionary = field.dictionary.map(|(id, _)| dictionaries.get(&id).cloned().unwrap_or_default());
            let column = Column { parents: parents.into(), array, dictionary };
            let is_listed = |row: usize| column.array.is_null(row) || column.entry(row).is_some();
            if is_wanted && column.dictionary.is_some() && !(0..self.rows).all(is_listed) {
                return Err(damaged());
            }
            self.columns.push(is_wanted.then_some(column));
        }
        Ok(())
    }
}

impl Column {
    /// Looks up the dictionary index that `row` has. Returns `None` if the index is null or out of range.
    fn entry(&self, row: usize) -> Option<Cell<'_>> {
        let Cell::Whole(index) = self.array.cell(row) else { return None };
        let mut index = usize::try_from(index).ok()?;
        for piece in self.dictionary.as_ref()? {
            if index < piece.len {
                return Some(piece.cell(index));
            }
            index -= piece.len;
        }
        None
    }
}

impl Batch for Columns {
    fn len(&self) -> usize {
        self.rows
    }

    fn cell(&self, leaf: usize, row: usize) -> Cell<'_> {
        match self.columns[leaf].as_ref().filter(|column| !column.parents.iter().any(|parent| parent.is_null(row))) {
            Some(column) if column.dictionary.is_some() => column.entry(row).unwrap_or(Cell::Missing),
            Some(column) => column.array.cell(row),
            None => Cell::Missing,
        }
    }
}
