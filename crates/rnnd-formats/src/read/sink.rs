//! Where every reader puts its rows.

use std::collections::HashSet;

use rnnd::limits::{MAX_DIM, MAX_ROWS};
use rnnd::{Metric, Rows, f16};
use rnnd_support::Buffer;

use super::number::{Number, fits_f32};
use super::{Role, Vectors};
use crate::error::{quoted, refuse};
use crate::{Error, Result};

/// Rows of unknown number gather in chunks up to this size, so that joining them holds little twice.
const CHUNK_BYTES: usize = 32 << 20;

/// What the texts that come with rows are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Keys {
    #[default]
    None,
    /// Distinct: ids if they are all whole numbers, and otherwise labels.
    Ids,
    Labels,
}

pub(super) struct Sink {
    pub role: Role,
    limit: usize,
    /// The dimension and the kept type, once the first file has told them.
    shape: Option<(usize, Number)>,
    chunks: Vec<Buffer<u8>>,
    /// Unused bytes in the last chunk.
    spare: usize,
    len: usize,
    keys_are: Keys,
    pub keys: Vec<String>,
    pub metric: Option<Metric>,
    pub notes: Vec<String>,
}

impl Sink {
    pub fn new(role: Role, limit: Option<usize>) -> Self {
        let (chunks, keys_are, keys, notes) = Default::default();
        Self {
            role,
            limit: limit.unwrap_or(usize::MAX),
            shape: None,
            chunks,
            spare: 0,
            len: 0,
            keys_are,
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

    /// Announces a file's rows, and returns the type to convert them to.
    pub fn expect(&mut self, dim: u64, number: Number) -> Result<Number> {
        if dim == 0 || dim > MAX_DIM as u64 {
            refuse!("its rows have {dim} values, and the dimension must be from 1 to {MAX_DIM}");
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

    /// Adds the keys of the file just read.
    pub fn add_keys(&mut self, are: Keys, keys: Vec<String>) {
        if !keys.is_empty() {
            self.keys_are = if self.keys.is_empty() || are == self.keys_are { are } else { Keys::Labels };
            self.keys.extend(keys);
        }
    }

    pub fn row_bytes(&self) -> usize {
        self.shape.map_or(1, |(dim, kept)| dim * kept.size())
    }

    /// Appends `count` rows for the caller to fill.
    pub fn rows(&mut self, count: usize) -> Result<&mut [u8]> {
        if self.len.saturating_add(count) > MAX_ROWS {
            refuse!("it has more than {MAX_ROWS} rows; read fewer with --limit");
        }
        let bytes = count.saturating_mul(self.row_bytes());
        if bytes > self.spare || self.chunks.is_empty() {
            self.spare = bytes.max(CHUNK_BYTES.min(self.len * self.row_bytes()));
            self.chunks.push_mut(Buffer::default()).reserve(self.spare).map_err(Error::new)?;
        }
        (self.spare, self.len) = (self.spare - bytes, self.len + count);
        self.chunks.last_mut().map_or(Ok(&mut [][..]), |chunk| chunk.grow(bytes).map_err(Error::new))
    }

    /// Appends a row that was written as text.
    pub fn push_parsed(&mut self, values: &[f64]) -> Result<()> {
        if let Some(at) = values.iter().position(|value| !value.is_finite()) {
            refuse!("value {} is not finite ({})", at + 1, values[at]);
        }
        fits_f32(values.iter().copied())?;
        let slots = self.rows(1)?.as_chunks_mut().0;
        slots.iter_mut().zip(values).for_each(|(slot, &value)| *slot = (value as f32).to_le_bytes());
        Ok(())
    }

    fn values<T: bytemuck::Pod>(&mut self) -> Result<Buffer<T>> {
        let mut all = Buffer::default();
        if self.chunks.len() == 1 {
            all = self.chunks.remove(0);
        } else {
            all.reserve(self.len * self.row_bytes()).map_err(Error::new)?;
            self.chunks.drain(..).try_for_each(|chunk| all.extend(&chunk)).map_err(Error::new)?;
        }
        Ok(all.cast().expect("buffers are aligned and hold whole rows"))
    }

    fn shape(&self) -> Result<(usize, Number)> {
        self.shape.filter(|_| self.len > 0).ok_or_else(|| Error::new("it is empty: there are no rows in it"))
    }

    pub fn into_vectors(mut self) -> Result<Vectors> {
        let mut rows = match self.shape()? {
            (dim, Number::F16) => Rows::owned(self.values::<f16>()?, dim)?,
            (dim, Number::U8) => Rows::owned(self.values::<u8>()?, dim)?,
            (dim, Number::I8) => Rows::owned(self.values::<i8>()?, dim)?,
            (dim, _) => Rows::owned(self.values::<f32>()?, dim)?,
        };
        if self.keys_are != Keys::None && self.keys.len() != self.len {
            refuse!("only some of the files have ids or labels; to do without, pass --id-column none");
        }
        if self.keys_are == Keys::Ids && self.role == Role::Base {
            let mut seen = HashSet::new();
            if let Some(key) = self.keys.iter().find(|key| !seen.insert(key.as_str())) {
                refuse!(
                    "id {} is repeated; choose another column with --id-column, or pass --id-column none",
                    quoted(key)
                );
            }
        }
        rows = match (self.keys_are, self.keys.iter().map(|key| whole_number(key)).collect::<Option<Vec<_>>>()) {
            (Keys::None, _) => rows,
            (Keys::Ids, Some(ids)) => rows.ids(ids)?,
            _ => rows.labels(self.keys)?,
        };
        self.notes.dedup();
        Ok(Vectors { rows, metric: self.metric, notes: self.notes })
    }

    pub fn into_neighbors(mut self) -> Result<Vec<Vec<u64>>> {
        let (dim, _) = self.shape()?;
        let without_padding = |row: &[i64]| row.iter().filter_map(|&id| id.try_into().ok()).collect();
        Ok(self.values::<i64>()?.chunks_exact(dim).map(without_padding).collect())
    }
}

/// The number that `key` is, if writing it back loses nothing but a `.0`.
pub(super) fn whole_number(key: &str) -> Option<u64> {
    let digits = key.strip_suffix(".0").unwrap_or(key);
    digits.parse().ok().filter(|_| digits == "0" || !digits.starts_with(['0', '+']))
}
