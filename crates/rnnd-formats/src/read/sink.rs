//! The sink, which collects everything that the parsers read: rows, candidate keys, and notes for the user.
//!
//! One [`Sink`] serves all the files of a read, and checks that they agree in dimension and type. A parser announces
//! its rows with `expect` and writes them with `fill`, or does both for one row with `push_parsed`. At the end `Reader`
//! turns the sink into the public result. A note is a message about a choice that was made, such as a column left out.
//! A row is one vector, and its key is its unique id, which is a number or text.

use std::collections::HashMap;

use rnnd::__private::check_memory;
use rnnd::limits::{MAX_DIM, MAX_ROWS};
use rnnd::{Metric, Rows, bf16, f16};

use super::bits::BitForms;
use super::choice::Field;
use super::conversion::Conversion;
use super::keys::KeyColumns;
use super::number::Number;
use super::options::{Options, Role};
use super::store::Store;
use super::vectors::Vectors;
use crate::error::refuse;
use crate::{Error, Result, lost_offset};

const EMPTY: &str = "it is empty: there are no rows in it";

pub(super) struct Sink {
    pub role: Role,
    /// Whether the file being read is one of the files of a folder. Unlike a file that was named by itself, it may have
    /// no rows.
    pub is_shard: bool,
    options: Options,
    /// The dimension of the rows and the conversion to the type that they are kept in. The first file sets both.
    shape: Option<(usize, Conversion)>,
    store: Store,
    len: usize,
    /// A description of where the vectors came from, such as `the column "embedding"`.
    pub vectors_from: String,
    /// If each value of a vector has its own named column, these are the names in the first such file, in the order of
    /// the vector's values.
    value_names: Vec<String>,
    pub keys: KeyColumns,
    /// The metric that a file names, as HDF5 can.
    pub metric: Option<Metric>,
    pub bit_forms: BitForms,
    pub notes: Vec<String>,
}

