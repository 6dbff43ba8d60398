//! Presents two sources of rows as one, so that a *join*, which compares the rows of one set with those of the other,
//! can run on a single numbering of rows.

use rnnd_distance::{Row, RowSource};

/// The rows of `first`, followed by those of `second`. Both must have the same dimension.
pub(crate) struct TwoSets<'a, S: ?Sized> {
    pub first: &'a S,
    pub second: &'a S,
}

impl<S: RowSource + ?Sized> RowSource for TwoSets<'_, S> {
    type Error = S::Error;

    fn len(&self) -> usize {
        self.first.len().saturating_add(self.second.len())
    }

    fn dim(&self) -> usize {
        self.first.dim()
    }

    fn read(&self, rows: &[u32], lend: &mut dyn FnMut(usize, Row<'_>)) -> Result<(), S::Error> {
        /// The most rows that rnnd asks of a source in one read.
        const MOST: usize = 64;
        for (source, start) in [(self.first, 0), (self.second, self.first.len() as u32)] {
            let (mut own_rows, mut positions, mut count) = ([0; MOST], [0; MOST], 0);
            for (at, own) in rows.iter().map(|row| row.wrapping_sub(start)).enumerate() {
                if (own as usize) < source.len() {
                    (own_rows[count], positions[count], count) = (own, at, count + 1);
                }
            }
            let mut pass_on =
                |at: usize, row: Row<'_>| positions[..count].get(at).iter().for_each(|&&at| lend(at, row));
            match source.as_matrix() {
                _ if count == 0 => {}
                Some(matrix) => matrix.read(&own_rows[..count], &mut pass_on)?,
                None => source.read(&own_rows[..count], &mut pass_on)?,
            }
        }
        Ok(())
    }

    fn bytes_per_row(&self) -> usize {
        self.first.bytes_per_row().max(self.second.bytes_per_row())
    }
}
