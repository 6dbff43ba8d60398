//! Scanning for many queries at once, by a matrix product in 16-bit fixed point.

use bytemuck::cast;
use rnnd_distance::Metric;
use rnnd_distance::dispatch;
use rnnd_distance::internal::kernels::panels::{BAND, PANEL, Panels};
use rnnd_distance::internal::kernels::shorts::{LENGTH, Shorts};
use rnnd_distance::internal::{Simd, Space};
use rnnd_support::OutOfMemory;

use super::{BLOCK, Scan};
use crate::search::Query;

/// Below this square, `f32` arithmetic on a vector may underflow, so nothing is ruled out for it.
const SMALLEST: f32 = 1e-28;

/// No distance is under `query term + row term − factors × (product + product_error)`.
pub(super) struct Tiled {
    /// Subtracted from rows and queries, so that a common offset costs no precision. Zero under inner product.
    center: Vec<f32>,
    panels: Panels,
    /// Per query in the panels: its position, factor and term.
    places: Vec<usize>,
    factors: Vec<f32>,
    terms: Vec<f32>,
    product_error: f32,
    rows: Shorts,
    row_terms: [f32; BLOCK],
    values: Vec<f32>,
}

impl Tiled {
    /// Prepares for the `queries` that are `open`, of which there is at least one.
    pub fn new(space: Space<'_>, queries: &[Query], open: impl Fn(&Query) -> bool) -> Result<Self, OutOfMemory> {
        let (dim, places) = (space.rows.dim(), Vec::from_iter((0..queries.len()).filter(|&at| open(&queries[at]))));
        let mut center = vec![0.0; dim];
        for &at in places.iter().filter(|_| space.metric != Metric::InnerProduct) {
            center
                .iter_mut()
                .zip(queries[at].point.values())
                .for_each(|(sum, value)| *sum += value / places.len() as f32);
        }
        // Rounding moves each vector by at most half a unit a value. The rest covers all the `f32` arithmetic.
        let rounding = 0.5 * (dim as f32).sqrt() / LENGTH;
        let mut tiled = Self {
            center,
            panels: Panels::default(),
            factors: vec![0.0; places.len().next_multiple_of(PANEL)],
            terms: Vec::new(),
            places,
            product_error: (2.0 * rounding + rounding * rounding + float_error(dim)) * LENGTH * LENGTH,
            rows: Shorts::zeroed(BLOCK, dim)?,
            row_terms: [0.0; BLOCK],
            values: vec![0.0; dim],
        };
        let mut shorts = Shorts::zeroed(tiled.places.len(), dim)?;
        for (at, &place) in tiled.places.iter().enumerate() {
            tiled.terms.push(convert(
                space,
                &tiled.center,
                queries[place].point.values(),
                &mut tiled.values,
                &mut shorts,
                at,
            )?);
            tiled.factors[at] = shorts.row(at).1 * if space.metric == Metric::L2 { 2.0 } else { 1.0 };
        }
        Ok(Self { panels: Panels::new(&shorts, dim)?, ..tiled })
    }

    /// Offers the queries those of `block`'s rows that they may want.
    pub fn scan(&mut self, scan: &Scan<'_>, queries: &mut [Query], block: &[u32]) -> Result<(), OutOfMemory> {
        let mut outcome = Ok(());
        scan.space.points().for_each(block, &mut Vec::new(), |at, point| {
            let term = convert(scan.space, &self.center, point, &mut self.values, &mut self.rows, at);
            outcome = outcome.and(term.map(|term| self.row_terms[at] = term));
        });
        outcome?;
        dispatch!(scan.space.isa, |simd| Product { tiled: self, scan, queries, block }.multiply(simd));
        Ok(())
    }
}

/// A bound on the relative error of the `f32` sums over `dim` values, with room to spare.
fn float_error(dim: usize) -> f32 {
    8.0 * (dim / 16 + 16) as f32 * f32::EPSILON
}

/// Sets a row of `shorts` to `point`, centred in `values`, and returns its term.
fn convert(
    space: Space<'_>,
    center: &[f32],
    point: &[f32],
    values: &mut [f32],
    shorts: &mut Shorts,
    at: usize,
) -> Result<f32, OutOfMemory> {
    dispatch!(space.isa, |_| values
        .iter_mut()
        .zip(point)
        .zip(center)
        .for_each(|((slot, value), center)| *slot = value - center));
    let square = shorts.set(space.isa, at, values)?;
    Ok(match space.metric {
        _ if !(SMALLEST..f32::MAX).contains(&square) => f32::MIN,
        Metric::InnerProduct => 0.0,
        Metric::Cosine => 0.5 * square * (1.0 - float_error(values.len())),
        _ => square * (1.0 - float_error(values.len())),
    })
}

struct Product<'a> {
    tiled: &'a Tiled,
    scan: &'a Scan<'a>,
    queries: &'a mut [Query],
    block: &'a [u32],
}

impl Product<'_> {
    #[inline(always)]
    fn multiply<S: Simd>(self, simd: S) {
        let Self { tiled, scan, queries, block } = self;
        let floats = |values: [f32; PANEL]| cast::<_, S::Floats>(values);
        for (panel, places) in tiled.places.chunks(PANEL).enumerate() {
            // By how much each query's term passes its bound. The lanes past the last query want nothing.
            let excess =
                |lane: usize, query: &Query| tiled.terms[panel * PANEL + lane] - (query.best.bound() as f32).next_up();
            let mut excesses = [f32::INFINITY; PANEL];
            places.iter().enumerate().for_each(|(lane, &place)| excesses[lane] = excess(lane, &queries[place]));
            let factors = floats(tiled.factors.as_chunks().0[panel]);
            for first in (0..block.len()).step_by(BAND) {
                for (at, products) in (first..block.len()).zip(tiled.panels.times(simd, panel, &tiled.rows, first)) {
                    let products =
                        simd.add(floats(products.map(|product| product as f32)), floats([tiled.product_error; PANEL]));
                    let products = simd.mul(simd.mul(products, floats([tiled.rows.row(at).1; PANEL])), factors);
                    let mut open = simd.less(simd.sub(floats(excesses), products), -tiled.row_terms[at]);
                    while open != 0 {
                        let lane = open.trailing_zeros() as usize;
                        scan.measure(&mut queries[places[lane]], &block[at..=at]);
                        excesses[lane] = excess(lane, &queries[places[lane]]);
                        open &= open - 1;
                    }
                }
            }
        }
    }
}
