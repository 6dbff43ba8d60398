//! Checks against plain scalar versions for the kernels of the fast layout and of the exact scan: edge signs, byte
//! matrices, rotations and panels. A check that returns numbers returns the bits of the kernel's results, which must be
//! the same on every instruction set.

use rnnd_codes::kernels::byte_matrix::{ByteMatrix, ByteVector, RUN_COLUMNS, TILE_ROWS};
use rnnd_codes::kernels::edges::{self, EdgeSums, GROUP, GroupEncoder, MIDDLE, NO_EDGE, SignTable};
use rnnd_codes::kernels::panels::{BAND, PANEL, Panels, Precision, Rounded};
use rnnd_codes::kernels::rotation::Rotation;
use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;
use rnnd_support::LINE;

struct Edges {
    isa: Isa,
    /// The codes of the query, of the edges' source and of 15 targets, which leave one lane of the group empty.
    codes: Vec<Vec<u8>>,
    sign_bits: usize,
}

impl Edges {
    fn check<S: Simd>(self, simd: S) -> Vec<u32> {
        let Self { isa, codes, sign_bits } = self;
        let [query, from, targets @ ..] = &codes[..] else { unreachable!() };
        let square = |a: &[u8], b: &[u8]| a.iter().zip(b).map(|(&a, &b)| i32::from(a.abs_diff(b)).pow(2)).sum::<i32>();
        let centered =
            |code: &[u8]| Vec::from_iter(code[..sign_bits].iter().map(|&value| i32::from(value) - i32::from(MIDDLE)));
        assert_eq!(edges::code_distance(simd, query, from, query.as_ptr()), square(query, from) as f32);

        let (mut signs, mut terms, mut expected) =
            (vec![0; edges::group_bytes(sign_bits)], [NO_EDGE; GROUP], Vec::new());
        let mut group = GroupEncoder::new(sign_bits);
        for (lane, to) in targets.iter().enumerate() {
            let sign = |at: usize| if to[at] > from[at] { 1 } else { -1 };
            let signed =
                |code: &[u8]| centered(code).iter().enumerate().map(|(at, value)| value * sign(at)).sum::<i32>();
            let plain = EdgeSums {
                positive_source_sum: (signed(from) + centered(from).iter().sum::<i32>()) / 2,
                magnitude: signed(to) - signed(from),
                square: square(from, to),
            };
            assert_eq!(group.encode(simd, from, to, lane), plain);
            let (slope, threshold) = (1.0 + lane as f32, 100.0 * lane as f32 - 700.0);
            terms[lane] = edges::term(slope, threshold);
            expected.push((slope, 5.0 + slope * (threshold - 3.0 - signed(query) as f32)));
        }
        group.finish(simd, &mut signs);
        let (mut table, mut found) = (SignTable::default(), [0.0; GROUP]);
        table.fill(isa, query, sign_bits).unwrap();
        assert_eq!(table.square(), square(query, &vec![MIDDLE; query.len()]) as f32);
        let under = table.estimate(simd, (&signs, &terms), [5.0, 3.0, 0.0], signs.as_ptr(), &mut found);
        // The table scales the query until the magnitudes of each four components sum to at most 61, and rounds it. A
        // query that needs no scaling is exact.
        let widest =
            centered(query).chunks(4).map(|four| four.iter().map(|value| value.abs()).sum::<i32>()).max().unwrap();
        let rounding = if widest <= 61 { 0.0 } else { 0.501 * widest as f32 / 61.0 * sign_bits as f32 };
        for (lane, (slope, expected)) in expected.into_iter().enumerate() {
            assert!((found[lane] - expected).abs() <= slope * rounding, "lane {lane}: {} for {expected}", found[lane]);
            assert_eq!(under >> lane & 1 == 1, found[lane] < 0.0);
        }
        assert_eq!(under >> targets.len(), 0);

        found[..targets.len()].iter().map(|value| value.to_bits()).collect()
    }
}

/// Checks a group of edges between codes of `lines` cache lines, of which the first `signed` lines have signs. If
/// `narrow` is set, the query's components are small enough for its lookup table to be exact.
pub fn edges(isa: Isa, [signed, lines]: [usize; 2], narrow: bool, noise: &mut impl Iterator<Item = u8>) -> Vec<u32> {
    let mut codes =
        Vec::from_iter((0..=GROUP).map(|_| Vec::from_iter(noise.take(lines * LINE).map(|byte| byte & 127))));
    codes[0].iter_mut().filter(|_| narrow).for_each(|value| *value = MIDDLE - 15 + *value % 31);
    dispatch!(isa, |simd| Edges { isa, codes, sign_bits: signed * LINE }.check(simd))
}

