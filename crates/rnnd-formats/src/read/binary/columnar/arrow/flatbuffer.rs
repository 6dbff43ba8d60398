//! Tables in a flatbuffer, which Arrow's metadata is. Every offset is checked as it is followed.

use crate::{Error, Result};

/// Its fields are numbered in the order of its schema.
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

/// Where the offset at `place` leads.
fn follow(bytes: &[u8], place: usize) -> Result<usize> {
    place.checked_add(u32::from_le_bytes(at(bytes, place)?) as usize).ok_or_else(damaged)
}

impl<'a> Table<'a> {
    pub fn root(bytes: &'a [u8]) -> Result<Self> {
        Ok(Self { bytes, start: follow(bytes, 0)? })
    }

    /// A table starts with the way back to its vtable: two sizes, and then each field's offset, or zero if it is absent.
    fn place(self, field: usize) -> Result<Option<usize>> {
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

    /// A field of `N` bytes that is not negative, or zero.
    pub fn number<const N: usize>(self, field: usize) -> Result<u64> {
        let bytes = self.place(field)?.map_or(Ok([0; N]), |place| at(self.bytes, place))?;
        Ok(bytes.iter().rfold(0, |number, &byte| number << 8 | u64::from(byte)))
    }

    pub fn table(self, field: usize) -> Result<Option<Self>> {
        self.place(field)?.map(|place| Ok(Self { start: follow(self.bytes, place)?, ..self })).transpose()
    }

    /// Where a vector's items of `size` bytes lie.
    fn items(self, field: usize, size: usize) -> Result<std::ops::Range<usize>> {
        let Some(place) = self.place(field)? else { return Ok(0..0) };
        let start = follow(self.bytes, place)?;
        let len = (u32::from_le_bytes(at(self.bytes, start)?) as usize).saturating_mul(size);
        Some(start + 4..(start + 4).saturating_add(len))
            .filter(|items| items.end <= self.bytes.len())
            .ok_or_else(damaged)
    }

    pub fn text(self, field: usize) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.bytes[self.items(field, 1)?]).into())
    }

    /// A vector of structs of `N` 64-bit numbers.
    pub fn structs<const N: usize>(self, field: usize) -> Result<Vec<[u64; N]>> {
        let words = self.bytes[self.items(field, 8 * N)?].as_chunks::<8>().0;
        Ok(words.as_chunks::<N>().0.iter().map(|words| words.map(u64::from_le_bytes)).collect())
    }

    pub fn tables(self, field: usize) -> Result<Vec<Self>> {
        self.items(field, 4)?.step_by(4).map(|place| Ok(Self { start: follow(self.bytes, place)?, ..self })).collect()
    }
}
