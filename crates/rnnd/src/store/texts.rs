//! `Texts`, a list of optional strings that are stored back to back. It holds text keys and labels, in two flat buffers
//! that a mapped file can supply without a copy.

use rnnd_support::{Buffer, OutOfMemory, Spill};

/// An optional text for each row. The list may end early: rows from `len()` on have no text.
#[derive(Debug, Default)]
pub(crate) struct Texts {
    /// For each row, the offset in `text` at which that row's text ends.
    pub ends: Buffer<u64>,
    pub text: Buffer<u8>,
}

/// The bytes stored for a row that has no text. They are not valid UTF-8, so no real text equals them.
const ABSENT: &[u8] = &[0xff];

impl Texts {
    pub fn collect(texts: impl Iterator<Item = impl AsRef<str>>) -> Result<Self, OutOfMemory> {
        let mut all = Self::default();
        texts.enumerate().try_for_each(|(row, text)| all.set_last(row, text.as_ref()))?;
        Ok(all)
    }

    /// Collects texts as `collect` does, where `None` leaves a row without a text.
    pub fn collect_some(texts: impl Iterator<Item = Option<impl AsRef<str>>>) -> Result<Self, OutOfMemory> {
        let mut all = Self::default();
        texts.enumerate().try_for_each(|(row, text)| text.map_or(Ok(()), |text| all.set_last(row, text.as_ref())))?;
        Ok(all)
    }

    /// Collects `text(row)` for each of `rows` rows. The buffers are sized first and allocated through `spill`, which
    /// puts them in temporary files under a memory limit.
    pub fn pick<'a>(
        rows: usize,
        text: impl Fn(usize) -> Option<&'a str>,
        spill: Spill<'_>,
    ) -> Result<Self, OutOfMemory> {
        let rows = (0..rows).rfind(|&row| text(row).is_some()).map_or(0, |last| last + 1);
        let all = (0..rows).map(|row| text(row).map_or(ABSENT, str::as_bytes));
        let mut picked = Self { ends: spill.zeroed(rows)?, text: spill.zeroed(all.clone().map(<[u8]>::len).sum())? };
        let (bytes, mut end) = (picked.text.as_mut()?, 0);
        for (slot, text) in picked.ends.as_mut()?.iter_mut().zip(all) {
            bytes[end..][..text.len()].copy_from_slice(text);
            end += text.len();
            *slot = end as u64;
        }
        Ok(picked)
    }

    /// Returns the memory, in bytes, that the texts and their offsets take.
    pub fn held_bytes(&self) -> u64 {
        (self.ends.bytes().len() + self.text.len()) as u64
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    pub fn bytes(&self, row: usize) -> Option<&[u8]> {
        let end = *self.ends.get(row)?;
        let start = row.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.text.get(start.try_into().ok()?..end.try_into().ok()?)
    }

    pub fn get(&self, row: usize) -> Option<&str> {
        str::from_utf8(self.bytes(row)?).ok()
    }

    /// Appends the text of `row`, which must be at least `len()`. Any rows that are skipped get no text.
    pub fn set_last(&mut self, row: usize, text: &str) -> Result<(), OutOfMemory> {
        for at in self.len()..=row {
            self.text.extend(if at == row { text.as_bytes() } else { ABSENT })?;
            self.ends.extend(&[self.text.len() as u64])?;
        }
        Ok(())
    }

    /// Returns whether the offsets fit the buffer and every text is valid UTF-8 or `ABSENT`, as they are in an
    /// undamaged file.
    pub fn are_sound(&self) -> bool {
        self.ends.last().copied().unwrap_or(0) == self.text.len() as u64
            && (0..self.len()).all(|row| self.get(row).is_some() || self.bytes(row) == Some(ABSENT))
    }
}
