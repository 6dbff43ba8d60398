//! What a graph with edges is made of.

use std::sync::OnceLock;

use rnnd_codes::Space;
use rnnd_distance::{ErrorKind, Metric, Result};
use rnnd_support::{Buffer, ExactFloats, filled};

use crate::checks::GroupCheck;
use crate::coding::{Coding, Form, Layout, Reduction};
use crate::layer::{Layers, NONE};
use crate::search::default_beam;

/// Every row is either among `zeros` or in the chain of copies of one vertex.
#[derive(Debug)]
pub struct Parts {
    pub layers: Layers,
    pub coding: Coding,
    /// Each vertex's first row.
    pub rows: Buffer<u32>,
    /// Each row's next copy, in order of rank; empty if no row has one.
    pub next_copy: Buffer<u32>,
    /// The rows that have no point, in order of rank. As vertices they would be near everything.
    pub zeros: Buffer<u32>,
    /// How the build's searches for its own rows went.
    pub checks: Vec<GroupCheck>,
    pub derived: Derived,
}

/// What follows from the other parts, once something has needed it. Nobody waits for another thread to work it out.
#[derive(Debug, Default)]
pub struct Derived {
    /// The quantizer's stretch, for exact scans.
    pub(crate) stretch: OnceLock<f32>,
    /// Each row's vertex, for small filters.
    pub(crate) vertex_of: OnceLock<Vec<u32>>,
}

impl Parts {
    /// The first row of a vertex. Unverified bytes may hold anything, so it is kept under `rows`.
    #[inline(always)]
    pub fn row(&self, vertex: u32, rows: usize) -> u32 {
        self.rows[vertex as usize].min(rows as u32 - 1)
    }

    /// A row and the copies after it.
    #[inline(always)]
    pub fn copies(&self, row: u32) -> impl Iterator<Item = u32> + Clone {
        chain(&self.next_copy, row)
    }

    pub fn layout(&self) -> Layout {
        if matches!(self.coding.form, Form::Fast { .. }) { Layout::Fast } else { Layout::Lean }
    }

    /// The beam for ten neighbours.
    pub fn default_beam(&self) -> usize {
        /// Past this many vertices the lean layout's grows as their fourth root. The fast layout's slack gives a hard
        /// query more hops by itself.
        const MANY: f64 = 250_000.0;
        let beam =
            default_beam(if self.coding.codec.reduction.is_product() { Metric::InnerProduct } else { Metric::L2 });
        let growth = if self.layout() == Layout::Lean { (self.rows.len() as f64 / MANY).max(1.0) } else { 1.0 };
        (beam as f64 * growth.sqrt().sqrt()) as usize
    }

    pub(crate) fn bytes(&self) -> usize {
        let Parts { layers, coding: Coding { codec, form, cells, sketches }, rows, next_copy, zeros, .. } = self;
        let upper =
            layers.upper.iter().flat_map(|landmarks| [landmarks.layer.words(), &landmarks.below, &landmarks.vertices]);
        let words: usize = upper.chain([layers.bottom.words(), rows, next_copy, zeros]).map(|words| words.len()).sum();
        let codes = match form {
            Form::Lean { codes, terms } => codes.parts().0.len() + codes.len() + terms.bytes().len(),
            Form::Fast { .. } => 0,
        };
        let floats = match &codec.reduction {
            Reduction::Product(transform) => transform.mean.len() + transform.axes.len() + transform.gains.len(),
            _ => 0,
        };
        4 * (words + floats + sketches.slots.len()) + codes + codec.quantizer.bytes() + cells.bytes()
    }

    /// Checks every invariant. Copies must be in order of `rank`.
    pub fn verify(&self, space: Space<'_>, rank: impl Fn(u32) -> u64) -> Result<()> {
        let _floats = ExactFloats::enter();
        let sound = |holds: bool, problem: &str| if holds { Ok(()) } else { Err(ErrorKind::Unsound.invalid(problem)) };
        self.layers.check()?;
        let mut placed = filled(space.rows.len(), false)?;
        let mut place = |row: u32, zero: bool| {
            let first_time = placed.get_mut(row as usize).is_some_and(|placed| !std::mem::replace(placed, true));
            sound(first_time && space.is_zero(row) == zero, "a row is out of place")
        };
        self.zeros.iter().try_for_each(|&row| place(row, true))?;
        let (points, mut ours, mut theirs) = (space.points(), Vec::new(), Vec::new());
        for &first in &*self.rows {
            self.copies(first).try_for_each(|row| place(row, false))?;
            let mut pairs = self.copies(first).zip(self.copies(first).skip(1));
            let alike =
                pairs.all(|(a, b)| rank(a) <= rank(b) && points.get(a, &mut ours) == points.get(b, &mut theirs));
            sound(alike, "copies of a row differ or are out of order")?;
        }
        if let Form::Lean { terms, .. } = &self.coding.form {
            sound(terms.iter().all(|term| term.is_finite() && *term >= 0.0), "a row's length is impossible")?;
        }
        let is_link = |&next: &u32| next == NONE || (next as usize) < space.rows.len();
        sound(self.next_copy.iter().all(is_link), "a copy is out of range")?;
        // A chain hides a last link that closes a cycle.
        let ends = |&first: &u32| self.copies(first).last().and_then(|last| self.next_copy.get(last as usize));
        sound(self.rows.iter().filter_map(ends).all(|&next| next == NONE), "the copies of a row form a cycle")?;
        sound(!placed.contains(&false), "a row is missing from the graph")
    }
}

/// A row and its successors in `next`.
///
/// Unverified bytes may hold anything. A row that follows itself, as row 0 does in zeroed bytes, is in no chain, and
/// Brent's method ends any longer cycle.
#[inline(always)]
pub fn chain(next: &[u32], row: u32) -> impl Iterator<Item = u32> + Clone {
    let successor = |&(row, marked, steps): &(u32, u32, u32)| {
        let row = *next.get(row as usize)?;
        let is_sound = *next.get(row as usize)? != row && row != marked;
        is_sound.then(|| (row, if steps.is_power_of_two() { row } else { marked }, steps.wrapping_add(1)))
    };
    std::iter::successors(Some((row, row, 1)), successor).map(|(row, ..)| row)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_damaged_chain_ends_soon() {
        assert!(chain(&[2, NONE, 1], 0).eq([0, 2, 1]));
        assert!(chain(&[0; 1000], 7).eq([7]) && chain(&[0; 1000], 0).eq([0]));
        let mut cycle = [NONE; 1000];
        cycle[..5].copy_from_slice(&[1, 2, 3, 4, 2]);
        assert!(chain(&cycle, 0).count() <= 10);
    }
}
