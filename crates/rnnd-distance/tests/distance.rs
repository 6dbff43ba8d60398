//! Tests the public distances against the plain reference implementations in `oracles`, on every back end (instruction
//! set) that this machine has.

mod oracles;

use oracles::METRICS;
use rnnd_distance::internal::squared_length;
use rnnd_distance::{Distance, Element, ErrorKind, Isa, MAX_DIM, Metric, bf16, f16};
use rnnd_support::random;

/// The dimensions to test. The kernels take a row in fixed steps, so these leave every remainder that some back end
/// treats differently, and include some long rows.
fn dims() -> impl Iterator<Item = usize> {
    (1..=66).chain([95, 96, 97, 111, 127, 128, 129, 159, 192, 193, 255, 256, 257, 300, 777])
}

fn normals(seed: usize, count: usize) -> Vec<f32> {
    (0..count as u64).map(|at| random::normal(seed as u64, at)).collect()
}

/// Checks L2, inner product and cosine against the oracle, and that all back ends give the same bits.
#[track_caller]
fn check<T: Element>(dim: usize, queries: &[T], rows: &[T]) {
    for metric in METRICS {
        let mut bits = Isa::with_variants().into_iter().map(|isa| oracles::distance(isa, metric, dim, queries, rows));
        let first = bits.next();
        assert!(bits.all(|other| Some(other) == first), "back ends round differently at {dim}");
    }
}

fn check_at_every_length<T: Element>(convert: impl Fn(f32) -> T) {
    for dim in dims() {
        // From 4 to 7 queries and rows leave every remainder of the kernels' blocks of 3 or 4 queries and of 4 rows.
        let values = |seed, count| Vec::from_iter(normals(seed, count * dim).into_iter().map(&convert));
        let (queries, rows) = (values(dim, 4 + dim % 4), values(!dim, 4 + dim / 4 % 4));
        check(dim, &queries, &rows);
        Isa::with_variants().into_iter().for_each(|isa| oracles::listed(isa, &normals(dim, dim), &rows));
    }
}

/// Each CI run sets `RNND_EXPECT_ISA` to the back end that it is meant to test, so that a run cannot silently fall back
/// to another.
#[test]
fn the_back_end_that_ci_expects_is_the_one_in_use() {
    let names = Vec::from_iter(Isa::available().into_iter().map(Isa::name));
    assert!(names.ends_with(&["scalar", "model"]), "{names:?}");
    if let Ok(expected) = std::env::var("RNND_EXPECT_ISA") {
        assert_eq!(Isa::current().unwrap().variant_name(), expected);
    }
}

#[test]
fn f32_rows_match_their_oracle() {
    check_at_every_length(|value| value);
}

#[test]
fn f16_rows_match_their_oracle() {
    check_at_every_length(f16::from_f32);
}

#[test]
fn bf16_rows_match_their_oracle() {
    check_at_every_length(|value| bf16::from_f32(1e6 * value));
}

#[test]
fn byte_rows_match_their_oracle() {
    check_at_every_length(|value| value.to_bits() as u8);
    check_at_every_length(|value| value.to_bits() as i8);
}

#[test]
fn bit_rows_match_a_plain_count() {
    let ones = |a: &[u8], b: &[u8], join: fn(u8, u8) -> u8| -> f64 {
        a.iter().zip(b).map(|(&a, &b)| f64::from(join(a, b).count_ones())).sum()
    };
    for (isa, dim) in Isa::with_variants().into_iter().flat_map(|isa| dims().map(move |dim| (isa, dim))) {
        let mut rows = Vec::from_iter((0..7 * dim).map(|at| random::mix(dim as u64, at as u64) as u8));
        rows[..dim].fill(0);
        rows[dim..2 * dim].fill(u8::MAX);
        for metric in [Metric::Hamming, Metric::Jaccard] {
            let (distance, mut all) = (Distance::with_isa(metric, dim, isa).unwrap(), [0.0; 7 * 7]);
            distance.many_to_many(&rows, &rows, &mut all).unwrap();
            for ((a, b), found) in rows.chunks(dim).flat_map(|a| rows.chunks(dim).map(move |b| (a, b))).zip(all) {
                let union = if metric == Metric::Jaccard { ones(a, b, |a, b| a | b).max(1.0) } else { 1.0 };
                let expected = (ones(a, b, |a, b| a ^ b) / union) as f32;
                assert_eq!([found, distance.pair(a, b).unwrap()], [expected; 2], "{isa:?} {metric:?} at {dim}");
            }
            // A graph search has kernels of its own, for rows that are picked by number.
            let (listed, mut out) = ([6, 0, 3, 1, 5], [0.0; 5]);
            rnnd_distance::internal::listed_bits(
                isa,
                metric,
                &rows[2 * dim..][..dim],
                &rows,
                [&listed, &[4]],
                &mut out,
            );
            assert_eq!(out, listed.map(|row| all[2 * 7 + row as usize]), "{isa:?} {metric:?} at {dim}");
        }
    }
    assert_eq!(Distance::<f32>::new(Metric::Hamming, 8).unwrap_err().kind(), ErrorKind::Mismatch);
}

