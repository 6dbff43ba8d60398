//! `rnnd tune`, which finds the cheapest search settings that reach a recall, and stores them as the index's defaults.
//!
//! The settings are the *beam*, or number of candidates that a search keeps, and a limit on the edges followed from a
//! vertex. That limit is tried only for an index of one file in `Layout::Lean`, the layout that saves memory. An index
//! may also be a folder of *shards*, which are index files that are searched together.

use std::path::PathBuf;

use rnnd::__private::has_locks;
use rnnd::limits::MAX_K;
use serde_json::json;

use crate::console::{About, Console, Outcome, progress_bar};
use crate::opening::{MemoryFlag, map_shards, warn_unless_locked};
use crate::options::{Reading, from_one_to};
use crate::{groups, interrupt};

#[derive(clap::Args)]
pub struct Args {
    /// The index or folder of shards, in which the chosen settings are stored
    index: PathBuf,
    /// The recall to reach, above 0 and at most 1
    #[arg(long, default_value_t = 0.95, value_parser = recall)]
    recall: f64,
    /// The number of neighbours per query at which the recall is measured
    #[arg(short, value_name = "N", default_value_t = 10, value_parser = from_one_to(MAX_K))]
    k: usize,
    /// A file of typical queries to tune on [default: the build's --sample-queries if the index is one file and has
    /// them, or else a sample of its rows]
    #[arg(long, value_name = "FILE")]
    queries: Option<PathBuf>,
    #[command(flatten)]
    memory: MemoryFlag,
    #[command(flatten)]
    reading: Reading,
}

fn recall(text: &str) -> Result<f64, &'static str> {
    text.parse()
        .ok()
        .filter(|recall| *recall > 0.0 && *recall <= 1.0)
        .ok_or("give a number above 0 and at most 1, such as 0.95")
}

pub fn run(args: Args, console: Console) -> Outcome {
    let read = |metric| args.queries.as_deref().map(|path| args.reading.for_metric(metric).queries(path)).transpose();
    let path_for_errors = args.queries.as_ref().unwrap_or(&args.index);
    let tuning = if args.index.is_dir() {
        let mut index = map_shards(&args.index)?;
        index.verify().about(&args.index)?;
        warn_unless_locked(has_locks(&args.index), &args.index);
        let queries = read(index.metric())?;
        index.tune(args.recall, args.k, queries.as_ref()).about(path_for_errors)?
    } else {
        let (mut lock, mut index, _) = args.memory.open_to_change(&args.index)?;
        let queries = read(index.metric())?;
        let tuning = index
            .changes()
            .progress(progress_bar())
            .tune(args.recall, args.k, queries.as_ref())
            .about(path_for_errors)?;
        interrupt::save(&index, &mut lock, &args.index).map(|()| tuning)?
    };
    let limit = tuning.max_degree.map_or("no degree limit".into(), |degree| format!("degree limit {degree}"));
    let worst = tuning.worst_group.map(|worst| format!(", and at worst {}", groups::text(worst, "queries")));
    console.report(
        json!({
            "k": args.k,
            "beam": tuning.beam,
            "max_degree": tuning.max_degree,
            "recall": tuning.recall,
            "distance_evals": tuning.distance_evals,
            "worst_group": groups::json(tuning.worst_group),
        }),
        format_args!(
            "stored beam {} and {limit}, which gave recall@{} of {:.4}{}",
            tuning.beam,
            args.k,
            tuning.recall,
            worst.unwrap_or_default()
        ),
    )
}
