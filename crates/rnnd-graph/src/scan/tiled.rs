//! An exact scan of rows of numbers for many queries at once, which `Scan` feeds with blocks of rows.
//!
//! A matrix product in 8-bit or 16-bit integers gives a lower bound on the distance of every pair of a query and a row.
//! A pair is *open* if that lower bound is within the query's *bound*, the largest distance that could still enter its
//! answer. Only open pairs are measured *in full*, on the original values. The queries are packed into *panels* of
//! [`PANEL`] queries, with one SIMD lane for each.
//!
//! Let a query `q` and a row `x` be rounded to `q̂` and `x̂`, with the errors `e = |q − q̂|` and `f = |x − x̂|`. By
//! Cauchy-Schwarz, `q·x ≤ q̂·x̂ + e |x̂| + |q| f`, and `|x̂| ≤ |x| + f`. A distance is `own(q) + own(x) − w q·x`. The
//! *own term* `own(v)` is `|v|²` under L2, `|v|²/2` under cosine and 0 under inner product. The weight `w` is 2 under
//! L2, and otherwise 1. Under cosine, `q` and `x` are the normalised vectors. A vector's *length* is its Euclidean
//! norm.

use rnnd_codes::Space;
use rnnd_codes::kernels::panels::{BAND, PANEL, Panels, Precision, Rounded, Rounding};
use rnnd_distance::internal::Simd;
use rnnd_distance::{Metric, dispatch};
use rnnd_support::{OutOfMemory, collect, filled};

use super::{BLOCK, Scan};
use crate::search::Query;

/// Below this squared length, `f32` arithmetic on a vector may underflow, so every pair with that vector stays open.
const SMALLEST: f32 = 1e-28;
/// Measuring one pair in full costs about as much as the extra work of multiplying this many pairs in 16 bits rather
/// than 8. The scan therefore changes to 16 bits once more than one pair in this many has been measured in vain, that
/// is, has proved to lie beyond the query's bound.
const PAIRS_PER_MEASURED: u64 = 24;
/// The test for changing to 16 bits counts this many extra rows as scanned. At first a query's bound is so loose that
/// many rows lie near it, and that alone should not cause the change.
const WARM_UP_ROWS: u64 = 4096;

pub(super) struct Tiled {
    /// The mean of the queries, or zero under inner product. It is subtracted from rows and queries, so that an offset
    /// which they share costs no precision.
    center: Vec<f32>,
    /// For each lane of the panels, the position of its query in the caller's slice.
    positions: Vec<usize>,
    product: Product,
    rows_scanned: u64,
    measured_in_vain: u64,
    /// Scratch memory for one centred vector.
    values: Vec<f32>,
}

/// The rounded queries and the current block of rounded rows, at one precision.
struct Product {
    precision: Precision,
    panels: Panels,
    queries: Vec<PanelTerms>,
    rows: Rounded,
    row_terms: [Terms; BLOCK],
}

/// The numbers that the lower bound needs for one vector.
#[derive(Clone, Copy, Default)]
struct Terms {
    /// The vector's own term, lowered to allow for float errors. It is `f32::MIN` if `f32` arithmetic on the vector
    /// could underflow or overflow, so that all its pairs stay open.
    own: f32,
    /// The value of one integer step: the rounded vector is `step` times its integers.
    step: f32,
    /// An upper bound on the length of the vector, whether rounded or not.
    length: f32,
    /// An upper bound on the length of the rounding error.
    error: f32,
}

/// The [`Terms`] of a panel's queries, with an array for each field. `step`, `length` and `error` have been multiplied
/// by the weight `w`.
#[derive(Clone, Copy, Default)]
struct PanelTerms {
    own: [f32; PANEL],
    step: [f32; PANEL],
    length: [f32; PANEL],
    error: [f32; PANEL],
    /// For each query, its own term minus its bound. A lane without a query holds infinity, so none of its pairs is
    /// open.
    excess: [f32; PANEL],
}

impl Terms {
    fn new(metric: Metric, dim: usize, Rounding { step, square, error, .. }: Rounding) -> Self {
        if !(SMALLEST..f32::MAX / 16.0).contains(&square) {
            return Self { own: f32::MIN, ..Self::default() };
        }
        // `float_error` bounds the relative error of all `f32` arithmetic, both here and in the distance that is
        // measured in full, with room to spare.
        let float_error = 8.0 * (dim / 16 + 16) as f32 * f32::EPSILON;
        let own = match metric {
            Metric::InnerProduct => 0.0,
            Metric::Cosine => 0.5 * square * (1.0 - float_error),
            _ => square * (1.0 - float_error),
        };
        let error = error * (1.0 + float_error) + float_error * square.sqrt();
        Self { own, step, length: square.sqrt() + error, error }
    }
}

impl PanelTerms {
    #[inline(always)]
    fn update_excess(&mut self, lane: usize, query: &Query) {
        self.excess[lane] = self.own[lane] - (query.best.bound() as f32).next_up();
    }
}

/// Rounds `point − center` into the vector at position `at` of `rounded`, and returns its terms. `values` is scratch
/// memory.
fn round(
    space: Space<'_>,
    center: &[f32],
    point: &[f32],
    values: &mut [f32],
    rounded: &mut Rounded,
    at: usize,
) -> Terms {
    dispatch!(space.isa, |_| {
        values.iter_mut().zip(point).zip(center).for_each(|((slot, value), center)| *slot = value - center)
    });
    Terms::new(space.metric, values.len(), rounded.set(space.isa, at, values))
}

