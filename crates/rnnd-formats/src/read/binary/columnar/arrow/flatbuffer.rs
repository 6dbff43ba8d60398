//! A minimal reader of FlatBuffers, the serialisation format of Arrow's metadata.
//!
//! A flatbuffer is a tree of tables (records with optional fields), which refer to each other by relative offsets. The
//! file may be damaged, so every offset is checked against the buffer's bounds as it is followed.

use crate::{Error, Result};

/// One table of a flatbuffer. Its methods take a field's number, which counts from 0 in the order of the `.fbs` schema.
/// A union takes two numbers: one for its type, and the next for its value.
#[derive(Clone, Copy)]
pub(super) struct Table<'a> {
    bytes: &'a [u8],
    start: usize,
}

pub(super) fn damaged() -> Error {
    Error::new("its Arrow metadata is damaged")
}

fn at<const N: usize>(bytes: &[u8], start: usize) -> Result<[u8; N]> {
    bytes.get(start..).and_then(<[u8]>::first_chunk).copied().ok_or_else(damaged)
}

/// Reads the relative offset that is stored at `position`, and returns the position that it points to.
fn follow(bytes: &[u8], position: usize) -> Result<usize> {
    position.checked_add(u32::from_le_bytes(at(bytes, position)?) as usize).ok_or_else(damaged)
}

impl<'a> Table<'a> {
    pub fn root(bytes: &'a [u8]) -> Result<Self> {
        Ok(Self { bytes, start: follow(bytes, 0)? })
    }

    /// Returns the position of `field` in the buffer, or `None` if the field is absent.
    ///
    /// A table starts with the distance back to its vtable. The vtable has two 16-bit sizes (its own and the table's),
    /// and then each field's 16-bit offset in the table, which is zero for an absent field.
    fn position(self, field: usize) -> Result<Option<usize>> {
        let back = i32::from_le_bytes(at(self.bytes, self.start)?);
        let vtable = self
            .start
            .checked_sub_signed(back as isize)
            .filter(|&vtable| vtable < self.bytes.len())
            .ok_or_else(damaged)?;
        let entry = |offset: usize| at(self.bytes, vtable + offset).map(|bytes| usize::from(u16::from_le_bytes(bytes)));
        let offset = if 4 + 2 * field < entry(0)? { entry(4 + 2 * field)? } else { 0 };
        Ok((offset > 0).then(|| self.start + offset))
    }

    /// Reads `field` as an unsigned number of `N` bytes. An absent field gives zero.
    pub fn number<const N: usize>(self, field: usize) -> Result<u64> {
        let bytes = self.position(field)?.map_or(Ok([0; N]), |position| at(self.bytes, position))?;
        Ok(bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub fn table(self, field: usize) -> Result<Option<Self>> {
        self.position(field)?.map(|position| Ok(Self { start: follow(self.bytes, position)?, ..self })).transpose()
    }

    /// Returns the byte range of the vector `field`, whose items have `size` bytes each. An absent field gives an empty
    /// range.
    fn items(self, field: usize, size: usize) -> Result<std::ops::Range<usize>> {
        let Some(position) = self.position(field)? else { return Ok(0..0) };
        let start = follow(self.bytes, position)?;
        let len = (u32::from_le_bytes(at(self.bytes, start)?) as usize).saturating_mul(size);
        Some(start + 4..(start + 4).saturating_add(len))
            .filter(|items| items.end <= self.bytes.len())
            .ok_or_else(damaged)
    }

    pub fn text(self, field: usize) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.bytes[self.items(field, 1)?]).into())
    }

    /// Reads `field` as a vector of structs that each consist of `N` 64-bit numbers.
    pub fn structs<const N: usize>(self, field: usize) -> Result<Vec<[u64; N]>> {
        let words = self.bytes[self.items(field, 8 * N)?].as_chunks::<8>().0;
        Ok(words.as_chunks::<N>().0.iter().map(|words| words.map(u64::from_le_bytes)).collect())
    }

    pub fn tables(self, field: usize) -> Result<Vec<Self>> {
        self.items(field, 4)?
            .step_by(4)
            .map(|position| Ok(Self { start: follow(self.bytes, position)?, ..self }))
            .collect()
    }
}
