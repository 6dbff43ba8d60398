//! The labels of a table's rows. A label may repeat, as that of a document does for each of its chunks, and is stored once.

use std::sync::OnceLock;

use rnnd_graph::NO_GROUP;
use rnnd_support::{Buffer, OutOfMemory, Spill, collect, filled, random};

use super::{KeyMap, Texts, hash};
use crate::Key;

/// The number of a row that has no label.
const NONE: u32 = u32::MAX;

#[derive(Debug, Default)]
pub(crate) struct Labels {
    pub texts: Texts,
    /// The position of each row's label among the `texts`. If it is empty, each row has the text at its own position. That is so
    /// where no label repeats, and in files from before format version 4, whose texts may repeat.
    pub numbers: Buffer<u32>,
    rows_by_label: OnceLock<RowsByLabel>,
}

/// The rows that have each label.
#[derive(Debug)]
struct RowsByLabel {
    /// From a label to the first of the texts that equal it.
    map: KeyMap,
    /// For each such text, its first row, and for each row, the next that has the same label; or [`NONE`].
    firsts: Vec<u32>,
    nexts: Vec<u32>,
}

/// The position of the first of the `texts` that is this `label`, given their `map`.
fn position(map: &KeyMap, texts: &Texts, label: &str) -> Option<u32> {
    map.candidates(Key::Text(label))?.find(|&at| texts.get(at as usize) == Some(label))
}

/// The map of the distinct `texts`. A missing text goes by its position, so that it equals no label.
fn map_of(texts: &Texts) -> Result<KeyMap, OutOfMemory> {
    KeyMap::of_distinct(texts.len(), |at| texts.get(at as usize).map_or(Key::Number(at.into()), Key::Text))
}

impl Labels {
    pub fn from_parts(texts: Texts, numbers: Buffer<u32>) -> Self {
        Self { texts, numbers, rows_by_label: OnceLock::new() }
    }

    /// The labels of rows that have the `texts` at their own positions, with each text stored once.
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

    /// The number of rows up to the last that may have a label.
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

    /// The group of a row for the core: a hash of its label, and so the same in every segment and shard. Two of a search's
    /// few thousand candidates share a hash by chance less than once in 10¹² searches.
    #[inline]
    pub fn group(&self, row: u32) -> u64 {
        self.get(row).map_or(NO_GROUP, |label| random::mix(hash(0, Key::Text(label)), 0))
    }

    /// The bytes that the labels take in memory.
    pub fn held_bytes(&self) -> u64 {
        let lookups = self.rows_by_label.get().map_or(0, |by| by.map.0.len() + by.firsts.len() + by.nexts.len());
        self.texts.held_bytes() + (size_of::<u32>() * (self.numbers.len() + lookups)) as u64
    }

    pub fn are_sound(&self) -> bool {
        self.texts.are_sound() && self.numbers.iter().all(|&at| at == NONE || (at as usize) < self.texts.len())
    }

    /// Lists the rows of each label, unless that has been done. A mapped index does it at its first lookup.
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

    /// The rows that have this `label`, in order, removed ones included.
    pub fn rows(&self, label: &str) -> Result<impl Iterator<Item = u32> + use<'_>, OutOfMemory> {
        self.prepare_lookups()?;
        let by_label = self.rows_by_label.get();
        let first = by_label.and_then(|by| Some(by.firsts[position(&by.map, &self.texts, label)? as usize]));
        let next = move |&row: &u32| Some(by_label?.nexts[row as usize]).filter(|&next| next != NONE);
        Ok(std::iter::successors(first.filter(|&first| first != NONE), next))
    }
}
