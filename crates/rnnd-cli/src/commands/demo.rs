//! `rnnd demo`, which builds an index of synthetic rows (vectors), and prints the build time. It then prints a table of
//! recall, throughput and latency, with a line for each of several *beams*, or numbers of candidates that a search
//! keeps.

use std::time::Instant;

use rayon::prelude::*;
use rnnd::{Index, Rows, Search};
use rnnd_support::random;
use serde_json::json;

use super::eval::{Measurement, Truth};
use crate::console::{Console, Outcome, progress_bar};
use crate::options::from_one_to;

const DIM: usize = 128;
/// Each row lies in one of this many random affine subspaces. So the data has clusters and a low intrinsic dimension,
/// much as real embeddings do.
const SUBSPACES: usize = 32;
/// The dimension of each subspace.
const SUBSPACE_DIM: usize = 20;
const QUERIES: usize = 500;
const K: usize = 10;
const BEAMS: [usize; 5] = [10, 20, 40, 80, 160];

#[derive(clap::Args)]
pub struct Args {
    /// The number of rows to generate
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = from_one_to(10_000_000))]
    rows: usize,
}

/// Generates `count` rows, back to back. The subspaces do not depend on `seed`, so rows and queries with different
/// seeds have the same distribution.
fn synthetic(count: usize, seed: u64) -> Vec<f32> {
    let subspaces: Vec<f32> =
        (0..SUBSPACES * (SUBSPACE_DIM + 1) * DIM).map(|at| random::normal(0, at as u64)).collect();
    let mut values = vec![0.0; count * DIM];
    values.par_chunks_mut(DIM).enumerate().for_each(|(at, row)| {
        let seed = random::mix(seed, at as u64);
        let directions = subspaces.chunks_exact(DIM).skip(random::below(seed, 0, SUBSPACES) * (SUBSPACE_DIM + 1));
        // A subspace's first vector is its offset, which has a fixed weight. The others span it, and get random
        // weights.
        let weights = [2.0].into_iter().chain((1..=SUBSPACE_DIM).map(|axis| random::normal(seed, axis as u64)));
        for (weight, direction) in weights.zip(directions) {
            row.iter_mut().zip(direction).for_each(|(value, direction)| *value += weight * direction);
        }
    });
    values
}

pub fn run(Args { rows }: Args, console: Console) -> Outcome {
    let (base, queries) = (Rows::owned(synthetic(rows, 1), DIM)?, Rows::owned(synthetic(QUERIES, 2), DIM)?);
    let start = Instant::now();
    let index = Index::builder().progress(progress_bar()).build(base)?;
    let (seconds, threads, isa) = (start.elapsed().as_secs_f64(), rayon::current_num_threads(), index.isa());
    let truth = Truth::Measured(index.search_batch(&queries, &Search::nearest(K).exact())?);
    let groups = truth.groups(&index, &queries)?;
    let points = BEAMS
        .into_iter()
        .map(|beam| Measurement::measure(&index, &queries, &truth, &groups, K, beam, None))
        .collect::<Result<Vec<_>, _>>()?;
    console.report(
        json!({
            "vectors": rows,
            "dim": DIM,
            "build_seconds": seconds,
            "threads": threads,
            "isa": isa,
            "points": points.iter().map(Measurement::json).collect::<Vec<_>>(),
        }),
        format_args!(
            "data: {rows} synthetic rows of {DIM} dimensions\nbuild time: {seconds:.2} s on {threads} threads\nISA: {isa}\n\n{}",
            Measurement::table(&points, K)
        ),
    )
}
