//! `rnnd demo`

use std::time::Instant;

use rayon::prelude::*;
use rnnd::{Index, Rows, Search};
use rnnd_support::random;
use serde_json::json;

use super::eval::{Point, Truth};
use crate::console::{Console, Outcome, progress_bar};
use crate::options::from_one_to;

const DIM: usize = 128;
/// The data lies near this many sheets, each of this many dimensions, about as real embeddings do.
const SHEETS: usize = 32;
const SHEET_DIM: usize = 20;
const QUERIES: usize = 500;
const K: usize = 10;
const BEAMS: [usize; 5] = [10, 20, 40, 80, 160];

#[derive(clap::Args)]
pub struct Args {
    /// Rows to generate
    #[arg(long, value_name = "N", default_value_t = 100_000, value_parser = from_one_to(10_000_000))]
    rows: usize,
}

fn synthetic(count: usize, seed: u64) -> Vec<f32> {
    let sheets: Vec<f32> = (0..SHEETS * (SHEET_DIM + 1) * DIM).map(|at| random::normal(0, at as u64)).collect();
    let mut values = vec![0.0; count * DIM];
    values.par_chunks_mut(DIM).enumerate().for_each(|(at, row)| {
        let seed = random::mix(seed, at as u64);
        let directions = sheets.chunks_exact(DIM).skip(random::below(seed, 0, SHEETS) * (SHEET_DIM + 1));
        // The first is the sheet's offset.
        let weights = [2.0].into_iter().chain((1..=SHEET_DIM).map(|axis| random::normal(seed, axis as u64)));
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
        .map(|beam| Point::measure(&index, &queries, &truth, &groups, K, beam, None))
        .collect::<Result<Vec<_>, _>>()?;
    console.report(
        json!({
            "vectors": rows,
            "dim": DIM,
            "build_seconds": seconds,
            "threads": threads,
            "isa": isa,
            "points": points.iter().map(Point::json).collect::<Vec<_>>(),
        }),
        format_args!(
            "data: {rows} synthetic rows of {DIM} dimensions\nbuild time: {seconds:.2} s on {threads} threads\nISA: {isa}\n\n{}",
            Point::table(&points, K)
        ),
    )
}
