//! Adding, removing, replacing and merging rows.
//!
//! A few new rows are linked into the graph one by one, and a removed row stays on as a stepping stone. Once
//! such changes would cost time or recall, the index is rebuilt instead.

use rnnd_build::{Inserter, Monitor};
use rnnd_distance::codes::Workspace;
use rnnd_distance::{Buffer, OutOfMemory, Points};
use rnnd_graph::NONE;

use crate::error::{Lift, reserve};
use crate::limits::MAX_ROWS;
use crate::network::Network;
use crate::table::Table;
use crate::{ElementType, Error, Index, Metric, Result, Rows};

/// Rebuild when more than one row in this many has been removed.
const REMOVED_SHARE: usize = 5;
/// Rebuild for a batch of more than one row in this many: linking a row costs about as much as building that many.
const BATCH_SHARE: usize = 16;
/// Rebuild when the index has grown this many times over, since codes and landmarks suit the rows of the last build.
const GROWTH: usize = 2;

impl Index {
    /// Adds rows. It is an error if one of their ids is in use.
    ///
    /// A large batch, or one that follows many changes, rebuilds the index, and holds the rows twice meanwhile.
    ///
    /// ```
    /// use rnnd::{Index, Rows};
    ///
    /// let mut index = Index::builder().build(Rows::new(&[1.0, 2.0], 1)?.ids([10, 20])?)?;
    /// index.add(Rows::new(&[3.0], 1)?.ids([30])?)?;
    /// index.replace(Rows::new(&[9.0], 1)?.ids([10])?)?;
    /// assert_eq!(index.remove([20, 99])?, 1);
    /// index.merge(&Index::builder().build(Rows::new(&[5.0], 1)?.ids([50])?)?)?;
    ///
    /// assert!(index.search(&[0.0], 10)?.iter().map(|hit| hit.id).eq([30, 50, 10]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    pub fn add(&mut self, rows: Rows<'_>) -> Result<()> {
        self.check_shape(rows.dim(), rows.element_type())?;
        self.absorb(&Table::new(rows, self.metric(), self.table.next_id)?)
    }

    /// Adds every row of `other`, which has the same metric, dimension and element type, and no id in common.
    pub fn merge(&mut self, other: &Self) -> Result<()> {
        self.check_shape(other.dim(), other.element_type())?;
        if other.metric() != self.metric() {
            return Err(Error::Invalid(format!(
                "cannot merge a {} index into a {} one",
                other.metric(),
                self.metric()
            )));
        }
        other.verify_if_mapped()?;
        self.absorb(&other.table)
    }

    /// Gives new values and labels to the rows with these ids. It is an error if one is not in the index.
    pub fn replace(&mut self, rows: Rows<'_>) -> Result<()> {
        self.check_shape(rows.dim(), rows.element_type())?;
        if rows.ids.is_none() {
            return Err(Error::Invalid("rows that replace others need ids".into()));
        }
        self.trust()?;
        let new = Table::new(rows, self.metric(), 0)?;
        let old = new.live_rows().map(|row| self.table.row_of(new.id(row)).ok_or(Error::UnknownId(new.id(row))));
        self.change(old.collect::<Result<_>>()?, Some(&new))
    }

    /// Removes the rows with these ids, and returns how many there were.
    ///
    /// Their values stay in memory, and in saved files, until the next [rebuild](Self::rebuild).
    pub fn remove(&mut self, ids: impl IntoIterator<Item = u64>) -> Result<usize> {
        self.trust()?;
        let before = self.len();
        self.change(ids.into_iter().filter_map(|id| self.table.row_of(id)).collect(), None)?;
        Ok(before - self.len())
    }

    /// Builds the graph afresh, with the same settings, and frees the room of removed rows.
    pub fn rebuild(&mut self) -> Result<()> {
        self.trust()?;
        if self.table.removed_count == 0 {
            self.network = Network::build(&self.table, self.recipe, &Monitor::default())?;
        } else {
            (self.table, self.network) = self.rebuilt(&[], None)?;
        }
        Ok(())
    }

    fn check_shape(&self, dim: usize, element_type: ElementType) -> Result<()> {
        if dim != self.dim() {
            return Err(Error::Dimension { expected: self.dim(), found: dim });
        }
        if element_type != self.element_type() {
            return Err(Error::ElementType { expected: self.element_type(), found: element_type });
        }
        Ok(())
    }

    /// Changes rely on every invariant, so a mapped file is verified before the first.
    fn trust(&mut self) -> Result<()> {
        self.verify_if_mapped()?;
        self.unverified = None;
        Ok(())
    }

    fn absorb(&mut self, new: &Table) -> Result<()> {
        self.trust()?;
        match new.live_rows().map(|row| new.id(row)).find(|&id| self.contains(id)) {
            Some(id) => Err(Error::RepeatedId(id)),
            None => self.change(Vec::new(), Some(new)),
        }
    }

    /// Removes the rows `gone` and adds those of `new`, all or nothing.
    fn change(&mut self, mut gone: Vec<u32>, new: Option<&Table>) -> Result<()> {
        gone.sort_unstable();
        gone.dedup();
        let added = new.map_or(0, Table::live);
        let total = self.table.len() + added;
        if (self.table.removed_count + gone.len()) * REMOVED_SHARE > total
            || added * BATCH_SHARE > self.network.graph.bottom.vertices()
            || total > (GROWTH * self.network.built_rows).min(MAX_ROWS)
        {
            (self.table, self.network) = self.rebuilt(&gone, new)?;
            return Ok(());
        }
        let mut coding = Workspace::default();
        if let Some(new) = new {
            self.make_room(new, &mut coding).lift()?;
        }
        self.table.mark_removed(&gone).lift()?;
        let Some(new) = new else { return Ok(()) };
        let mut inserter = Inserter::default();
        self.table.next_id = self.table.next_id.max(new.next_id);
        new.live_rows().try_for_each(|row| self.insert(new, row, &mut inserter, &mut coding)).lift()
    }

    /// A table and network of the live rows, without the sorted `gone` and with `new`.
    pub(crate) fn rebuilt(&self, gone: &[u32], new: Option<&Table>) -> Result<(Table, Network)> {
        let mut rows = Vec::new();
        reserve(&mut rows, self.len() + new.map_or(0, Table::live))?;
        rows.extend(self.table.live_rows().filter(|row| gone.binary_search(row).is_err()).map(|row| (0, row)));
        rows.extend(new.into_iter().flat_map(Table::live_rows).map(|row| (1, row)));
        let table = Table::gather(&[&self.table, new.unwrap_or(&self.table)], &rows)?;
        let network = Network::build(&table, self.recipe, &Monitor::default())?;
        Ok((table, network))
    }

    /// Allocates all that inserting `new` can need, so that it cannot fail halfway.
    fn make_room(&mut self, new: &Table, coding: &mut Workspace) -> Result<(), OutOfMemory> {
        let (Self { table, network, .. }, more) = (self, new.live());
        let total = table.len() + more;
        table.matrix.reserve(more)?;
        table.scales.reserve(more)?;
        table.ids.reserve(total - table.ids.len())?;
        table.labels.reserve(table.len(), &new.labels)?;
        network.graph.bottom.reserve(more)?;
        network.vertices.rows.reserve(more)?;
        network.vertices.codes.reserve(more)?;
        network.next_copy.reserve(total - network.next_copy.len())?;
        network.zeros.reserve(more)?;
        network.lengths.reserve(more)?;
        coding.begin(&network.vertices.quantizer, 1)
    }

    fn insert(
        &mut self,
        new: &Table,
        theirs: u32,
        inserter: &mut Inserter,
        coding: &mut Workspace,
    ) -> Result<(), OutOfMemory> {
        let Self { table, network, .. } = self;
        let row = table.push(new, theirs)?;
        if !network.next_copy.is_empty() {
            network.next_copy.extend(&[NONE])?;
        }
        if table.is_zero(row) {
            let at = network.zeros.partition_point(|&zero| table.id(zero) < table.id(row));
            network.zeros.extend(&[row])?;
            network.zeros.as_mut()?[at..].rotate_right(1);
            return Ok(());
        }
        let twin =
            inserter.locate(&network.graph, table.graph_points(), &network.vertices.rows, row).filter(|&vertex| {
                let (points, first) = (table.measured_points(), network.vertices.rows[vertex as usize]);
                points.to_vec(first) == points.to_vec(row)
            });
        if let Some(vertex) = twin {
            return network.add_copy(table, vertex, row);
        }

        let mut point = table.measured_points().to_vec(row);
        if table.metric == Metric::InnerProduct {
            let length = Points::squared_length(table.isa, &point).sqrt();
            Points::rescale(table.isa, &mut point, 1.0 / length);
            network.lengths.extend(&[length as f32])?;
        }
        let vertices = &mut network.vertices;
        coding.put(table.isa, &vertices.quantizer, 0, &point)?;
        coding.project(table.isa, &vertices.quantizer);
        vertices.codes.push(table.isa, &vertices.quantizer, coding)?;
        vertices.rows.extend(&[row])?;
        inserter.link(&mut network.graph.bottom, table.graph_points(), &vertices.rows)
    }
}

