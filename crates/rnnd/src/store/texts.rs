//! One text per row, stored back to back.

use rnnd_support::{Buffer, OutOfMemory, Spill};

/// Rows past the last text have none.
#[derive(Debug, Default)]
pub(crate) struct Texts {
    /// Where each row's ends in `text`.
    pub ends: Buffer<u64>,
    pub text: Buffer<u8>,
}

/// Stands for no text. It is not UTF-8, so no real one equals it.
const ABSENT: &[u8] = &[0xff];

impl Texts {
    pub fn collect(texts: impl Iterator<Item = impl AsRef<str>>) -> Result<Self, OutOfMemory> {
        let mut all = Self::default();
        texts.enumerate().try_for_each(|(row, text)| all.set_last(row, text.as_ref()))?;
        Ok(all)
    }

    /// The same where some rows have none.
    pub fn collect_some(texts: impl Iterator<Item = Option<impl AsRef<str>>>) -> Result<Self, OutOfMemory> {
        let mut all = Self::default();
        texts.enumerate().try_for_each(|(row, text)| text.map_or(Ok(()), |text| all.set_last(row, text.as_ref())))?;
        Ok(all)
    }

    /// The texts that `text` gives to `rows` rows.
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

    /// The bytes that all the texts take in memory.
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

    /// Gives a text to a row that comes after all that have one.
    pub fn set_last(&mut self, row: usize, text: &str) -> Result<(), OutOfMemory> {
        for at in self.len()..=row {
            self.text.extend(if at == row { text.as_bytes() } else { ABSENT })?;
            self.ends.extend(&[self.text.len() as u64])?;
        }
        Ok(())
    }

    pub fn are_sound(&self) -> bool {
        self.ends.last().copied().unwrap_or(0) == self.text.len() as u64
            && (0..self.len()).all(|row| self.get(row).is_some() || self.bytes(row) == Some(ABSENT))
    }
}
