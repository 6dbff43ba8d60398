//! Sets of row numbers, from which users make filters. A filter also uses this type for a set of vertices.
//!
//! A small set is *listed*, which means that it is a sorted list. A larger set is a bitmap.

use std::fmt;
use std::ops::Range;

use rnnd_distance::{ErrorKind, Result};
use rnnd_support::{OutOfMemory, collect, filled, reserve};

use crate::MAX_ROWS;

/// A set is listed if it has at most one in this many of all rows. Its memory and time are then in proportion to its
/// own size, and not to the graph's.
const LISTED_SHARE: usize = 64;

/// A set of row numbers of one graph. [`Graph::filter`](crate::Graph::filter) turns it into a filter for searches.
///
/// The set takes one bit for each row of the graph. If it has at most one in 64 of those rows, it takes four bytes for
/// each member instead.
///
/// ```
/// use rnnd_graph::RowSet;
///
/// let (even, first) = (RowSet::from_fn(1000, |row| row % 2 == 0)?, RowSet::new(1000, [3, 2, 1, 0])?);
/// assert!(first.and(&even.not()?)?.iter().eq([1, 3]));
/// assert_eq!(first.or(&even)?.len(), 502);
/// assert!(RowSet::new(1000, [1000]).is_err());
/// # Ok::<(), rnnd_graph::Error>(())
/// ```
#[derive(Clone, PartialEq, Eq)]
pub struct RowSet {
    /// The number of rows in the graph. Every member is below this.
    end: usize,
    len: usize,
    /// The members in ascending order if the set is listed, and otherwise empty.
    list: Vec<u32>,
    /// A bit for each row of the graph, or empty if the set is listed.
    bits: Vec<u64>,
}

impl RowSet {
    /// Makes the set of these `rows`, for a graph that has `of` rows in all. The rows may come in any order, and may
    /// repeat.
    ///
    /// # Errors
    ///
    /// Fails if a row is not below `of`, if `of` is more than [`MAX_ROWS`], or if memory runs out.
    pub fn new(of: usize, rows: impl IntoIterator<Item = u32>) -> Result<Self> {
        rnnd_distance::internal::in_range("the number of rows", of.max(1), MAX_ROWS)?;
        let mut stray = None;
        let rows = rows.into_iter().map_while(|row| if (row as usize) < of { Some(row) } else { stray.replace(row) });
        let set = Self::collect(of, rows.fuse())?;
        stray.map_or(Ok(set), |row| {
            Err(ErrorKind::OutOfRange.invalid(format!("row {row} is out of range: there are {of} rows")))
        })
    }

    /// Makes the set of the rows for which `allows` returns true, for a graph that has `of` rows in all. `allows` is
    /// called once for each row, in ascending order.
    ///
    /// # Errors
    ///
    /// Fails if `of` is more than [`MAX_ROWS`], or if memory runs out.
    pub fn from_fn(of: usize, mut allows: impl FnMut(u32) -> bool) -> Result<Self> {
        rnnd_distance::internal::in_range("the number of rows", of.max(1), MAX_ROWS)?;
        let word = |first: usize| {
            (first..of.min(first + 64)).fold(0, |word, row| word | u64::from(allows(row as u32)) << (row % 64))
        };
        Ok(Self::from_bits(of, collect((0..of).step_by(64).map(word))?)?)
    }

    /// Makes a set without checking its members. The caller must ensure that all `rows` are below `end`.
    pub(crate) fn collect(end: usize, mut rows: impl Iterator<Item = u32>) -> Result<Self, OutOfMemory> {
        let mut list = collect(rows.by_ref().take(end / LISTED_SHARE + 1))?;
        if list.len() <= end / LISTED_SHARE {
            list.sort_unstable();
            list.dedup();
            return Ok(Self { end, len: list.len(), list, bits: Vec::new() });
        }
        let mut bits = filled(end.div_ceil(64), 0)?;
        list.into_iter().chain(rows).for_each(|row| bits[row as usize / 64] |= 1 << (row % 64));
        Self::from_bits(end, bits)
    }

