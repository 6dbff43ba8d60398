//! Times the public `Distance<T>` of `rnnd-distance` for several element types and metrics, beside the SimSIMD library.
//!
//! Speeds are in *terms* a nanosecond, where a term is one element of one pair of vectors.

use std::hint::black_box;

use rnnd_distance::{Distance, Element, Metric, bf16, f16};
use rnnd_support::{Buffer, random};
use simsimd::SpatialSimilarity;

use crate::peak::Peak;
use crate::table::{Table, Work};

/// The number of stored vectors, or rows, that a query is compared with. The many-to-many case has as many queries.
const ROWS: usize = 32;
const METRICS: [(Metric, &str); 3] =
    [(Metric::L2, "L2"), (Metric::InnerProduct, "product"), (Metric::Cosine, "cosine")];

pub fn time_all(table: &Table, is_summary: bool) {
    let (metrics, dims) = if is_summary { (&METRICS[1..2], &[768][..]) } else { (&METRICS[..], &[128, 768][..]) };
    for (&metric, &dim) in metrics.iter().flat_map(|metric| dims.iter().map(move |dim| (metric, dim))) {
        let case = |element, peak| Case { table, metric, dim, element, peak: Some(peak) };
        case("f32", Peak::Floats).time(|value| value, |value| value);
        case("f16", Peak::Floats).time(f16::from_f32, simsimd::f16::from_f32);
        case("bf16", Peak::Floats).time(bf16::from_f32, simsimd::bf16::from_f32);
        case("i8", Peak::Bytes).time(|value| (value * 30.0) as i8, |value| (value * 30.0) as i8);
        // SimSIMD's crate has no functions for unsigned bytes.
        case("u8", Peak::Bytes).time_shapes(|value| (value * 30.0 + 128.0) as u8, None);
    }
    let bit_metrics = [(Metric::Hamming, "Hamming"), (Metric::Jaccard, "Jaccard")];
    for metric in bit_metrics.into_iter().take(metrics.len()) {
        Case { table, metric, dim: 128, element: "u8", peak: None }.time_shapes(|value| value.to_bits() as u8, None);
    }
}

struct Case<'a> {
    table: &'a Table,
    metric: (Metric, &'a str),
    dim: usize,
    element: &'a str,
    peak: Option<Peak>,
}

impl Case<'_> {
    /// Times this case beside SimSIMD. `ours` and `theirs` convert an `f32` to each library's element type.
    fn time<T: Element, Theirs: SpatialSimilarity>(&self, ours: fn(f32) -> T, theirs: fn(f32) -> Theirs) {
        let values = Vec::from_iter((0..(ROWS + 1) * self.dim).map(|at| theirs(random::normal(1, at as u64))));
        let (query, rows) = values.split_at(self.dim);
        let pair = match self.metric.0 {
            Metric::L2 => Theirs::l2sq,
            Metric::InnerProduct => Theirs::dot,
            _ => Theirs::cos,
        };
        self.time_shapes(ours, Some(&|| rows.chunks(self.dim).for_each(|row| _ = black_box(pair(query, row)))));
    }

    /// Prints a line for each shape of call: one pair, one to many, and many to many. `peer` is SimSIMD's entry in the
    /// first of those lines, and must compute the distances from one query to [`ROWS`] rows, a pair at a time.
    fn time_shapes<T: Element>(&self, convert: fn(f32) -> T, peer: Option<&dyn Fn()>) {
        let &Self { table, metric: (metric, metric_name), dim, element, peak } = self;
        let values = Buffer::from_fn(2 * ROWS * dim, |at| convert(random::normal(1, at as u64))).unwrap();
        let (queries, rows) = values.split_at(ROWS * dim);
        let line = |shape: &str, pairs: usize, peer: Option<&dyn Fn()>, run: &dyn Fn(Distance<T>, &mut [f32])| {
            let work = |isa| {
                let (distance, mut out) = (Distance::with_isa(metric, dim, isa).unwrap(), vec![0.0; pairs]);
                Work::new(pairs * dim, move || run(distance, black_box(&mut out)))
            };
            let name = format!("`{element}` {metric_name}, {dim} wide: {shape}");
            table.line(&name, peak, work, peer.map(|peer| Work::new(ROWS * dim, peer)));
        };
        line("a pair", ROWS, peer, &|distance, out| {
            for (out, row) in out.iter_mut().zip(rows.chunks(dim)) {
                *out = distance.pair(black_box(&queries[..dim]), row).unwrap();
            }
        });
        line("1 x 32", ROWS, None, &|distance, out| distance.one_to_many(&queries[..dim], rows, out).unwrap());
        line("32 x 32", ROWS * ROWS, None, &|distance, out| distance.many_to_many(queries, rows, out).unwrap());
    }
}
