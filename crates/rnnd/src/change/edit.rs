//! The edits that add, replace, remove and merge rows. An edit that fails may leave the index half changed, so their
//! caller, `Changes`, applies them to a clone.
//!
//! An index is a list of *segments*, each a table of rows with its own graph. An edit checks any incoming rows, appends
//! them as a segment whose graph has no edges yet, and marks the rows that they replace as removed. The module
//! `segments` builds the edges afterwards. A `Spill` argument says where large arrays are allocated: on the heap, or
//! under a memory limit in temporary files.
//!
//! Every row has a numeric *id*. Its unique *key* is either that id or a text. It may also have a *label*, a text that
//! other rows can share.

use rnnd_distance::internal::{Kind, in_range, same_dim};
use rnnd_support::{Spill, collect};

use crate::error::invalid;
use crate::limits::MAX_ROWS;
use crate::rounding::Originals;
use crate::store::{Rounder, Segment, Table, Texts};
use crate::{ElementType, Error, Index, KeyKind, Result, Rows};

/// What to do about the keys of incoming rows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Mode {
    /// Every key must be new.
    Add,
    /// Every key must be in the index.
    Replace,
    /// A key may be new or in the index.
    Upsert,
}

impl Index {
    /// Checks the dimension and the element type of incoming rows, and returns the element type that the index must
    /// have once it holds them. Where `f32` and `bf16` meet, that is `f32`, which holds both.
    fn kind_after_adding(&self, dim: usize, found: Kind) -> Result<Kind> {
        same_dim(self.dim(), dim)?;
        match (self.kind, found) {
            (Kind::F32, Kind::Bf16) | (Kind::Bf16, Kind::F32) => Ok(Kind::F32),
            (ours, _) if ours == found => Ok(ours),
            _ => Err(Error::ElementType { expected: self.element_type(), found: ElementType::of(found) }),
        }
    }

