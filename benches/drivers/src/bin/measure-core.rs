//! Measures what the `rnnd` crate adds to the cost of the core crates that it wraps, `rnnd-build` and `rnnd-graph`.
//!
//! The two take turns at the same builds and searches. The best times are printed as JSON, in pairs that have the core
//! crates' seconds first and `rnnd`'s second.

use std::hint::black_box;

use rnnd::{Index, Rows};
use rnnd_bench_drivers::{K, Result, arguments, base, queries, timed, values};
use rnnd_graph::{Matrix, Scratch, Search};
use serde_json::json;

const BUILDS: usize = 3;
const PASSES: usize = 10;
const BEAM: usize = 20;

fn main() -> Result<()> {
    let [data] = arguments(["DATA_FOLDER"])?;
    let queries = queries(&data)?;
    let (dim, base, queries) = (queries.dim(), values(&base(&data)?), values(&queries));
    let (rows, mut scratch, mut hits) = (Matrix::new(&base, dim)?, Scratch::default(), Vec::new());
    let (mut builds, mut searches) = ([f64::INFINITY; 2], [f64::INFINITY; 2]);
    let keep_best = |best: &mut [f64; 2], [core, whole]: [f64; 2]| *best = [best[0].min(core), best[1].min(whole)];
    for _ in 0..BUILDS {
        let (graph, core) = timed(|| rnnd_build::Builder::new().build(rows));
        let (index, whole) = timed(|| Index::builder().build(Rows::new(&base, dim)?));
        keep_best(&mut builds, [core, whole]);
        let (graph, index) = (graph?, index?);
        for _ in 0..PASSES {
            let search = Search::nearest(K).beam(BEAM);
            let in_core = |query| graph.search(rows, query, &search, &mut scratch).map(|found| _ = black_box(found));
            let (outcome, core) = timed(|| queries.chunks_exact(dim).try_for_each(in_core));
            outcome?;
            let search = rnnd::Search::nearest(K).beam(BEAM);
            let (outcome, whole) =
                timed(|| queries.chunks_exact(dim).try_for_each(|query| index.search_with(query, &search, &mut hits)));
            outcome?;
            keep_best(&mut searches, [core, whole]);
        }
    }
    println!("{}", json!({ "build_seconds": builds, "search_seconds": searches }));
    Ok(())
}
