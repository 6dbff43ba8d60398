//! Where every reader puts its rows, a chunk at a time, and says what it took and left out.

use rnnd::limits::{MAX_DIM, MAX_ROWS};
use rnnd::{Metric, Rows, f16};

use super::keys::KeyColumns;
use super::number::{Number, fits_f32};
use super::options::{Options, Role};
use super::store::Store;
use super::vectors::Vectors;
use crate::error::refuse;
use crate::{Error, Result};

const EMPTY: &str = "it is empty: there are no rows in it";

pub(super) struct Sink {
    pub role: Role,
    /// Whether the file being read is one of a folder's, and so may have no rows.
    pub is_shard: bool,
    limit: usize,
    given_dim: Option<usize>,
    memory: Option<u64>,
    /// The dimension and the kept type, once the first file has told them.
    shape: Option<(usize, Number)>,
    store: Store,
    len: usize,
    pub vectors_from: String,
    pub keys: KeyColumns,
    pub metric: Option<Metric>,
    pub notes: Vec<String>,
}

impl Sink {
    pub fn new(role: Role, options: &Options, store: Store) -> Self {
        let (vectors_from, keys, notes) = Default::default();
        let (limit, given_dim) = (options.limit.unwrap_or(usize::MAX), options.dim);
        Self {
            role,
            is_shard: false,
            limit,
            given_dim,
            memory: options.memory,
            shape: None,
            store,
            len: 0,
            vectors_from,
            keys,
            metric: None,
            notes,
        }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    /// How many more rows are wanted.
    pub fn wanted(&self) -> usize {
        self.limit - self.len
    }

    /// The shards of a folder mostly have the same notes, which are kept once.
    pub fn note(&mut self, note: String) {
        const MOST: usize = 64;
        if self.notes.len() < MOST && !self.notes.contains(&note) {
            self.notes.push(note);
        }
    }

    pub fn found_no_rows(&self) -> Result<()> {
        if self.is_shard { Ok(()) } else { Err(Error::new(EMPTY)) }
    }

    /// Announces a file's rows, and returns the type to convert them to.
    pub fn expect(&mut self, dim: u64, number: Number) -> Result<Number> {
        if dim == 0 || dim > MAX_DIM as u64 {
            refuse!("its rows have {dim} values, and the dimension must be from 1 to {MAX_DIM}");
        }
        if let Some(given) = self.given_dim.filter(|&given| given as u64 != dim) {
            refuse!("its rows have {dim} values, but --dim says {given}");
        }
        if self.role == Role::Neighbors && number.is_float() {
            refuse!("it holds floating-point values, and a file of neighbours holds whole-number ids");
        }
        let kept = if self.role == Role::Neighbors { Number::I64 } else { number.kept_as() };
        match self.shape {
            None => self.shape = Some((dim as usize, kept)),
            Some((earlier, _)) if earlier as u64 != dim => {
                refuse!("its rows have {dim} values, but earlier files' have {earlier}")
            }
            Some((_, earlier)) if earlier != kept => {
                refuse!("its values are {kept:?}, but earlier files' are {earlier:?}")
            }
            Some(_) => {}
        }
        Ok(kept)
    }

    /// [`Self::expect`] for one row, which must have the dimension `dim` of those before it in the file.
    pub fn expect_row(&mut self, values: usize, number: Number, dim: &mut Option<usize>) -> Result<Number> {
        match dim.replace(values) {
            Some(dim) if dim != values => refuse!("its vector has {values} values, but the first has {dim}"),
            _ => self.expect(values as u64, number),
        }
    }

    pub fn row_bytes(&self) -> usize {
        self.shape.map_or(1, |(dim, kept)| dim * kept.size())
    }

    /// Appends `count` rows. `fill` gets a chunk of them at a time, and the number of its first row among these.
    pub fn fill(&mut self, count: usize, mut fill: impl FnMut(usize, &mut [u8]) -> Result<()>) -> Result<()> {
        if self.len.saturating_add(count) > MAX_ROWS {
            refuse!("it has more than {MAX_ROWS} rows; read fewer with --limit");
        }
        let (row_bytes, step) = (self.row_bytes(), self.store.chunk_rows(self.row_bytes()));
        self.len += count;
        self.memory.map_or(Ok(()), |limit| rnnd::__private::check_memory(self.len, limit)).map_err(Error::new)?;
        (0..count).step_by(step).try_for_each(|first| fill(first, self.store.grow(step.min(count - first), row_bytes)?))
    }

    /// Appends a row that was written as text, or is gathered value by value.
    pub fn push_parsed(&mut self, values: &[f64], dim: &mut Option<usize>) -> Result<()> {
        self.expect_row(values.len(), Number::F32, dim)?;
        if let Some(at) = values.iter().position(|value| !value.is_finite()) {
            refuse!("value {} is not finite ({})", at + 1, values[at]);
        }
        fits_f32(values.iter().copied())?;
        self.fill(1, |_, row| {
            row.as_chunks_mut()
                .0
                .iter_mut()
                .zip(values)
                .for_each(|(slot, &value)| *slot = (value as f32).to_le_bytes());
            Ok(())
        })
    }

    fn shape(&self) -> Result<(usize, Number)> {
        self.shape.filter(|_| self.len > 0).ok_or_else(|| Error::new(EMPTY))
    }

    pub fn into_vectors(self, options: &Options) -> Result<Vectors> {
        let (shape, row_bytes) = (self.shape()?, self.row_bytes());
        let Self { store, keys, role, len: rows_read, vectors_from, metric, notes, .. } = self;
        let rows = match shape {
            (dim, Number::F16) => Rows::of_buffer(store.finish::<f16>(row_bytes)?, dim)?,
            (dim, Number::U8) => Rows::of_buffer(store.finish::<u8>(row_bytes)?, dim)?,
            (dim, Number::I8) => Rows::of_buffer(store.finish::<i8>(row_bytes)?, dim)?,
            (dim, _) => Rows::of_buffer(store.finish::<f32>(row_bytes)?, dim)?,
        };
        keys.attach(
            Vectors { rows, metric, notes, rows_read, vectors_from, keys_from: None, key_kind: None },
            role,
            options.key_kind,
        )
    }

    pub fn into_neighbors(self) -> Result<Vec<Vec<u64>>> {
        let ((dim, _), row_bytes) = (self.shape()?, self.row_bytes());
        let without_padding = |row: &[i64]| row.iter().filter_map(|&id| id.try_into().ok()).collect();
        Ok(rnnd_support::collect(self.store.finish::<i64>(row_bytes)?.chunks_exact(dim).map(without_padding))?)
    }
}
