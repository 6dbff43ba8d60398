//! Fuzzes building a graph from arbitrary rows and parameters, with the default build and the paper's, in both memory
//! layouts. The graph must pass `verify`, survive a round trip through CSR form, and return as many rows as are asked
//! for.

#![no_main]

use std::sync::LazyLock;

use rnnd_build::{Builder, Schedule};
use rnnd_graph::{Graph, Layout, Matrix, Metric, Scratch, Search};
use rnnd_support::random;

/// Returns `count` rows of `dim` values. They repeat `bytes` with some noise, so that a short input makes a large
/// graph. `style` selects the amount of noise and the kind of values.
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

/// Most inputs are kept to this many rows, because the fuzzer keeps rerunning any input that reached new code, and slow
/// ones would take up its time. This is still more than the 64 rows above which a graph gets an upper layer.
const MOST_ROWS: usize = 96;
const MOST_VALUES: usize = 400;
/// The size bytes 255 down to 252 select these numbers of rows. From 705 rows, the build partitions the rows around
/// sampled centres, and from about 2,000 it splits some part again.
const LARGE_COUNTS: [usize; 4] = [705, 900, 1500, 3000];

/// Makes the fuzzer's thread a pool of one, since so small a build would mostly wait for other threads.
static POOL: LazyLock<rayon::ThreadPool> =
    LazyLock::new(|| rayon::ThreadPoolBuilder::new().num_threads(1).use_current_thread().build().unwrap());

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[size, width, style, mode, s, r, t1, t2, seed], bytes @ [_, ..])) = data.split_first_chunk() else {
        return;
    };
    LazyLock::force(&POOL);
    let count = LARGE_COUNTS.get(usize::from(!size)).copied().unwrap_or(usize::from(size) % (MOST_ROWS + 1));
    let dim = 1 + usize::from(width) % (MOST_VALUES / count.max(1)).clamp(4, 40);
    let values = values(count, dim, style, bytes);
    let (rows, metric) = (
        Matrix::new(&values, dim).unwrap(),
        [Metric::L2, Metric::Cosine, Metric::InnerProduct][usize::from(mode / 8) % 3],
    );
    let mut builder =
        Builder::new().seed(seed.into()).metric(metric).layout(if mode & 2 == 0 { Layout::Lean } else { Layout::Fast });
    if mode & 1 == 1 && count <= MOST_ROWS {
        let [s, r, t1, t2] = [s % 12, r % 40, t1 % 2, t2 % 3].map(|value| 1 + usize::from(value));
        builder = builder.paper(Schedule::new(s, r, t1, t2).unwrap());
    }
    let mut graph = builder.build(rows).unwrap();
    graph.verify(rows).unwrap();
    if mode & 4 != 0 && count < MOST_ROWS / 2 {
        let csr = graph.to_csr().unwrap();
        graph = Graph::from_csr(rows, metric, graph.layout(), &csr.layers(), csr.copies()).unwrap();
    }
    let (query, mut scratch) = (vec![0.5; dim], Scratch::default());
    assert_eq!(
        graph.search(rows, &query, &Search::nearest(5).beam(8), &mut scratch).unwrap().neighbors().len(),
        count.min(5)
    );
});
