//! Oracles, or plain scalar versions of the distances, and checks of the SIMD kernels against them. The tests and the
//! fuzzer both call these checks.

use bytemuck::cast_slice;
use rnnd_distance::internal::sums::floats::{Measure, measure_matrix};
use rnnd_distance::internal::sums::{bytes, precise};
use rnnd_distance::internal::{Kind, Value};
use rnnd_distance::{Distance, Element, Isa, Matrix, Metric};

pub const METRICS: [Metric; 3] = [Metric::L2, Metric::InnerProduct, Metric::Cosine];
/// The unit roundoff of `f32`, 2⁻²⁴: half the spacing of floats just above 1.
const U: f64 = f32::EPSILON as f64 / 2.0;

fn floats<T: Value>(values: &[T]) -> Vec<f32> {
    values.iter().map(|value| value.to_float()).collect()
}

/// Sums in the order that every back end must follow. Column `i` is added to lane `i mod 32` by a fused multiply-add,
/// and then the upper half of the lanes is added to the lower until one lane is left.
pub fn ordered_sum(what: Measure, a: &[f32], b: &[f32]) -> f32 {
    let mut lanes = [0f32; 32];
    for (at, (&a, &b)) in a.iter().zip(b).enumerate() {
        let (a, b) = if what == Measure::Dot { (a, b) } else { (a - b, a - b) };
        lanes[at % 32] = a.mul_add(b, lanes[at % 32]);
    }
    for half in [16, 8, 4, 2, 1] {
        (0..half).for_each(|at| lanes[at] += lanes[at + half]);
    }
    lanes[0]
}

/// Returns the distance as computed in `f64`, and the largest error that the documentation of `Distance` allows.
pub fn true_distance(metric: Metric, kind: Kind, a: &[f32], b: &[f32]) -> (f64, f64) {
    let sum = |term: fn(f64, f64) -> f64| a.iter().zip(b).map(|(&a, &b)| term(a.into(), b.into())).sum::<f64>();
    let (n, is_bytes) = (a.len() as f64, kind.size() == 1);
    let underflow = n * f64::from(f32::from_bits(1));
    let (distance, magnitude) = match metric {
        Metric::L2 => (sum(|a, b| (a - b) * (a - b)), sum(|a, b| (a - b) * (a - b))),
        Metric::InnerProduct => (-sum(|a, b| a * b), sum(|a, b| (a * b).abs())),
        _ => {
            let lengths = (sum(|a, _| a * a) * sum(|_, b| b * b)).sqrt();
            let distance = if lengths == 0.0 { 1.0 } else { 1.0 - sum(|a, b| a * b) / lengths };
            let bound = if is_bytes { 8.0 * U } else { (n / 16.0 + 20.0) * U };
            return (distance, if distance < 0.001 - bound { U * distance + 1e-12 } else { bound });
        }
    };
    (distance, if is_bytes { U * distance.abs() } else { (n / 32.0 + 9.0) * U * magnitude + underflow })
}

