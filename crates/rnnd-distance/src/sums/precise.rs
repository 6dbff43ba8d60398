//! Sums in `f64`: the slow fallback for the few rows whose `f32` sums overflow, underflow or lose digits by
//! cancellation.
//!
//! Callers pass each row as a callback, so the rows may be stored in any form.

use super::floats::Measure;
use crate::Isa;

/// The number of columns that are fetched from a row at a time, into a buffer on the stack.
const PIECE: usize = 256;
/// The number of partial sums. Column `i` is added to lane `i mod 16` on every CPU, so that results are the same
/// everywhere.
const LANES: usize = 16;

/// A row as a callback. `row(start, out)` fills `out` with the row's values from column `start` on. `start` is always a
/// multiple of 256.
pub type Columns<'a> = &'a dyn Fn(usize, &mut [f32]);

/// Returns the squared Euclidean distance or the dot product, as `what` says, of two rows of `dim` values.
pub fn measure(isa: Isa, what: Measure, dim: usize, rows: [Columns<'_>; 2]) -> f64 {
    match what {
        Measure::SquaredL2 => sums(isa, dim, rows, |a, b| [(a - b) * (a - b)])[0],
        Measure::Dot => sums(isa, dim, rows, |a, b| [a * b])[0],
    }
}

/// Returns `[a·b, a·a, b·b]` for two rows `a` and `b` of `dim` values.
pub fn dot_and_squares(isa: Isa, dim: usize, rows: [Columns<'_>; 2]) -> [f64; 3] {
    sums(isa, dim, rows, |a, b| [a * b, a * a, b * b])
}

/// Returns the `N` sums of `terms(a[i], b[i])` over all columns `i`. The last piece is padded with zeros, so `terms`
/// must give zeros for those.
#[inline(always)]
fn sums<const N: usize>(
    isa: Isa,
    dim: usize,
    rows: [Columns<'_>; 2],
    terms: impl Fn(f64, f64) -> [f64; N],
) -> [f64; N] {
    dispatch!(isa, |_| {
        let (mut pieces, mut lanes) = ([[0.0; PIECE]; 2], [[0.0; LANES]; N]);
        for start in (0..dim).step_by(PIECE) {
            let len = PIECE.min(dim - start);
            let padded = len.next_multiple_of(LANES);
            for (row, piece) in rows.iter().zip(&mut pieces) {
                row(start, &mut piece[..len]);
                piece[len..padded].fill(0.0);
            }
            for (a, b) in pieces[0][..padded].as_chunks::<LANES>().0.iter().zip(pieces[1].as_chunks::<LANES>().0) {
                for lane in 0..LANES {
                    let terms = terms(a[lane].into(), b[lane].into());
                    (0..N).for_each(|at| lanes[at][lane] += terms[at]);
                }
            }
        }
        lanes.map(|lanes| (0..4).map(|at| (lanes[at] + lanes[at + 8]) + (lanes[at + 4] + lanes[at + 12])).sum())
    })
}
