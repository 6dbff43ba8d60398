//! Checking everything that an index relies on.

use rnnd_support::Threads;

use crate::error::{damaged, sound};
use crate::store::Segment;
use crate::{Error, Index, KeyKind, Result, file};

impl Index {
    /// Checks the rows, the keys and the graphs' invariants, and for an index that is read in place its checksums
    /// too. Reading one into memory does all this by itself.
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
        for row in segment.live_rows().filter(|_| at > 0) {
            for key in [KeyKind::Number, self.key_kind].map(|kind| table.key(kind, row)) {
                self.locate(key).filter(|&(first, _)| first == at).ok_or_else(|| key.repeated())?;
            }
        }
        Ok(graph.verify_with(&table.values, &table.ids)?)
    }
}