/// Checks that `pair`, `one_to_many` and `many_to_many` agree bit for bit, and are within the documented error.
/// `queries` and `rows` must be finite. Returns the bits of all distances, so that the caller can compare back ends.
pub fn distance<T: Element>(isa: Isa, metric: Metric, dim: usize, queries: &[T], rows: &[T]) -> Vec<u32> {
    let (distance, count) = (Distance::<T>::with_isa(metric, dim, isa).unwrap(), rows.len() / dim);
    let bits = |distances: &[f32]| Vec::from_iter(distances.iter().map(|distance| distance.to_bits()));
    let (mut all, mut some) = (vec![f32::NAN; queries.len() / dim * count], vec![f32::NAN; count]);
    distance.many_to_many(queries, rows, &mut all).unwrap();
    for (at, query) in queries.chunks(dim).enumerate() {
        distance.one_to_many(query, rows, &mut some).unwrap();
        assert_eq!(bits(&some), bits(&all[at * count..][..count]), "{distance:?}");
        for (row, &found) in rows.chunks(dim).zip(&some) {
            let pairs = [distance.pair(query, row).unwrap(), distance.pair(row, query).unwrap()];
            assert_eq!(bits(&pairs), bits(&[found; 2]), "{distance:?}");
            let (query, row) = (floats(query), floats(row));
            let (expected, bound) = true_distance(metric, T::KIND, &query, &row);
            assert!((f64::from(found) - expected).abs() <= bound, "{distance:?}: {found} for {expected}");
            match metric {
                _ if T::KIND.size() == 1 => {}
                Metric::L2 => assert_eq!(found, ordered_sum(Measure::SquaredL2, &query, &row), "{distance:?}"),
                Metric::InnerProduct => assert_eq!(found, -ordered_sum(Measure::Dot, &query, &row), "{distance:?}"),
                _ => {}
            }
        }
    }
    // The same queries and rows must give the same distances when they start one byte past an aligned address.
    let shifted = [&[0], cast_slice(queries), cast_slice::<_, u8>(rows)].concat();
    let (mut again, (queries, rows)) = (vec![f32::NAN; all.len()], shifted[1..].split_at(size_of_val(queries)));
    distance.many_to_many_bytes(queries, rows, &mut again).unwrap();
    assert_eq!(bits(&again), bits(&all), "{distance:?}");
    bits(&all)
}

/// Checks the kernels that an index measures its rows with: an `f32` query against rows picked by number.
pub fn listed<T: Element>(isa: Isa, query: &[f32], values: &[T]) {
    let (dim, matrix) = (query.len(), Matrix::new(values, query.len()).unwrap());
    let listed = Vec::from_iter((0..matrix.len() as u32).rev());
    let scales = Vec::from_iter((0..matrix.len()).map(|row| 0.3 + row as f64));
    let (rows, mut out) = (|| values.chunks(dim).rev().map(floats), vec![f32::NAN; listed.len()]);
    for (what, scales) in [(Measure::SquaredL2, None), (Measure::SquaredL2, Some(&scales[..])), (Measure::Dot, None)] {
        measure_matrix(isa, what, query, (matrix, scales), &listed, &mut out);
        for ((mut row, &number), &found) in rows().zip(&listed).zip(&out) {
            row.iter_mut().for_each(|value| *value *= scales.map_or(1.0, |scales| scales[number as usize] as f32));
            assert_eq!(found, ordered_sum(what, query, &row), "{isa:?}: {what:?} at {dim}");
            let query_columns = |start: usize, out: &mut [f32]| out.copy_from_slice(&query[start..][..out.len()]);
            let row_columns = |start: usize, out: &mut [f32]| out.copy_from_slice(&row[start..][..out.len()]);
            let metric = if what == Measure::Dot { Metric::InnerProduct } else { Metric::L2 };
            let (expected, bound) = true_distance(metric, Kind::F32, query, &row);
            assert!(
                (precise::measure(isa, what, dim, [&query_columns, &row_columns]).abs() - expected.abs()).abs()
                    <= 1e-6 * bound
            );
        }
    }
    for metric in METRICS {
        isa.distances(metric, query, matrix, &listed, &mut out).unwrap();
        for (row, &found) in rows().zip(&out) {
            let (expected, bound) = true_distance(metric, Kind::F32, query, &row);
            let bound = if metric == Metric::Cosine { (dim as f64 / 8.0 + 40.0) * U } else { bound };
            assert!((f64::from(found) - expected).abs() <= bound, "{isa:?}: {metric:?} at {dim}");
        }
    }
    if T::KIND.size() == 1 {
        let (mut squares, first) = (vec![0; listed.len()], floats(&values[..dim]));
        bytes::squared_l2_listed(isa, cast_slice(&values[..dim]), matrix, &listed, &mut squares);
        let expected = rows().map(|row| true_distance(Metric::L2, T::KIND, &first, &row).0 as u32);
        assert_eq!(squares, Vec::from_iter(expected), "{isa:?} at {dim}");
    }
}
