//! Checking everything that an index relies on.

use rnnd_graph::NONE;

use crate::error::{damaged, sound};
use crate::table::Table;
use crate::{Error, Index, Result, file};

impl Index {
    /// Checks the rows, the ids and the graph's invariants, and for a [mapped](Self::map) index the file's
    /// checksums too. [`load`](Self::load) does all this by itself.
    pub fn verify(&self) -> Result<()> {
        self.unverified.iter().try_for_each(file::check_sums)?;
        self.network.graph.check().map_err(damaged)?;
        self.verify_table().map_err(|error| match error {
            Error::OutOfMemory { .. } | Error::Damaged(_) => error,
            _ => damaged(error),
        })?;
        self.verify_places()
    }

    pub(crate) fn verify_if_mapped(&self) -> Result<()> {
        if self.unverified.is_some() { self.verify() } else { Ok(()) }
    }

    fn verify_table(&self) -> Result<()> {
        let table = &self.table;
        sound(
            *Table::admit_all(table.isa, table.metric, &table.matrix)? == *table.scales,
            "a row does not match its scale",
        )?;
        let marked: usize = table.removed.iter().map(|bits| bits.count_ones() as usize).sum();
        sound(
            marked == table.removed_count && table.live_rows().count() == table.live(),
            "removed rows are miscounted",
        )?;
        let used = |row| table.id(row) < table.next_id || table.next_id == u64::MAX;
        sound((0..table.len() as u32).all(used), "an id is past the highest")?;
        sound(table.labels.are_sound(), "a label is malformed")?;
        table.check_ids()
    }

    /// Checks that each row stands exactly once among the zeros or the vertices' copies.
    fn verify_places(&self) -> Result<()> {
        let Self { table, network, .. } = self;
        let mut placed = vec![false; table.len()];
        let mut place = |row: u32, zero: bool| {
            let first_time = placed.get_mut(row as usize).is_some_and(|placed| !std::mem::replace(placed, true));
            sound(first_time && table.is_zero(row) == zero, "a row is out of place")
        };
        network.zeros.iter().try_for_each(|&row| place(row, true))?;
        let (points, mut ours, mut theirs) = (table.measured_points(), Vec::new(), Vec::new());
        for &first in &*network.vertices.rows {
            network.copies(first).try_for_each(|row| place(row, false))?;
            let mut pairs = network.copies(first).zip(network.copies(first).skip(1));
            let alike = pairs
                .all(|(a, b)| table.id(a) <= table.id(b) && points.get(a, &mut ours) == points.get(b, &mut theirs));
            sound(alike, "copies of a row differ or are out of order")?;
        }
        sound(
            network.lengths.iter().all(|length| length.is_finite() && *length >= 0.0),
            "a row's length is impossible",
        )?;
        let is_link = |&next: &u32| next == NONE || (next as usize) < table.len();
        sound(network.next_copy.iter().all(is_link), "a copy is out of range")?;
        sound(!placed.contains(&false), "a row is missing from the graph")
    }
}
