//! `Labels`, the labels of the rows of one `Table`. An index has a table of rows for each of its graphs. A *label* is a
//! text that many rows may share, as the chunks of a document share the document's name. Each distinct label is stored
//! once. The lookup from a label to its rows serves to filter, remove and replace rows by label, and is not saved.

use std::sync::OnceLock;

use rnnd_graph::NO_GROUP;
use rnnd_support::{Buffer, OutOfMemory, Spill, collect, filled, random};

use super::{KeyMap, Texts, hash};
use crate::Key;

/// Stands for no position: in `numbers` a row without a label, and in `RowsByLabel` the end of a list.
const NONE: u32 = u32::MAX;

#[derive(Debug, Default)]
pub(crate) struct Labels {
    pub texts: Texts,
    /// For each row, the position of its label in `texts`. If this is empty, row `i` has text `i`. That happens only
    /// when no label repeats, or in files from before format version 4, whose texts may repeat.
    pub numbers: Buffer<u32>,
    rows_by_label: OnceLock<RowsByLabel>,
}

/// For each label, a linked list of the rows that have it.
#[derive(Debug)]
struct RowsByLabel {
    /// Maps a label to the position of the first text that equals it.
    map: KeyMap,
    /// Indexed by the position that `map` gives: the first row with that label, or [`NONE`].
    firsts: Vec<u32>,
    /// Indexed by row: the next row with the same label, or [`NONE`].
    nexts: Vec<u32>,
}

/// Returns the position of the first of the `texts` that equals `label`. `map` must be the `map_of` those texts.
fn position(map: &KeyMap, texts: &Texts, label: &str) -> Option<u32> {
    map.candidates(Key::Text(label))?.find(|&at| texts.get(at as usize) == Some(label))
}

/// Builds the map from each distinct text to its first position. A missing text is entered with its position as a
/// number key, so that it equals no label.
fn map_of(texts: &Texts) -> Result<KeyMap, OutOfMemory> {
    KeyMap::of_distinct(texts.len(), |at| texts.get(at as usize).map_or(Key::Number(at.into()), Key::Text))
}

impl Labels {
    pub fn from_parts(texts: Texts, numbers: Buffer<u32>) -> Self {
        Self { texts, numbers, rows_by_label: OnceLock::new() }
    }

    /// Makes the labels from one text for each row, and stores each distinct text once.
    pub fn of_rows(texts: Texts, spill: Spill<'_>) -> Result<Self, OutOfMemory> {
        if texts.len() == 0 {
            return Ok(Self::default());
        }
        let (map, mut distinct, mut numbers) = (map_of(&texts)?, 0, Buffer::zeroed(texts.len())?);
        let (slots, mut firsts) = (numbers.as_mut()?, Vec::new());
        rnnd_support::reserve(&mut firsts, texts.len())?;
        for row in 0..texts.len() {
            slots[row] = match texts.get(row).and_then(|label| position(&map, &texts, label)) {
                Some(first) if first as usize == row => {
                    firsts.push(first);
                    (distinct, distinct += 1).0
                }
                Some(first) => slots[first as usize],
                None => NONE,
            };
        }
        let labels = if firsts.len() == texts.len() {
            Self::from_parts(texts, Buffer::default())
        } else {
            Self::from_parts(Texts::pick(firsts.len(), |at| texts.get(firsts[at] as usize), spill)?, numbers)
        };
        labels.prepare_lookups().map(|()| labels)
    }

    /// Returns the number of rows up to the last that may have a label. It is 0 if there are no labels.
    pub fn len(&self) -> usize {
        if self.numbers.is_empty() { self.texts.len() } else { self.numbers.len() }
    }

    #[inline]
    pub fn get(&self, row: u32) -> Option<&str> {
        self.texts.get(self.number(row)? as usize)
    }

    #[inline]
    fn number(&self, row: u32) -> Option<u32> {
        if self.numbers.is_empty() { Some(row) } else { self.numbers.get(row as usize).copied() }
    }

    /// Returns the group by which `rnnd-graph` limits a search to a few rows of each label. The group is a hash of the
    /// row's label, so it is the same in every table and shard. Two labels among a search's few thousand candidates
    /// share a hash by chance less than once in 10¹² searches.
    #[inline]
    pub fn group(&self, row: u32) -> u64 {
        self.get(row).map_or(NO_GROUP, |label| random::mix(hash(0, Key::Text(label)), 0))
    }

    /// Returns the memory, in bytes, that the labels and their lookup take.
    pub fn held_bytes(&self) -> u64 {
        let lookups = self.rows_by_label.get().map_or(0, |by| by.map.0.len() + by.firsts.len() + by.nexts.len());
        self.texts.held_bytes() + (size_of::<u32>() * (self.numbers.len() + lookups)) as u64
    }

    pub fn are_sound(&self) -> bool {
        self.texts.are_sound() && self.numbers.iter().all(|&at| at == NONE || (at as usize) < self.texts.len())
    }

    /// Builds the lookup from labels to rows, unless that has been done. A mapped index does this at its first lookup.
    pub fn prepare_lookups(&self) -> Result<(), OutOfMemory> {
        if self.rows_by_label.get().is_some() || self.len() == 0 {
            return Ok(());
        }
        let map = map_of(&self.texts)?;
        let first_equal = |at: usize| self.texts.get(at).and_then(|label| position(&map, &self.texts, label));
        let equals = collect((0..self.texts.len()).map(first_equal))?;
        let (mut firsts, mut nexts) = (filled(self.texts.len(), NONE)?, filled(self.len(), NONE)?);
        for row in (0..self.len() as u32).rev() {
            if let Some(&Some(text)) = self.number(row).and_then(|at| equals.get(at as usize)) {
                nexts[row as usize] = std::mem::replace(&mut firsts[text as usize], row);
            }
        }
        _ = self.rows_by_label.set(RowsByLabel { map, firsts, nexts });
        Ok(())
    }

    /// Returns the rows that have this `label`, in ascending order, including removed rows.
    pub fn rows(&self, label: &str) -> Result<impl Iterator<Item = u32> + use<'_>, OutOfMemory> {
        self.prepare_lookups()?;
        let by_label = self.rows_by_label.get();
        let first = by_label.and_then(|by| Some(by.firsts[position(&by.map, &self.texts, label)? as usize]));
        let next = move |&row: &u32| Some(by_label?.nexts[row as usize]).filter(|&next| next != NONE);
        Ok(std::iter::successors(first.filter(|&first| first != NONE), next))
    }
}