    /// Checks `rows`, and appends them as a segment that has no edges yet. Returns the number of old rows that they
    /// replaced, and, if the index's `Store` (its storage precision) rounded them, the unrounded rows, for measuring
    /// the loss of recall.
    pub(super) fn put<'r>(
        &mut self,
        mut rows: Rows<'r>,
        mode: Mode,
        spill: Spill<'_>,
    ) -> Result<(usize, Option<Originals<'r>>)> {
        rows = rows.for_metric(self.metric)?;
        rows = match (self.kind, rows.matrix().kind()) {
            (Kind::F16, Kind::F32 | Kind::Bf16) => rows.into_halves(spill)?,
            (Kind::Bf16, Kind::F32) => rows.into_bf16_if_exact(spill)?,
            _ => rows,
        };
        self.kind = self.kind_after_adding(rows.dim(), rows.matrix().kind())?;
        if mode != Mode::Add && rows.ids.is_none() && rows.keys.is_none() {
            return Err(invalid("rows that replace others need ids or keys"));
        }
        if rows.is_empty() {
            return Ok((0, None));
        }
        self.complete_keys(&mut rows, mode)?;
        self.admit_labels(&rows.labels, rows.has_number_labels)?;
        let rounder = Rounder { store: self.recipe.store, metric: self.metric.core(), earlier: &self.segments };
        let (added, originals) = Segment::of_rows(rows, self.next_id, rounder, spill)?;
        Ok((self.append(added, mode)?, originals))
    }

    /// Checks the kind of the keys of `rows`, and in an index of text keys fills in what is missing. Rows named by id
    /// for a replacement get their text keys. Rows named by text key for a replacement or an upsert get their existing
    /// ids, or unused ones.
    fn complete_keys(&mut self, rows: &mut Rows<'_>, mode: Mode) -> Result<()> {
        rows.check_one_key()?;
        if let (KeyKind::Text, Some(ids), Mode::Replace) = (self.key_kind, &rows.ids, mode) {
            let key = |&id: &u64| {
                self.row(id.into())
                    .map(|(table, row)| table.key(KeyKind::Text, row).to_string())
                    .ok_or(Error::UnknownId(id))
            };
            rows.keys = Some(Texts::collect(ids.iter().map(key).collect::<Result<Vec<_>>>()?.iter())?);
            return Ok(());
        }
        // The command line builds with text keys where its earlier releases gave labels. Programs written for those
        // releases still add rows with labels alone, so the labels are taken as keys.
        if self.key_kind == KeyKind::Text && rows.has_labels_alone() {
            rows.keys = Some(std::mem::take(&mut rows.labels));
        }
        let kind = if rows.keys.is_some() { KeyKind::Text } else { KeyKind::Number };
        self.check_key_kind(kind)?;
        self.key_kind = kind;
        if let Some(keys) = rows.keys.as_ref().filter(|_| mode != Mode::Add) {
            let mut fresh = self.next_id..;
            let id = |at| self.row(keys.get(at)?.into()).map(|(table, row)| table.id(row)).or_else(|| fresh.next());
            rows.ids = Some(rnnd_support::Buffer::sharing(collect((0..keys.len()).filter_map(id))?));
        }
        Ok(())
    }

    /// Appends the segment `added`, and marks the old rows that have its keys as removed. Returns how many those were.
    /// Fails on a key that `mode` does not allow.
    fn append(&mut self, added: Segment, mode: Mode) -> Result<usize> {
        let (before, table) = (self.len(), &added.table);
        for key in (0..table.len() as u32).map(|row| table.key(self.key_kind, row)) {
            match (self.locate(key), mode) {
                (Some(_), Mode::Add) => return Err(key.repeated()),
                (None, Mode::Replace) => return Err(key.unknown()),
                (Some((segment, row)), _) => self.segments[segment].removed.insert(row)?,
                (None, _) => {}
            }
        }
        let replaced = before - self.len();
        in_range("the number of rows", (self.len() + table.len()).max(1), MAX_ROWS)?;
        self.next_id = self.next_id.max(table.next_id());
        self.segments.push(added);
        Ok(replaced)
    }

    /// Marks the rows with these `ids` as removed, and returns how many there were.
    pub(super) fn mark_removed(&mut self, ids: Vec<u64>) -> Result<usize> {
        let before = self.len();
        for id in ids {
            self.locate(id.into()).map_or(Ok(()), |(segment, row)| self.segments[segment].removed.insert(row))?;
        }
        Ok(before - self.len())
    }

    /// Appends the rows of `other` as one segment that has no edges yet. It also adds in the accuracy that `other` lost
    /// by rounding, and may take over its sample queries and its tuned search settings.
    pub(super) fn merge_rows(&mut self, other: &Self, spill: Spill<'_>) -> Result<()> {
        let kind = self.kind_after_adding(other.dim(), other.kind)?;
        if other.metric != self.metric {
            return Err(invalid(format!("cannot merge a {} index into a {} one", other.metric, self.metric)));
        }
        // Rows that have been rounded for one store would be rounded again for another.
        if other.store() != self.store() {
            let (theirs, ours) = (other.store(), self.store());
            return Err(invalid(format!(
                "cannot merge an index whose store is {theirs} into one whose store is {ours}"
            )));
        }
        other.verify_if_unverified()?;
        if other.is_empty() {
            return Ok(());
        }
        self.kind = kind;
        self.check_key_kind(other.key_kind)?;
        self.key_kind = other.key_kind;
        other
            .segments
            .iter()
            .try_for_each(|one| self.admit_labels(&one.table.labels.texts, other.has_number_labels))?;
        let first_id = (self.key_kind == KeyKind::Text).then_some(self.next_id);
        let table = Table::gather(&other.segments, self.kind, first_id, spill)?;
        self.append(Segment::unindexed(table, self.metric.core())?, Mode::Add)?;
        self.rounding = self.rounding.joined(other.rounding);
        self.next_id = self.next_id.max(other.next_id);
        if self.sample_queries.0.is_empty() {
            self.sample_queries = other.sample_queries.clone();
        }
        // The search settings that were tuned to the higher recall are kept. The other index's beam (the number of
        // candidates that a search keeps) was tuned on other rows, so the row count recorded with it is capped at half
        // of the merged index's. The index then seems to have outgrown its tuning, and the beam is widened until a
        // rebuild tunes again.
        let recall = |index: &Self| index.tuned_recall().map_or(0.0, |(recall, _)| recall);
        if recall(other) > recall(self) {
            self.tuned =
                other.tuned.clone().map(|tuned| crate::tune::Tuned { rows: tuned.rows.min(self.len() / 2), ..tuned });
        }
        Ok(())
    }
}