#[test]
fn many_rows_are_measured_in_parts_and_none_are_no_error() {
    for (queries, rows) in [(9, 150), (0, 3), (5, 0), (0, 0)] {
        check(5, &normals(1, queries * 5), &normals(2, rows * 5));
    }
}

#[test]
fn the_largest_sums_of_bytes_are_exact() {
    fn extremes<T: Element>(low: T, high: T) {
        let rows = [low, high, high, low].map(|value| vec![value; MAX_DIM]).concat();
        check(MAX_DIM, &rows, &rows[..2 * MAX_DIM]);
    }
    extremes(u8::MIN, u8::MAX);
    extremes(i8::MIN, i8::MAX);
}

#[test]
fn cosine_holds_for_any_length_and_for_near_copies() {
    let row = normals(1, 40);
    let scaled =
        [0.0, 1e-42, 1e-30, 1e-10, 1.0, -1.0, 1e10, 1e37].map(|scale| row.iter().map(move |value| value * scale));
    let near =
        [1e-2, 1e-4, 1e-6].map(|gap| row.iter().zip(normals(2, 40)).map(move |(value, noise)| value + gap * noise));
    let rows = Vec::from_iter(scaled.into_iter().flatten().chain(near.into_iter().flatten()));
    for isa in Isa::with_variants() {
        oracles::distance(isa, Metric::Cosine, 40, &rows, &rows);
        oracles::distance(isa, Metric::Cosine, 2, &[0u8, 0, 255, 254, 1, 1, 254, 253], &[0, 0, 255, 254]);
        let distance = Distance::with_isa(Metric::Cosine, 40, isa).unwrap();
        assert!(rows.chunks(40).skip(1).all(|row| distance.pair(row, row) == Ok(0.0)));
        assert_eq!(distance.pair(&rows[..40], &rows[..40]), Ok(1.0));
    }
}

#[test]
fn a_value_that_is_not_finite_gives_a_distance_that_is_not_finite() {
    for (isa, metric) in Isa::with_variants().into_iter().flat_map(|isa| METRICS.map(|metric| (isa, metric))) {
        for (column, value) in [(0, f32::NAN), (36, f32::NAN), (3, f32::INFINITY), (35, f32::NEG_INFINITY)] {
            let (mut rows, mut out) = (vec![1.0; 2 * 37], [0.0; 2]);
            rows[37 + column] = value;
            Distance::with_isa(metric, 37, isa).unwrap().one_to_many(&[2.0; 37], &rows, &mut out).unwrap();
            assert!(out[0].is_finite() && !out[1].is_finite(), "{isa:?} {metric:?} {out:?}");
        }
    }
}

#[test]
fn products_that_overflow_and_cancel_are_measured_from_an_f32_query() {
    let isa = Isa::current().unwrap();
    assert_eq!(isa.distance(Metric::InnerProduct, &[1e10, 1e10, 2.0], &[1e30f32, -1e30, 3.0]), Ok(-6.0));
}

#[test]
fn sizes_that_disagree_are_errors_and_write_nothing() {
    let (distance, mut out) = (Distance::<f16>::new(Metric::L2, 3).unwrap(), [7.0; 4]);
    let values = |count| vec![f16::ONE; count];
    let errors = [
        distance.pair(&values(2), &values(3)).map(drop),
        distance.pair(&values(3), &values(6)).map(drop),
        distance.pair_bytes(&[0; 7], &[0; 6]).map(drop),
        distance.one_to_many(&values(4), &values(12), &mut out),
        distance.one_to_many(&values(3), &values(13), &mut out),
        distance.one_to_many(&values(3), &values(9), &mut out),
        distance.one_to_many_bytes(&[0; 6], &[0; 25], &mut out),
        distance.many_to_many(&values(7), &values(6), &mut out),
        distance.many_to_many(&values(6), &values(7), &mut out),
        distance.many_to_many(&values(6), &values(3), &mut out),
    ];
    assert!(errors.iter().all(|outcome| outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Mismatch)));
    assert_eq!(out, [7.0; 4]);
    for dim in [0, MAX_DIM + 1] {
        assert_eq!(Distance::<u8>::new(Metric::L2, dim).unwrap_err().kind(), ErrorKind::OutOfRange);
    }
}

#[test]
fn a_squared_length_keeps_the_order_that_stored_scales_were_summed_in() {
    for (isa, dim) in Isa::with_variants().into_iter().flat_map(|isa| dims().map(move |dim| (isa, dim))) {
        let (values, mut lanes) = (normals(dim, dim), [0f32; 16]);
        for (at, value) in values.iter().enumerate() {
            let is_in_last_step = dim >= 16 && at >= dim / 16 * 16;
            lanes[if is_in_last_step { at + 16 - dim } else { at % 16 }] += value * value;
        }
        for half in [8, 4, 2, 1] {
            (0..half).for_each(|at| lanes[at] += lanes[at + half]);
        }
        assert_eq!(squared_length(isa, &values), f64::from(lanes[0]), "{isa:?} at {dim}");
    }
}