    fn from_bits(end: usize, bits: Vec<u64>) -> Result<Self, OutOfMemory> {
        let set = Self { end, len: bits.iter().map(|word| word.count_ones() as usize).sum(), list: Vec::new(), bits };
        if set.len > end / LISTED_SHARE {
            return Ok(set);
        }
        let mut list = Vec::new();
        reserve(&mut list, set.len)?;
        list.extend(set.iter());
        Ok(Self { list, bits: Vec::new(), ..set })
    }

    fn to_bits(&self) -> Result<Vec<u64>, OutOfMemory> {
        let mut bits = collect((0..self.end.div_ceil(64)).map(|at| self.bits.get(at).copied().unwrap_or(0)))?;
        self.list.iter().for_each(|&row| bits[row as usize / 64] |= 1 << (row % 64));
        Ok(bits)
    }

    /// Returns a clone of the set.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out, where `clone` would abort the process.
    pub fn try_clone(&self) -> Result<Self> {
        Ok(Self { list: collect(self.list.iter().copied())?, bits: collect(self.bits.iter().copied())?, ..*self })
    }

    /// Returns the intersection: the rows that are in both sets.
    ///
    /// # Errors
    ///
    /// Fails if the sets were made for graphs with different numbers of rows, or if memory runs out.
    pub fn and(&self, other: &Self) -> Result<Self> {
        self.check_end(other.end)?;
        let (small, large) = if self.len <= other.len { (self, other) } else { (other, self) };
        if small.is_listed() {
            return Ok(Self::collect(self.end, small.iter().filter(|&row| large.contains(row)))?);
        }
        Ok(Self::from_bits(self.end, collect(self.bits.iter().zip(&other.bits).map(|(a, b)| a & b))?)?)
    }

    /// Returns the union: the rows that are in either set.
    ///
    /// # Errors
    ///
    /// Fails if the sets were made for graphs with different numbers of rows, or if memory runs out.
    pub fn or(&self, other: &Self) -> Result<Self> {
        self.check_end(other.end)?;
        if self.is_listed() && other.is_listed() {
            return Ok(Self::collect(self.end, self.iter().chain(other.iter()))?);
        }
        let mut bits = self.to_bits()?;
        bits.iter_mut().zip(other.to_bits()?).for_each(|(ours, theirs)| *ours |= theirs);
        Ok(Self::from_bits(self.end, bits)?)
    }

