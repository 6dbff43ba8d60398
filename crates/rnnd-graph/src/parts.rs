//! The contents of a graph that has edges: its layers, its codes, and the map from vertices to rows.
//!
//! `rnnd-build`, the `csr` module and the `stored` module fill in a [`Parts`], and searches read it. A *row* is one of
//! the user's vectors. Equal rows, called *copies*, share one vertex and form a linked list, called a *chain*. A *code*
//! is a compressed row, from which a search estimates distances. The *fast* layout keeps codes beside the edges, and
//! the *lean* layout keeps the two apart. A row's *rank* is its *key*, a number that the user gave it, or its row
//! number if there are no keys.

use std::sync::OnceLock;

use rnnd_codes::Space;
use rnnd_distance::{ErrorKind, Metric, Result};
use rnnd_support::{Buffer, ExactFloats, filled};

use crate::checks::GroupCheck;
use crate::coding::{Coding, Form, Layout, Reduction};
use crate::layer::{Layers, NONE};
use crate::search::default_beam;

/// Everything that a search needs of a graph with edges. Every row is either in `zeros` or in the chain of exactly one
/// vertex.
#[derive(Debug)]
pub struct Parts {
    pub layers: Layers,
    pub coding: Coding,
    /// For each vertex, the first row of its chain.
    pub rows: Buffer<u32>,
    /// For each row, its next copy in order of rank, or [`NONE`]. The buffer is empty if no row has a copy.
    pub next_copy: Buffer<u32>,
    /// The all-zero rows under cosine or inner product, in order of rank. They have no vertex, because they are equally
    /// far from every query.
    pub zeros: Buffer<u32>,
    /// For each kind of row, how many the build failed to find when it searched the graph for some of them.
    pub checks: Vec<GroupCheck>,
    pub derived: Derived,
}

/// Values that are computed from the other parts on first use. Threads that race each compute the value, so that none
/// has to wait for another.
#[derive(Debug, Default)]
pub struct Derived {
    /// An upper bound on the factor by which the projection that makes the codes can increase a vector's norm. Exact
    /// scans need it to rule rows out by their codes.
    pub(crate) stretch: OnceLock<f32>,
    /// For each row, its vertex. A filter of few rows finds its vertices here without a pass over the whole graph.
    pub(crate) vertex_of: OnceLock<Vec<u32>>,
}

impl Parts {
    /// Returns the first row of `vertex`. The result is clamped to below `row_count`, because stored bytes that have
    /// not been verified may hold any number.
    #[inline(always)]
    pub fn first_row(&self, vertex: u32, row_count: usize) -> u32 {
        self.rows[vertex as usize].min(row_count as u32 - 1)
    }

    /// Returns `row`, and then the copies that follow it in its chain.
    #[inline(always)]
    pub fn copies(&self, row: u32) -> impl Iterator<Item = u32> + Clone {
        chain(&self.next_copy, row)
    }

    pub fn layout(&self) -> Layout {
        if matches!(self.coding.form, Form::Fast { .. }) { Layout::Fast } else { Layout::Lean }
    }

    /// Returns the beam width that a search for ten neighbours uses by default.
    pub fn default_beam(&self) -> usize {
        /// Past this many vertices, the lean layout's beam is multiplied by `(vertices / MANY)^(1/4)`. The fast layout
        /// needs no such growth, because its search goes on while any candidate is nearly as close as the k-th best,
        /// and so works longer on a hard query by itself.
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

    /// Checks every invariant of the edges and the chains. `rank` gives each row's rank, by which each chain must be
    /// sorted.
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
        // `chain` stops quietly at a link that closes a cycle, so each chain's last link must be checked here.
        let ends = |&first: &u32| self.copies(first).last().and_then(|last| self.next_copy.get(last as usize));
        sound(self.rows.iter().filter_map(ends).all(|&next| next == NONE), "the copies of a row form a cycle")?;
        sound(!placed.contains(&false), "a row is missing from the graph")
    }
}

/// Returns `row`, `next[row]`, `next[next[row]]` and so on, until a link is out of range.
///
/// The iterator ends even on damaged bytes. It stops before a row that links to itself, as row 0 does in zeroed bytes,
/// and it detects any longer cycle by Brent's method.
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
