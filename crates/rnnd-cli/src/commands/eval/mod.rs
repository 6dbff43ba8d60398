//! `rnnd eval`, which measures an index's recall and speed at one or more beams.
//!
//! The *beam* is the number of candidates that a search keeps. The `truth` module supplies each query's true
//! neighbours, and the `measurement` module times the searches at one beam. `rnnd demo` uses both too.

mod measurement;
mod truth;

use std::path::PathBuf;

use rnnd::__private::rounding;
use rnnd::Search;
use rnnd::limits::{MAX_BEAM, MAX_K};
use rnnd_formats::{Format, Reader};
use serde_json::json;

pub use self::measurement::Measurement;
pub use self::truth::Truth;
use self::truth::read_truth;
use crate::console::{About, Console, Failure, Outcome, tell};
use crate::opening::open;
use crate::options::{Reading, from_one_to};

#[derive(clap::Args)]
pub struct Args {
    /// The index: a file, or a folder made by `rnnd build --shards`
    index: PathBuf,
    /// A file of query vectors
    queries: PathBuf,
    /// A file of each query's true neighbours, in ivecs, ibin, npy or HDF5 [default: those in an HDF5 file of queries,
    /// or else found by brute force]
    #[arg(long, value_name = "FILE")]
    truth: Option<PathBuf>,
    /// The number of neighbours to find for each query
    #[arg(short, value_name = "N", default_value_t = 10, value_parser = from_one_to(MAX_K))]
    k: usize,
    /// The beams to measure; a beam is the number of candidates that a search keeps [default: the index's]
    #[arg(long, value_name = "N,N,...", value_delimiter = ',', value_parser = from_one_to(MAX_BEAM))]
    beam: Vec<usize>,
    /// Follow only each vertex's first K edges, which are mostly its shortest [default: all, or what `rnnd tune` chose]
    #[arg(long, value_name = "K", value_parser = from_one_to(usize::MAX))]
    max_degree: Option<usize>,
    /// Memory-map the index instead of loading it: it opens at once, but is not verified
    #[arg(long)]
    mmap: bool,
    #[command(flatten)]
    reading: Reading,
}

pub fn run(args: Args, console: Console) -> Outcome {
    let (index, k) = (open(&args.index, args.mmap)?, args.k);
    let queries = args.reading.for_metric(index.metric()).queries(&args.queries)?;
    // This cheap search reports invalid queries under their own file's name, before the truth file could be blamed.
    index.search_batch(&queries, &Search::nearest(1).beam(1)).about(&args.queries)?;
    let exact = || {
        if let Some(loss) = rounding(&*index).map(|rounding| rounding.recall_loss()) {
            tell("note", format_args!("recall is among the stored rows; rounding them costs about {loss:.3} more"));
        }
        index.search_batch(&queries, &Search::nearest(k).exact()).map(Truth::Measured).about(&args.queries)
    };
    let read = |reader: Reader, path| read_truth(&reader, path, &*index, &queries, k, args.reading.limit.is_some());
    let truth = match &args.truth {
        Some(path) => read(Reader::new(), path)?,
        None if Format::of_file(&args.queries) != Some(Format::Hdf5) => exact()?,
        None => read(Reader::new().column("neighbors"), &args.queries).or_else(|failure| {
            if let Failure::Refused(cause) = failure {
                tell("note", format_args!("{cause}; finding the true neighbours by brute force"));
            }
            exact()
        })?,
    };
    let beams = if args.beam.is_empty() { vec![index.default_beam(k)] } else { args.beam.clone() };
    let groups = truth.groups(&*index, &queries).about(&args.queries)?;
    let points = beams
        .into_iter()
        .map(|beam| Measurement::measure(&*index, &queries, &truth, &groups, k, beam, args.max_degree));
    let points = points.collect::<Result<Vec<_>, _>>().about(&args.queries)?;
    let report = json!({
        "k": k,
        "queries": queries.len(),
        "threads": rayon::current_num_threads(),
        "isa": index.parts()[0].isa(),
        "points": points.iter().map(Measurement::json).collect::<Vec<_>>(),
    });
    console.report(report, Measurement::table(&points, k))
}