impl Product {
    fn new<'a>(
        space: Space<'_>,
        precision: Precision,
        center: &[f32],
        queries: impl ExactSizeIterator<Item = &'a Query>,
    ) -> Result<Self, OutOfMemory> {
        let (dim, weight) = (center.len(), if space.metric == Metric::L2 { 2.0 } else { 1.0 });
        let (mut rounded, mut values) = (Rounded::zeroed(precision, queries.len(), dim)?, filled(dim, 0.0)?);
        let vacant = PanelTerms { excess: [f32::INFINITY; PANEL], ..PanelTerms::default() };
        let mut panels = filled(queries.len().div_ceil(PANEL), vacant)?;
        for (at, query) in queries.enumerate() {
            let terms = round(space, center, query.point.values(), &mut values, &mut rounded, at);
            let (panel, lane) = (&mut panels[at / PANEL], at % PANEL);
            (panel.own[lane], panel.step[lane]) = (terms.own, weight * terms.step);
            (panel.length[lane], panel.error[lane]) = (weight * terms.length, weight * terms.error);
        }
        Ok(Self {
            precision,
            panels: Panels::new(space.isa, &rounded)?,
            queries: panels,
            rows: Rounded::zeroed(precision, BLOCK, dim)?,
            row_terms: [Terms::default(); BLOCK],
        })
    }
}

impl Tiled {
    /// Prepares a scan for those `queries` that `open` accepts. There must be at least one.
    pub fn new(space: Space<'_>, queries: &[Query], open: impl Fn(&Query) -> bool) -> Result<Self, OutOfMemory> {
        let (dim, positions) = (space.rows.dim(), collect((0..queries.len()).filter(|&at| open(&queries[at])))?);
        let (mut center, share) = (filled(dim, 0.0)?, 1.0 / positions.len() as f32);
        for &at in positions.iter().filter(|_| space.metric != Metric::InnerProduct) {
            center.iter_mut().zip(queries[at].point.values()).for_each(|(sum, value)| *sum += value * share);
        }
        let product = Product::new(space, Precision::Bytes, &center, positions.iter().map(|&at| &queries[at]))?;
        Ok(Self { center, positions, product, rows_scanned: 0, measured_in_vain: 0, values: filled(dim, 0.0)? })
    }

    /// Measures the open pairs of the queries and the rows in `block`, and adds the rows that are near enough to the
    /// queries' answers.
    pub fn scan(&mut self, scan: &Scan<'_>, queries: &mut [Query], block: &[u32]) -> Result<(), OutOfMemory> {
        let pairs = (self.rows_scanned + WARM_UP_ROWS) * self.positions.len() as u64;
        let are_bytes_too_coarse = self.measured_in_vain * PAIRS_PER_MEASURED > pairs;
        let (Self { center, positions, product, values, .. }, space) = (&mut *self, scan.space);
        if product.precision == Precision::Bytes && are_bytes_too_coarse {
            *product = Product::new(space, Precision::Shorts, center, positions.iter().map(|&at| &queries[at]))?;
        }
        space.points().for_each(block, &mut Vec::new(), |at, point| {
            product.row_terms[at] = round(space, center, point, values, &mut product.rows, at);
        });
        let in_vain = dispatch!(space.isa, |simd| product.offer(simd, scan, (queries, positions), block));
        self.measured_in_vain += in_vain;
        self.rows_scanned += block.len() as u64;
        Ok(())
    }
}

impl Product {
    /// Measures the open pairs in full, and updates the queries' answers. Returns how many of those pairs proved to lie
    /// beyond their query's bound.
    #[inline(always)]
    fn offer<S: Simd>(
        &mut self,
        simd: S,
        scan: &Scan<'_>,
        (queries, positions): (&mut [Query], &[usize]),
        block: &[u32],
    ) -> u64 {
        let (mut products, mut in_vain) = ([[0; PANEL]; BAND], 0);
        for (panel, (terms, positions)) in self.queries.iter_mut().zip(positions.chunks(PANEL)).enumerate() {
            positions.iter().enumerate().for_each(|(lane, &position)| terms.update_excess(lane, &queries[position]));
            for first in (0..block.len()).step_by(BAND) {
                self.panels.times(simd, panel, &self.rows, first, &mut products);
                for (at, products) in (first..block.len()).zip(&products) {
                    let mut open = open_lanes(simd, terms, self.row_terms[at], products);
                    while open != 0 {
                        let lane = open.trailing_zeros() as usize;
                        let query = &mut queries[positions[lane]];
                        in_vain += u64::from(!scan.measure_one(query, block[at]));
                        terms.update_excess(lane, query);
                        open &= open - 1;
                    }
                }
            }
        }
        in_vain
    }
}

/// Returns a mask with a bit set for each of the panel's queries whose pair with `row` is open. `products` holds the
/// dot product of each query's integers with the row's.
///
/// A pair is open if `own(q) − bound − w (q̂·x̂ + e |x̂| + |q| f) < −own(x)`.
#[inline(always)]
fn open_lanes<S: Simd>(simd: S, queries: &PanelTerms, row: Terms, products: &[i32; PANEL]) -> u32 {
    let mut open = 0;
    for at in (0..PANEL / S::LANES).map(|part| part * S::LANES) {
        let products = simd.mul_f32(simd.i32_to_f32(simd.load(&products[at..])), simd.splat_f32(row.step));
        let errors = simd.add_f32(
            simd.mul_f32(simd.load(&queries.error[at..]), simd.splat_f32(row.length)),
            simd.mul_f32(simd.load(&queries.length[at..]), simd.splat_f32(row.error)),
        );
        let most = simd.add_f32(simd.mul_f32(products, simd.load(&queries.step[at..])), errors);
        open |= simd.less_f32(simd.sub_f32(simd.load(&queries.excess[at..]), most), simd.splat_f32(-row.own)) << at;
    }
    open
}