    /// Returns the complement: the graph's rows that are not in this set.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn not(&self) -> Result<Self> {
        let mut bits = self.to_bits()?;
        bits.iter_mut().for_each(|word| *word = !*word);
        bits.iter_mut().skip(self.end / 64).for_each(|last| *last &= (1 << (self.end % 64)) - 1);
        Ok(Self::from_bits(self.end, bits)?)
    }

    pub(crate) fn check_end(&self, rows: usize) -> Result<()> {
        if self.end == rows {
            return Ok(());
        }
        Err(ErrorKind::Mismatch.invalid(format!("the set is out of {} rows, but there are {rows}", self.end)))
    }

    /// Returns the number of rows in the set.
    pub fn len(&self) -> usize {
        self.len
    }

    /// Returns whether the set has no rows.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(crate) fn is_listed(&self) -> bool {
        self.bits.is_empty()
    }

    /// Returns whether `row` is in the set. A row that is out of range is not.
    #[inline(always)]
    pub fn contains(&self, row: u32) -> bool {
        match self.bits.get(row as usize / 64) {
            Some(word) => word >> (row % 64) & 1 == 1,
            None => self.list.binary_search(&row).is_ok(),
        }
    }

    /// Returns the set's rows in ascending order.
    pub fn iter(&self) -> impl Iterator<Item = u32> + Clone {
        self.within(0..self.end as u32)
    }

    /// Returns the members that lie in the range `rows`, in ascending order.
    #[inline(always)]
    pub(crate) fn within(&self, rows: Range<u32>) -> impl Iterator<Item = u32> + Clone {
        self.listed_within(&rows).iter().copied().chain(self.words_within(rows).flat_map(members))
    }

    #[inline(always)]
    pub(crate) fn count_within(&self, rows: Range<u32>) -> usize {
        self.listed_within(&rows).len()
            + self.words_within(rows).map(|(_, word)| word.count_ones() as usize).sum::<usize>()
    }

    #[inline(always)]
    fn listed_within(&self, rows: &Range<u32>) -> &[u32] {
        let rest = &self.list[self.list.partition_point(|&row| row < rows.start)..];
        &rest[..rest.partition_point(|&row| row < rows.end)]
    }

    /// Returns the bitmap's words that overlap the given range of rows. Each item is the row of the word's lowest bit,
    /// and the word with its bits outside the range cleared.
    #[inline(always)]
    fn words_within(&self, Range { start, end }: Range<u32>) -> impl Iterator<Item = (u32, u64)> + Clone {
        let words = self.bits.get(start as usize / 64..(end as usize).div_ceil(64)).unwrap_or_default();
        (start / 64..).zip(words).map(move |(at, word)| {
            let (first, all) = (64 * at, u64::MAX);
            (first, word & all << start.saturating_sub(first) & !all.unbounded_shl(end - first))
        })
    }

    /// Returns the memory that the set takes, in bytes.
    pub fn bytes(&self) -> usize {
        size_of_val(&*self.list) + size_of_val(&*self.bits)
    }
}

/// Returns the rows whose bits are set in `word`, where the lowest bit stands for row `first`.
#[inline(always)]
fn members((first, mut word): (u32, u64)) -> impl Iterator<Item = u32> + Clone {
    std::iter::from_fn(move || {
        let row = (word != 0).then(|| first + word.trailing_zeros());
        word &= word.wrapping_sub(1);
        row
    })
}

impl fmt::Debug for RowSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RowSet({} of {})", self.len, self.end)
    }
}

#[cfg(test)]
mod tests {
    use rnnd_support::random;

    use super::*;

    #[test]
    fn lists_and_bits_agree_with_plain_sets() {
        for end in [0, 1, 64, 700, 1280] {
            let members = |seed: u64| {
                let one_in = [1, 2, 60, 90, 10_000][seed as usize % 5];
                Vec::from_iter((0..end as u32).filter(|&row| random::below(seed, row.into(), one_in) == 0))
            };
            for (a, b) in (0..25).map(|pair| (members(pair % 5), members(5 + pair / 5))) {
                let ours = RowSet::new(end, a.iter().rev().chain(&a).copied()).unwrap();
                let theirs = RowSet::from_fn(end, |row| b.contains(&row)).unwrap();
                let plain = |test: &dyn Fn(&u32) -> bool| RowSet::new(end, (0..end as u32).filter(test));
                assert!(ours.iter().eq(a.iter().copied()) && ours.len() == a.len());
                assert!((0..end as u32 + 70).all(|row| ours.contains(row) == a.contains(&row)));
                assert_eq!(ours.and(&theirs), plain(&|row| a.contains(row) && b.contains(row)));
                assert_eq!(ours.or(&theirs), plain(&|row| a.contains(row) || b.contains(row)));
                assert_eq!(ours.not(), plain(&|row| !a.contains(row)));
                for rows in [0..0, 5..9, 63..129, 64..640, 130..700].map(|rows| rows.start..rows.end.min(end as u32)) {
                    let within = Vec::from_iter(ours.within(rows.clone()));
                    assert!(within.iter().eq(a.iter().filter(|row| rows.contains(row))));
                    assert_eq!(ours.count_within(rows), within.len());
                }
            }
        }
    }
}
