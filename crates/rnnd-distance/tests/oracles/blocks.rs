//! The kernels of the fast layout and of the tiled scan. Each returns its results' bits, which no ISA may change.

use rnnd_distance::Isa;
use rnnd_distance::internal::kernels::byte_matrix::{ByteMatrix, TILE_ROWS};
use rnnd_distance::internal::kernels::edges::{self, EdgeSums, GROUP, MIDDLE, NO_EDGE, SignTable};
use rnnd_distance::internal::kernels::panels::{BAND, PANEL, Panels};
use rnnd_distance::internal::kernels::shorts::Shorts;
use rnnd_distance::internal::{Kernel, Simd, run};
use rnnd_support::LINE;

struct Edges {
    /// A query's code, a source's, and those of all but one of a group's targets.
    codes: Vec<Vec<u8>>,
    sign_bits: usize,
}

impl Kernel for Edges {
    type Output = Vec<u32>;

    fn run<S: Simd>(self, simd: S) -> Vec<u32> {
        let Self { codes, sign_bits } = self;
        let [query, from, targets @ ..] = &codes[..] else { unreachable!() };
        let square = |a: &[u8], b: &[u8]| a.iter().zip(b).map(|(&a, &b)| i32::from(a.abs_diff(b)).pow(2)).sum::<i32>();
        let centered =
            |code: &[u8]| Vec::from_iter(code[..sign_bits].iter().map(|&value| i32::from(value) - i32::from(MIDDLE)));
        assert_eq!(edges::code_distance(simd, query, from, query.as_ptr()), square(query, from) as f32);

        let (mut signs, mut terms, mut expected) =
            (vec![0; edges::group_bytes(sign_bits)], [NO_EDGE; GROUP], Vec::new());
        for (lane, to) in targets.iter().enumerate() {
            let sign = |at: usize| if to[at] > from[at] { 1 } else { -1 };
            let signed =
                |code: &[u8]| centered(code).iter().enumerate().map(|(at, value)| value * sign(at)).sum::<i32>();
            let plain = EdgeSums {
                source: signed(from),
                magnitude: signed(to) - signed(from),
                signed_square: square(&from[..sign_bits], to),
                unsigned_square: square(&from[sign_bits..], &to[sign_bits..]),
            };
            assert_eq!(edges::encode(simd, from, to, lane, &mut signs), plain);
            let (slope, threshold) = (1.0 + lane as f32, 100.0 * lane as f32 - 700.0);
            terms[lane] = edges::term(slope, threshold);
            expected.push((slope, 5.0 + slope * (threshold - signed(query) as f32)));
        }
        let (mut table, mut found) = (SignTable::default(), [0.0; GROUP]);
        table.fill(&query[..sign_bits]).unwrap();
        let under = table.estimate(simd, (&signs, &terms), [5.0, 0.0], signs.as_ptr(), &mut found);
        // A table holds the query scaled until any four components fit six bits, and rounded.
        let widest =
            centered(query).chunks(4).map(|four| four.iter().map(|value| value.abs()).sum::<i32>()).max().unwrap();
        let rounding = if widest <= 61 { 0.0 } else { 0.501 * widest as f32 / 61.0 * sign_bits as f32 };
        for (lane, (slope, expected)) in expected.into_iter().enumerate() {
            assert!((found[lane] - expected).abs() <= slope * rounding, "lane {lane}: {} for {expected}", found[lane]);
            assert_eq!(under >> lane & 1 == 1, found[lane] < 0.0);
        }
        assert_eq!(under >> targets.len(), 0);

        let keys =
            Vec::from_iter(from.chunks(4).map(|bytes| u32::from_le_bytes(bytes.try_into().unwrap()).rotate_left(1)));
        assert_eq!(Some(edges::least(simd, &keys)), keys.iter().copied().min());
        found[..targets.len()].iter().map(|value| value.to_bits()).collect()
    }
}

/// A group of edges among codes of `lines` cache lines, of which `signed` have signs. A `narrow` query is exact in
/// its table.
pub fn edges(isa: Isa, [signed, lines]: [usize; 2], narrow: bool, noise: &mut impl Iterator<Item = u8>) -> Vec<u32> {
    let mut codes =
        Vec::from_iter((0..=GROUP).map(|_| Vec::from_iter(noise.take(lines * LINE).map(|byte| byte & 127))));
    codes[0].iter_mut().filter(|_| narrow).for_each(|value| *value = MIDDLE - 15 + *value % 31);
    run(isa, Edges { codes, sign_bits: signed * LINE })
}

/// `values` holds a vector of `dim` moderate numbers, and then a multiple of [`TILE_ROWS`] rows.
pub fn byte_matrix(isa: Isa, values: &[f32], dim: usize) -> Vec<u32> {
    let (vector, weights) = values.split_at(dim);
    let (matrix, mut left, mut bytes) = (ByteMatrix::from_floats(weights, dim).unwrap(), vector.to_vec(), Vec::new());
    assert!(matrix.rows().is_multiple_of(TILE_ROWS));
    let mut out = vec![0.0; matrix.rows()];
    let step = matrix.add_product(isa, &mut left, &mut bytes, &mut out);
    assert!(vector.iter().zip(&left).zip(&bytes).all(|((value, left), &byte)| left.abs() <= 0.501 * step
        && (f32::from(byte) * step + left - value).abs() <= 1e-3 * step));
    for (row, &found) in out.iter().enumerate() {
        assert!((0..dim).all(|at| (matrix.get(row, at) - weights[row * dim + at]).abs() <= 0.501 * matrix.parts().1));
        let terms = (0..dim).map(|at| f64::from(matrix.get(row, at)) * f64::from(bytes[at]) * f64::from(step));
        assert!(
            (f64::from(found) - terms.clone().sum::<f64>()).abs() <= 1e-5 * terms.map(f64::abs).sum::<f64>(),
            "{isa:?} at {dim}"
        );
    }
    out.into_iter().map(f32::to_bits).collect()
}

struct Product<'a>(&'a Shorts, usize);

impl Kernel for Product<'_> {
    type Output = ();

    fn run<S: Simd>(self, simd: S) {
        let Self(rows, dim) = self;
        let panels = Panels::new(rows, dim).unwrap();
        for (row, products) in panels.times(simd, 1, rows, 2).into_iter().enumerate() {
            let plain = |query: usize| {
                rows.row(2 + row).0.iter().zip(rows.row(query).0).map(|(&a, &b)| i32::from(a) * i32::from(b)).sum()
            };
            assert_eq!(
                products,
                std::array::from_fn(|lane| if PANEL + lane < rows.rows() { plain(PANEL + lane) } else { 0 })
            );
        }
    }
}

/// Rows that [`panels`] needs: a whole panel and a partial one.
pub const PANEL_ROWS: usize = PANEL + BAND + 1;

pub fn panels(isa: Isa, values: &[f32], dim: usize) {
    run(isa, Product(&Shorts::from_floats(isa, values, dim).unwrap(), dim));
}
