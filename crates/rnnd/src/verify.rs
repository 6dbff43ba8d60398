//! `Index::verify`, which checks every invariant that searches and changes rely on. Loading calls it at once. An index
//! that reads its saved bytes in place, as a mapped one does, is verified before it is changed or saved.
//!
//! The checks go through the index's *segments*, each a table of rows with its own graph.

use rnnd_support::Threads;

use crate::error::{damaged, sound};
use crate::store::Segment;
use crate::{Error, Index, KeyKind, Result, file};

impl Index {
    /// Checks the rows, the keys and the graphs' invariants. For an index that reads its bytes in place, as after
    /// [`from_shared`](Self::from_shared) or mapping a file, it checks the checksums too. An index that was read into
    /// memory has been verified already.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Damaged`] if any check fails, and with [`Error::OutOfMemory`] if the checks cannot allocate
    /// their memory.
    pub fn verify(&self) -> Result<()> {
        let all = || {
            self.unverified.iter().try_for_each(|bytes| file::check_sums(bytes))?;
            (0..self.segments.len()).try_for_each(|at| self.verify_segment(at))
        };
        Threads::default().run(all)?.0.map_err(|error| match error {
            Error::OutOfMemory { .. } | Error::Damaged(_) => error,
            _ => damaged(error),
        })
    }

    /// Verifies the index if it reads saved bytes in place that no change has verified yet.
    pub(crate) fn verify_if_unverified(&self) -> Result<()> {
        if self.unverified.is_some() { self.verify() } else { Ok(()) }
    }

    fn verify_segment(&self, at: usize) -> Result<()> {
        let segment @ Segment { table, graph, removed } = &self.segments[at];
        sound(table.next_id() <= self.next_id, "an id is past the highest")?;
        sound(table.labels.are_sound(), "a label is malformed")?;
        table.labels.prepare_lookups()?;
        sound(
            table.keys.are_sound() && (0..table.keys.len()).all(|row| table.keys.get(row).is_some()),
            "a key is malformed",
        )?;
        for kind in [KeyKind::Number, KeyKind::Text] {
            let stored = &table.map(kind).0;
            sound(stored.is_empty() || **stored == *table.new_map(kind)?.0, "the key map does not match the keys")?;
        }
        table.check_keys(|row| !removed.has(row))?;
        // Leaving removed rows aside, no id or text key of this segment may also belong to a row of an earlier one.
        for row in segment.live_rows().filter(|_| at > 0) {
            for key in [KeyKind::Number, self.key_kind].map(|kind| table.key(kind, row)) {
                self.locate(key).filter(|&(first, _)| first == at).ok_or_else(|| key.repeated())?;
            }
        }
        Ok(graph.verify_with(&table.values, &table.ids)?)
    }
}
