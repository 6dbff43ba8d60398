//! The graph's invariants, after building from arbitrary rows and parameters under both presets.

#![no_main]

use rnnd::{Index, Metric, Preset, Rows};
use rnnd_build::{Method, Monitor, Schedule};
use rnnd_distance::{Buffer, Isa, Kind, Matrix, Points, random};

/// Rows whose values come from `bytes`, repeated with some noise so that a short input makes a large graph.
fn values(count: usize, dim: usize, style: u8, bytes: &[u8]) -> Vec<f32> {
    let value = |at: usize| {
        let (byte, next) = (bytes[at % bytes.len()], bytes[(at + 1) % bytes.len()]);
        let noise = random::normal(0, at as u64) * [0.0, 1e-6, 1e-2, 1.0][usize::from(style % 4)];
        match style / 4 % 4 {
            0 => f32::from(byte) + noise,
            1 => (f32::from(byte as i8) + noise) * 10f32.powi(i32::from(next % 56) - 42),
            2 => f32::from(at % dim == at / dim % dim) * (f32::from(byte) + noise),
            _ => f32::from(byte % 2) + noise,
        }
    };
    (0..count * dim).map(value).collect()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[size, width, style, preset, s, r, t1, t2, seed], bytes @ [_, ..])) = data.split_first_chunk() else {
        return;
    };
    // Mostly small, for speed; sometimes large enough to be split, projected and coded in four bits.
    let count = if size == 255 { 4200 } else { usize::from(size).pow(3) / 16_000 + usize::from(size) / 2 };
    let dim = 1 + if width > 240 { usize::from(width) } else { usize::from(width) % 24 };
    let values = values(count, dim, style, bytes);
    let [start_degree, reverse_degree, repeats, updates] =
        [s % 24, r % 40, t1 % 3, t2 % 3].map(|value| 1 + u16::from(value));
    let is_fast = preset % 2 == 0;

    if preset & 2 == 0 {
        let mut builder = Index::builder()
            .seed(seed.into())
            .metric([Metric::L2, Metric::Cosine, Metric::InnerProduct][usize::from(preset / 4) % 3]);
        if !is_fast {
            builder =
                builder.preset(Preset::Paper).start_degree(start_degree.into()).reverse_degree(reverse_degree.into());
            builder = builder.repeats(repeats.into()).updates(updates.into());
        }
        let index = builder.build(Rows::new(&values, dim).unwrap()).unwrap();
        index.verify().unwrap();
        assert_eq!(index.stats().unreachable, 0);
        assert_eq!(index.search(&vec![0.5; dim], 5).unwrap().len(), count.min(5));
        return;
    }
    // The order of edges is by the build's own distances, which only the inner crate can show.
    let method =
        if is_fast { Method::Fast } else { Method::Paper(Schedule { start_degree, reverse_degree, repeats, updates }) };
    let matrix = Matrix::new(Buffer::copied(&values).unwrap().cast().unwrap(), Kind::F32, dim).unwrap();
    let points = Points { isa: Isa::current().unwrap(), matrix: &matrix, scales: None };
    let (vertices, graph) =
        rnnd_build::build(points, &Vec::from_iter(0..count as u32), method, seed.into(), &Monitor::default()).unwrap();
    graph.check().unwrap();
    vertices.check_order(&graph, points, method).unwrap();
    assert!(!is_fast || graph.bottom.stride() == rnnd_build::FAST_DEGREE);
});