/// Checks a byte matrix's products. `values` holds `count` vectors of `dim` numbers of moderate size, and then the
/// matrix's rows, whose number is a multiple of [`TILE_ROWS`].
pub fn byte_matrix(isa: Isa, values: &[f32], count: usize, dim: usize) -> Vec<u32> {
    let (vectors, weights) = values.split_at(count * dim);
    let matrix = ByteMatrix::from_floats(weights, dim).unwrap();
    assert!(matrix.rows().is_multiple_of(TILE_ROWS));
    let round = |vector: &[f32]| {
        let (mut bytes, mut left) = (ByteVector::default(), vector.to_vec());
        left.resize(dim.next_multiple_of(RUN_COLUMNS), 0.0);
        bytes.round(isa, &left);
        bytes.subtract_from(&mut left);
        let largest = vector.iter().fold(0.0, |most: f32, value| most.max(value.abs()));
        assert!(bytes.step() <= largest / 31.0 && left.iter().all(|left| left.abs() <= 0.501 * bytes.step()));
        let whole =
            Vec::from_iter(vector.iter().zip(left).map(|(value, left)| ((value - left) / bytes.step()).round()));
        (bytes, whole)
    };
    let (bytes, wholes): (Vec<_>, Vec<_>) = vectors.chunks(dim).map(round).unzip();
    let mut out = vec![0.0; count * matrix.rows()];
    matrix.add_products(isa, &bytes, &mut out);
    for (at, &found) in out.iter().enumerate() {
        let (vector, row) = (at / matrix.rows(), at % matrix.rows());
        assert!((0..dim).all(|at| (matrix.get(row, at) - weights[row * dim + at]).abs() <= 0.501 * matrix.parts().1));
        let value = |at: usize| f64::from(wholes[vector][at]) * f64::from(bytes[vector].step());
        let terms = (0..dim).map(|at| f64::from(matrix.get(row, at)) * value(at));
        let tolerance = 1e-5 * terms.clone().map(f64::abs).sum::<f64>();
        assert!((f64::from(found) - terms.sum::<f64>()).abs() <= tolerance, "{isa:?} at {dim}");
    }
    out.into_iter().map(f32::to_bits).collect()
}

/// Checks the rotation of `values`, whose number is a multiple of 64.
pub fn rotation(isa: Isa, values: &[f32]) -> Vec<u32> {
    let (len, rotation) = (values.len(), Rotation::random(values.len(), 1).unwrap());
    let mut plain = Vec::from_iter(values.iter().copied().map(f64::from));
    for signs in rotation.signs().chunks(len) {
        plain.iter_mut().zip(signs).for_each(|(value, &sign)| *value *= f64::from(sign));
        for _ in 0..(len as f64).log(16.0).ceil() as u32 {
            let entry =
                |row: usize, column: usize| if (row & column).count_ones().is_multiple_of(2) { 0.5 } else { -0.5 };
            let mixed = |at: usize| (0..4).map(|part| entry(at % 4, part) * plain[part * len / 4 + at / 4]).sum();
            plain = (0..len).map(mixed).collect();
        }
    }
    let (mut found, square) = (values.to_vec(), values.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>());
    rotation.apply(isa, &mut found, &mut vec![0.0; len]);
    assert!(found.iter().zip(&plain).all(|(&found, plain)| (f64::from(found) - plain).abs() <= 1e-5 * square.sqrt()));
    assert!((plain.iter().map(|value| value * value).sum::<f64>() / square - 1.0).abs() < 1e-9);
    found.into_iter().map(f32::to_bits).collect()
}

/// The number of rows that [`panels`] needs, which make one whole panel and a partial one.
pub const PANEL_ROWS: usize = PANEL + BAND + 1;

/// Checks the rounding of the [`PANEL_ROWS`] rows in `values`, and their products with each other, at both precisions.
pub fn panels(isa: Isa, values: &[f32], dim: usize) {
    for precision in [Precision::Bytes, Precision::Shorts] {
        let mut rows = Rounded::zeroed(precision, PANEL_ROWS, dim).unwrap();
        for (at, row) in values.chunks(dim).enumerate() {
            let rounding = rows.set(isa, at, &mut row.to_vec());
            let lost = row.iter().zip(rows.numbers(at)).map(|(&value, n)| f64::from(value - rounding.step * n as f32));
            let (error, length) = (lost.map(|lost| lost * lost).sum::<f64>().sqrt(), f64::from(rounding.square.sqrt()));
            assert!((error - f64::from(rounding.error)).abs() <= 1e-6 * length, "{isa:?} at {dim}");
            assert!(error <= (dim as f64).sqrt() * length / 125.0, "{isa:?} at {dim}");
        }
        let (panels, mut products) = (Panels::new(isa, &rows).unwrap(), [[0; PANEL]; BAND]);
        for panel in 0..2 {
            dispatch!(isa, |simd| panels.times(simd, panel, &rows, 2, &mut products));
            for (row, products) in (2..).zip(products) {
                let plain = |query: usize| rows.numbers(row).iter().zip(rows.numbers(query)).map(|(a, b)| a * b).sum();
                assert_eq!(products, std::array::from_fn(|lane| plain(panel * PANEL + lane)), "{isa:?} at {dim}");
            }
        }
    }
}