impl Table {
    fn mark_removed(&mut self, sorted_rows: &[u32]) -> Result<(), OutOfMemory> {
        let words = sorted_rows.last().map_or(0, |&last| last as usize / 64 + 1);
        self.removed.grow(words.saturating_sub(self.removed.len()))?;
        for &row in sorted_rows {
            self.removed.as_mut()?[row as usize / 64] |= 1 << (row % 64);
            let id = self.id(row);
            self.rows_by_id.get_mut().map(|rows| rows.remove(&id));
        }
        self.removed_count += sorted_rows.len();
        Ok(())
    }

    /// Appends a row of `other`, and returns its number here.
    fn push(&mut self, other: &Self, theirs: u32) -> Result<u32, OutOfMemory> {
        let (row, id) = (self.len(), other.id(theirs));
        if !self.ids.is_empty() || id != row as u64 {
            fill_to(&mut self.ids, row, |row| row as u64)?;
            self.ids.extend(&[id])?;
        }
        self.rows_by_id.get_mut().map(|rows| rows.insert(id, row as u32));
        self.scales.extend(other.scales.get(theirs as usize..=theirs as usize).unwrap_or(&[]))?;
        other.labels.get(theirs as usize).map_or(Ok(()), |label| self.labels.set_last(row, label))?;
        self.matrix.push(other.matrix.row_bytes(theirs as usize))?;
        Ok(row as u32)
    }
}

impl Network {
    fn add_copy(&mut self, table: &Table, vertex: u32, row: u32) -> Result<(), OutOfMemory> {
        fill_to(&mut self.next_copy, table.len(), |_| NONE)?;
        let before =
            self.copies(self.vertices.rows[vertex as usize]).take_while(|&copy| table.id(copy) < table.id(row)).last();
        let link = match before {
            Some(before) => &mut self.next_copy.as_mut()?[before as usize],
            None => &mut self.vertices.rows.as_mut()?[vertex as usize],
        };
        let after = std::mem::replace(link, row);
        self.next_copy.as_mut()?[row as usize] = after;
        Ok(())
    }
}

/// Writes out a column that has been left empty while all its values were the usual ones.
fn fill_to<T: bytemuck::Pod + Send + Sync>(
    column: &mut Buffer<T>,
    len: usize,
    usual: impl Fn(usize) -> T,
) -> Result<(), OutOfMemory> {
    (column.len()..len).try_for_each(|row| column.extend(&[usual(row)]))
}
