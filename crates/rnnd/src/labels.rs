//! One text per row, stored back to back.

use rnnd_distance::{Buffer, OutOfMemory};

/// Rows past the last label have none.
#[derive(Debug, Default)]
pub(crate) struct Labels {
    /// Where each label ends in `text`.
    pub ends: Buffer<u64>,
    pub text: Buffer<u8>,
}

/// Stands for no label. It is not UTF-8, so no real label equals it.
const ABSENT: &[u8] = &[0xff];

impl Labels {
    pub fn collect(labels: impl Iterator<Item = impl AsRef<str>>) -> Result<Self, OutOfMemory> {
        let mut all = Self::default();
        labels.enumerate().try_for_each(|(row, label)| all.set_last(row, label.as_ref()))?;
        Ok(all)
    }

    pub fn len(&self) -> usize {
        self.ends.len()
    }

    fn bytes(&self, row: usize) -> Option<&[u8]> {
        let end = *self.ends.get(row)?;
        let start = row.checked_sub(1).map_or(0, |before| self.ends[before]);
        self.text.get(start.try_into().ok()?..end.try_into().ok()?)
    }

    pub fn get(&self, row: usize) -> Option<&str> {
        str::from_utf8(self.bytes(row)?).ok()
    }

    /// Makes room, so that labelling rows from `first` on as `more` does cannot fail.
    pub fn reserve(&mut self, first: usize, more: &Self) -> Result<(), OutOfMemory> {
        let rows = if more.len() == 0 { 0 } else { first + more.len() - self.len() };
        self.ends.reserve(rows)?;
        self.text.reserve(rows + more.text.len())
    }

    /// Labels a row that comes after all labelled so far.
    pub fn set_last(&mut self, row: usize, label: &str) -> Result<(), OutOfMemory> {
        for at in self.len()..=row {
            self.text.extend(if at == row { label.as_bytes() } else { ABSENT })?;
            self.ends.extend(&[self.text.len() as u64])?;
        }
        Ok(())
    }

    pub fn are_sound(&self) -> bool {
        self.ends.last().copied().unwrap_or(0) == self.text.len() as u64
            && (0..self.len()).all(|row| self.get(row).is_some() || self.bytes(row) == Some(ABSENT))
    }
}
