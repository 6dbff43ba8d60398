//! The `rnnd` command line, which builds, searches and changes indexes of vectors in files.
//!
//! It is a library only so that both the `rnnd` program and the Python package can run it, and it offers no stable
//! interface to other code. Rust programs should use the `rnnd` crate.
//!
//! This file parses the arguments, and calls the command's function in the `commands` module. Throughout the crate, the
//! doc comments on clap's structs, fields and variants are the text of `--help`. A *row* is one vector, and its *key*
//! is the unique number or text that names it.

#![deny(missing_docs, clippy::missing_errors_doc)]

mod commands;
mod console;
mod flags;
mod groups;
mod interrupt;
mod names;
mod opening;
mod options;
mod originals;
mod rounding;

use std::ffi::OsString;

use clap::{Parser, Subcommand};

use crate::commands::{build, demo, eval, export, inspect, joins, neighbors, peek, search, tune, update};
use crate::console::{Console, Failure, Outcome};
pub use crate::flags::with_flags;

/// Approximate nearest-neighbour search, with an index so cheap to build that you simply rebuild it.
#[derive(Parser)]
#[command(name = "rnnd", version, after_help = EXAMPLES)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print the result as JSON
    #[arg(long, global = true, display_order = 900)]
    json: bool,
    /// The number of threads to use [default: one per logical core]
    #[arg(long, global = true, value_name = "N", display_order = 900, value_parser = clap::value_parser!(u16).range(1..=4096))]
    threads: Option<u16>,
}

const EXAMPLES: &str = "\
Examples:
  rnnd demo
  rnnd build embeddings.npy -o notes.rnnd --metric cosine
  rnnd search notes.rnnd queries.npy -k 10 -o found.csv
  rnnd dedup embeddings.parquet --metric cosine --radius 0.05 -o verdicts.csv

Vectors are read from fvecs, bvecs, ivecs, fbin, u8bin, i8bin, ibin, npy, npz, safetensors, HDF5, Parquet, Arrow,
CSV, TSV, GloVe, word2vec, JSON and raw rows, plain or in gzip or zstd; - is standard input.
RNND_ISA=avx512|avx2|neon|scalar forces an instruction set.";

#[derive(Subcommand)]
enum Command {
    /// Build an index from files of vectors
    Build(build::Args),
    /// Show which vectors and keys a build would read from files, without building
    Peek(peek::Args),
    /// Find the nearest rows of an index to each query
    Search(search::Args),
    /// Measure an index's recall, throughput and latency
    Eval(eval::Args),
    /// Choose the cheapest search settings that reach a recall, and store them in the index
    Tune(tune::Args),
    /// Find each query's exact neighbours, by brute force
    Truth(neighbors::TruthArgs),
    /// Find each row's nearest other rows, for UMAP or clustering
    Knn(neighbors::KnnArgs),
    /// Find the near-duplicates in files of vectors, and choose which rows to keep
    Dedup(joins::DedupArgs),
    /// List the pairs of rows within a radius of each other
    Pairs(joins::PairsArgs),
    /// Add rows to an index, or replace rows in it
    Add(update::AddArgs),
    /// Remove rows from an index
    Remove(update::RemoveArgs),
    /// Merge several indexes into one
    Merge(update::MergeArgs),
    /// Build an index's graph again, and save it in the current format
    Rebuild(update::RebuildArgs),
    /// Describe an index
    Info(inspect::Args),
    /// Check an index's checksums and invariants
    Verify(inspect::Args),
    /// Convert an index to a file that hnswlib or Faiss can load
    Export(export::Args),
    /// Build and search an index of synthetic data
    Demo(demo::Args),
}

fn run(cli: Cli) -> Outcome {
    rayon::ThreadPoolBuilder::new().num_threads(cli.threads.map_or(0, usize::from)).build_global()?;
    // The Python package also runs this function, and has by then chosen another default than rayon's global pool.
    rnnd_support::DefaultThreads::CurrentPool.set()?;
    // An invalid `RNND_ISA` is reported here, before any work.
    rnnd_distance::Isa::current()?;
    interrupt::watch();
    let console = Console { json: cli.json };
    match cli.command {
        Command::Build(args) => build::run(args, console),
        Command::Peek(args) => peek::run(args, console),
        Command::Search(args) => search::run(args, console),
        Command::Eval(args) => eval::run(args, console),
        Command::Tune(args) => tune::run(args, console),
        Command::Truth(args) => neighbors::truth(args, console),
        Command::Knn(args) => neighbors::knn(args, console),
        Command::Dedup(args) => joins::dedup(args, console),
        Command::Pairs(args) => joins::pairs(args, console),
        Command::Add(args) => update::add(args, console),
        Command::Remove(args) => update::remove(args, console),
        Command::Merge(args) => update::merge(args, console),
        Command::Rebuild(args) => update::rebuild(args, console),
        Command::Info(args) => inspect::info(args, console),
        Command::Verify(args) => inspect::verify(args, console),
        Command::Export(args) => export::run(args, console),
        Command::Demo(args) => demo::run(args, console),
    }
}

/// Runs the command that `args` give, and returns its exit code. The first argument is the program's name.
///
/// Call this only once, as the whole work of a process: it sets up rayon's global pool and a Ctrl-C handler, and may
/// exit the process.
#[doc(hidden)]
pub fn main(args: impl IntoIterator<Item = OsString>) -> u8 {
    match run(Cli::parse_from(args)) {
        Ok(()) | Err(Failure::ClosedPipe) => 0,
        Err(Failure::Usage(message)) => {
            console::tell("error", message);
            2
        }
        Err(Failure::Refused(message)) => {
            console::tell("error", message);
            interrupt::exit_code()
        }
    }
}