impl Sink {
    pub fn new(role: Role, options: &Options, store: Store) -> Self {
        let ((vectors_from, notes), keys) = (Default::default(), KeyColumns::new(options.skips_ids));
        Self {
            role,
            is_shard: false,
            options: options.clone(),
            shape: None,
            store,
            len: 0,
            vectors_from,
            value_names: Vec::new(),
            keys,
            metric: None,
            bit_forms: BitForms::default(),
            notes,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns whether the rows are bit vectors, because the caller says so or the file names Hamming or Jaccard
    /// distance.
    pub fn reads_bits(&self) -> bool {
        self.options.reads_bits || self.metric.is_some_and(Metric::is_for_bits)
    }

    pub fn given_dim(&self) -> Option<usize> {
        self.options.dim
    }

    /// Returns how many more rows may be read before the caller's limit on rows (`--limit`) is reached.
    pub fn wanted(&self) -> usize {
        self.options.limit.unwrap_or(usize::MAX) - self.len
    }

    /// Adds a note for the user, unless there are already `MOST`. A repeat is dropped, because the files of a folder
    /// mostly give the same notes.
    pub fn note(&mut self, note: String) {
        const MOST: usize = 64;
        if self.notes.len() < MOST && !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    /// Reorders `cells`, the positions among `fields` of a vector's values, to match the order that the same names had
    /// in the first file. Files are thus joined by column name, as data frames would be. If the names differ, the order
    /// is left alone and a note says so.
    pub fn match_earlier_columns(&mut self, cells: &mut [usize], fields: &[Field]) {
        let names = Vec::from_iter(cells.iter().map(|&at| fields[at].name.clone()));
        if self.value_names.is_empty() || self.value_names == names {
            self.value_names = names;
            return;
        }
        let mut positions = HashMap::<&String, usize>::from_iter(names.iter().zip(cells.iter().copied()));
        let matched: Option<Vec<usize>> = self.value_names.iter().map(|name| positions.remove(name)).collect();
        match matched.filter(|matched| matched.len() == cells.len()) {
            Some(matched) => cells.copy_from_slice(&matched),
            None => self.note("the files give their columns different names, so those are joined by position".into()),
        }
    }

    /// Reports that the current file has no rows, which is an error unless the file is one of a folder's.
    pub fn found_no_rows(&self) -> Result<()> {
        if self.is_shard { Ok(()) } else { Err(Error::new(EMPTY)) }
    }

    /// Announces rows of `dim` values of the type `number`, and returns the conversion to apply to them. It fails if
    /// they disagree with the caller's options or with earlier files.
    pub fn expect(&mut self, dim: u64, number: Number) -> Result<Conversion> {
        if dim == 0 || dim > MAX_DIM as u64 {
            refuse!("its rows have {dim} values, and the dimension must be from 1 to {MAX_DIM}");
        }
        if let Some(given) = self.options.dim.filter(|&given| given as u64 != dim) {
            refuse!("its rows have {dim} values, but --dim says {given}");
        }
        if self.role == Role::Neighbors && number.is_float() {
            refuse!("it holds floating-point values, and a file of neighbours holds whole-number ids");
        }
        self.bit_forms.has_floats |= number.is_float();
        self.bit_forms.has_booleans |= number == Number::Bool;
        self.bit_forms.has_numbers |= number != Number::Bool;
        let mut kept = match self.options.origin.len() {
            _ if self.role == Role::Neighbors => Number::I64,
            0 => number.kept_as(),
            other if other as u64 != dim => refuse!("its rows have {dim} values, and should have {other}"),
            _ => Number::F32,
        };
        // Files of `bf16` and files of `f32` may be mixed. All rows are then kept as `f32`, including those already
        // stored.
        match (&mut self.shape, kept) {
            (Some((_, Conversion { kept: Number::F32, .. })), Number::Bf16) => kept = Number::F32,
            (Some((dim, earlier @ Conversion { kept: Number::Bf16, .. })), Number::F32) => {
                self.store.widen_bf16(*dim)?;
                earlier.kept = Number::F32;
            }
            _ => {}
        }
        match self.shape.get_or_insert_with(|| (dim as usize, Conversion::new(&self.options, kept))) {
            (earlier, _) if *earlier as u64 != dim => {
                refuse!("its rows have {dim} values, but earlier files' have {earlier}")
            }
            (_, Conversion { kept: earlier, .. }) if *earlier != kept => {
                refuse!("its values are {kept:?}, but earlier files' are {earlier:?}")
            }
            (_, conversion) => conversion.check_cancelled().map(|()| conversion.clone()),
        }
    }

    /// Does what [`Self::expect`] does, for one row of `values` values. `dim` remembers the length of the file's
    /// earlier rows, which this row must match.
    pub fn expect_row(&mut self, values: usize, number: Number, dim: &mut Option<usize>) -> Result<Conversion> {
        match dim.replace(values) {
            Some(dim) if dim != values => refuse!("its vector has {values} values, but the first has {dim}"),
            _ => self.expect(values as u64, number),
        }
    }

    /// Returns the size in bytes of a row as it is kept. It is meaningful only after [`Self::expect`].
    pub fn row_bytes(&self) -> usize {
        self.shape.as_ref().map_or(1, |(dim, conversion)| dim * conversion.kept.size())
    }

    /// Appends `count` rows, whose bytes the callback `fill` writes. The callback is called for each chunk of them,
    /// with the number of the chunk's first row among these `count` rows and with the chunk's bytes.
    pub fn fill(&mut self, count: usize, mut fill: impl FnMut(usize, &mut [u8]) -> Result<()>) -> Result<()> {
        if self.len.saturating_add(count) > MAX_ROWS {
            refuse!("it has more than {MAX_ROWS} rows; read fewer with --limit");
        }
        let (row_bytes, step) = (self.row_bytes(), self.store.chunk_rows(self.row_bytes()));
        self.len += count;
        self.check_memory(0)?;
        (0..count).step_by(step).try_for_each(|first| fill(first, self.store.grow(step.min(count - first), row_bytes)?))
    }

    /// Fails if the rows and keys so far, and `coming` more bytes of keys, could not be built into an index within the
    /// caller's memory limit. Twice the keys' size must also fit in that limit, because the keys are copied when they
    /// are attached to the rows.
    pub fn check_memory(&self, coming: u64) -> Result<()> {
        let keys = self.keys.bytes().saturating_add(coming);
        let check = |limit| check_memory(self.len, keys, limit).and(check_memory(0, keys.saturating_mul(2), limit));
        Ok(self.options.memory.map_or(Ok(()), check)?)
    }

    /// Appends one row of `values` that were parsed from text or gathered one by one. `dim` is as for
    /// [`Self::expect_row`].
    pub fn push_parsed(&mut self, values: &[f64], dim: &mut Option<usize>) -> Result<()> {
        // Text does not say whether its numbers are floats. Floats are never turned into the bytes of a bit vector, so
        // for bit vectors the numbers are announced as integers. They become bytes at the end if all of them fit.
        let conversion =
            self.expect_row(values.len(), if self.reads_bits() { Number::I32 } else { Number::F32 }, dim)?;
        if let Some(at) = values.iter().position(|value| !value.is_finite()) {
            refuse!("value {} is not finite ({})", at + 1, values[at]);
        }
        self.fill(1, |_, row| conversion.wide_row(values.iter().copied(), row))
    }

    fn shape(&self) -> Result<(usize, Conversion)> {
        self.shape.clone().filter(|_| self.len > 0).ok_or_else(|| Error::new(EMPTY))
    }

    pub fn into_vectors(self) -> Result<Vectors> {
        self.check_memory(0)?;
        let ((dim, conversion), row_bytes, reads_bits) = (self.shape()?, self.row_bytes(), self.reads_bits());
        let Self { store, keys, role, len: rows_read, vectors_from, metric, notes, options, bit_forms, .. } = self;
        let rows = match conversion.kept {
            Number::U8 if reads_bits => bit_forms.rows_of_bytes(store.finish(row_bytes)?, dim)?,
            Number::F32 if reads_bits => bit_forms.rows_of_numbers(store.finish(row_bytes)?, dim)?,
            Number::F16 => Rows::of_buffer(store.finish::<f16>(row_bytes)?, dim)?,
            Number::Bf16 => Rows::of_buffer(store.finish::<bf16>(row_bytes)?, dim)?,
            Number::U8 => Rows::of_buffer(store.finish::<u8>(row_bytes)?, dim)?,
            Number::I8 => Rows::of_buffer(store.finish::<i8>(row_bytes)?, dim)?,
            _ => Rows::of_buffer(store.finish::<f32>(row_bytes)?, dim)?,
        };
        let lost_offset = conversion.has_rounded().then(|| lost_offset(&rows)).flatten();
        let (keys_from, key_kind, labels_from) = Default::default();
        let vectors =
            Vectors { rows, metric, notes, rows_read, vectors_from, keys_from, key_kind, lost_offset, labels_from };
        keys.attach(vectors, role, &options)
    }

    /// Ends the reading of a ground truth. Returns each row as the ids of one query's true neighbours, without the
    /// negative numbers that pad a short row.
    pub fn into_neighbors(self) -> Result<Vec<Vec<u64>>> {
        let ((dim, _), row_bytes) = (self.shape()?, self.row_bytes());
        let without_padding = |row: &[i64]| row.iter().filter_map(|&id| id.try_into().ok()).collect();
        Ok(rnnd_support::collect(self.store.finish::<i64>(row_bytes)?.chunks_exact(dim).map(without_padding))?)
    }
}
