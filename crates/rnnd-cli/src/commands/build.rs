//! `rnnd build`, which reads files of vectors, builds an index of them, and saves it as one file or as a folder of
//! *shards*, which are index files that are searched together.

use std::path::{Path, PathBuf};
use std::time::Instant;

use rnnd::__private::has_locks;
use rnnd::limits::{MAX_PAPER_PARAMETER, MAX_SHARDS};
use rnnd::{Builder, Index, Layout, Metric, Preset, Rows, Store};
use rnnd_formats::{Reader, parse_size};
use serde_json::{Map, json};

use crate::console::{About, Console, Failure, Outcome, progress_bar, tell};
use crate::opening::{folder_of, lock_index, map_shards, warn_unless_locked};
use crate::options::{MetricFlag, Reading, check_output, from_one_to, if_given, report_summary};
use crate::rounding::Rounded;
use crate::{groups, interrupt};

#[derive(clap::Args)]
pub struct Args {
    /// Files of vectors, or folders of them, that together make one input
    #[arg(required = true)]
    base: Vec<PathBuf>,
    /// Where to save the index
    #[arg(short, long, value_name = "INDEX")]
    output: PathBuf,
    #[command(flatten)]
    metric: MetricFlag,
    /// How to build the graph: fast, or paper for RNN-Descent as published
    #[arg(long, default_value_t)]
    preset: Preset,
    /// How the index lies in memory: fast searches about twice as fast as lean, but takes more memory; auto chooses
    /// from the rows, but is lean with --memory or --preset paper
    #[arg(long, value_name = "auto|fast|lean", default_value_t)]
    layout: Layout,
    /// How rows are stored: exactly as given, or rounded once to half floats or to about one byte a value
    #[arg(long, value_name = "exact|f16|8bit", default_value_t)]
    store: Store,
    /// A file of typical queries, for when queries are unlike the rows; the index's compression and graph are fitted to
    /// them
    #[arg(long, value_name = "FILE")]
    sample_queries: Option<PathBuf>,
    /// Keep the rows on the disk beside INDEX, and hold only compressed copies of them, the graph's edges and the keys
    /// in memory, within this size, such as 2GiB
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    memory: Option<u64>,
    /// Split the index into a folder of this many shards (index files that are searched together), and hold only one in
    /// memory at a time while building
    #[arg(long, value_name = "N", value_parser = from_one_to(MAX_SHARDS))]
    shards: Option<usize>,
    /// The seed for every random choice
    #[arg(long, value_name = "N", default_value_t)]
    seed: u64,
    /// Pin each thread to a core, using all physical cores before their hyperthreads
    #[arg(long)]
    pin: bool,
    #[command(flatten)]
    paper: Paper,
    #[command(flatten)]
    reading: Reading,
}

#[derive(clap::Args)]
#[command(next_help_heading = "For --preset paper")]
struct Paper {
    /// The number of random edges that each vertex starts with [default: 20]
    #[arg(short = 'S', long, value_name = "S", value_parser = from_one_to(MAX_PAPER_PARAMETER))]
    start_degree: Option<usize>,
    /// The number of in-edges, and of out-edges, that a vertex keeps when reverse edges are added [default: 96]
    #[arg(short = 'R', long, value_name = "R", value_parser = from_one_to(MAX_PAPER_PARAMETER))]
    reverse_degree: Option<usize>,
    /// The number of repeats, each of which updates all edges T2 times; reverse edges are added between repeats
    /// [default: 4]
    #[arg(long, visible_alias = "t1", value_name = "T1", value_parser = from_one_to(MAX_PAPER_PARAMETER))]
    repeats: Option<usize>,
    /// The number of times that every vertex's edges are updated in one repeat [default: 15]
    #[arg(long, visible_alias = "t2", value_name = "T2", value_parser = from_one_to(MAX_PAPER_PARAMETER))]
    updates: Option<usize>,
}

impl Args {
    /// The folder for the temporary files that keep rows out of memory.
    fn scratch(&self) -> &Path {
        folder_of(&self.output)
    }

    /// Returns the reader for the rows. It *spools* them, or writes them to a mapped temporary file, whenever the index
    /// will not hold all of them in memory as they were given.
    fn reader(&self) -> Reader {
        let reader = if_given(
            self.reading.for_metric(self.metric.metric).reader(),
            self.memory.filter(|_| self.shards.is_none()),
            Reader::memory,
        );
        let spools = self.memory.is_some() || self.shards.is_some() || self.store != Store::Exact;
        if spools { reader.spool(self.scratch()) } else { reader }
    }

    fn builder<'a>(&self, metric: Metric) -> Builder<'a> {
        let builder =
            Index::builder().metric(metric).preset(self.preset).layout(self.layout).store(self.store).seed(self.seed);
        let builder = if_given(builder, self.pin.then(rayon::current_num_threads), |builder, threads| {
            builder.threads(threads).pin(true)
        });
        let builder = if_given(builder, self.memory, |builder, bytes| builder.memory(bytes, self.scratch()));
        let builder = if_given(builder, self.paper.start_degree, Builder::start_degree);
        let builder = if_given(builder, self.paper.reverse_degree, Builder::reverse_degree);
        let builder = if_given(builder, self.paper.repeats, Builder::repeats);
        if_given(builder, self.paper.updates, Builder::updates).progress(progress_bar())
    }
}

pub fn run(args: Args, console: Console) -> Outcome {
    let Paper { start_degree, reverse_degree, repeats, updates } = args.paper;
    if args.preset != Preset::Paper && start_degree.or(reverse_degree).or(repeats).or(updates).is_some() {
        return Err(Failure::Usage("S, R, T1 and T2 can be set only with --preset paper".into()));
    }
    if args.shards.is_none() || !args.output.is_dir() {
        check_output(&args.output, &args.reading.inputs(args.base.iter().chain(&args.sample_queries)))?;
    }
    let start = Instant::now();
    let vectors = report_summary(args.reader().read(&args.base)?);
    let sample = args.sample_queries.as_deref().map(|path| args.reading.other_queries(path)).transpose()?;
    let (read, vectors_from, keys_from) = (start.elapsed(), vectors.vectors_from.clone(), vectors.keys_from.clone());
    let builder = if_given(args.builder(args.metric.for_file(&vectors)), sample.as_ref(), Builder::sample_queries);
    if let Some(shards) = args.shards {
        return build_shards(builder, vectors.into_keyed_rows(), (shards, &args.output), read.as_secs_f64(), console);
    }
    let index = builder.build(vectors.into_keyed_rows()).about(&args.base[0])?;
    // The builder owns the progress bar, which must be cleared before anything else is printed.
    drop(builder);
    let built = start.elapsed();
    interrupt::save(&index, &mut lock_index(&args.output)?, &args.output)?;
    let [read, build, save] = [read, built - read, start.elapsed() - built].map(|time| time.as_secs_f64());

    let report = index.build_report().expect("the index was just built");
    if report.zero_rows > 0 && index.metric() == Metric::Cosine {
        tell(
            "warning",
            format_args!(
                "zero rows have no direction, and are at distance 1 from everything; there are {}",
                report.zero_rows
            ),
        );
    }
    if report.unpinned_threads > 0 {
        tell("warning", format_args!("the system would not pin {} of the threads", report.unpinned_threads));
    }
    let (rows, dim, threads) = (index.len(), index.dim(), rayon::current_num_threads());
    let phases: Map<_, _> =
        report.phases.iter().map(|(name, time)| (name.to_string(), time.as_secs_f64().into())).collect();
    groups::warn(&index);
    let rounding = Rounded::of(&index);
    console.report(
        rounding.add_to(json!({
            "vectors": rows,
            "dim": dim,
            "element_type": index.element_type().to_string(),
            "metric": index.metric().to_string(),
            "preset": index.preset().to_string(),
            "layout": index.layout().to_string(),
            "key_kind": index.key_kind().to_string(),
            "vectors_from": vectors_from,
            "keys_from": keys_from,
            "isa": index.isa(),
            "threads": threads,
            "read_seconds": read,
            "build_seconds": build,
            "save_seconds": save,
            "phase_seconds": phases,
            "distances_per_row": report.distances as f64 / rows as f64,
            "f32_fallback_share": report.fallbacks as f64 / report.distances.max(1) as f64,
        })),
        format_args!(
            "built {} from {rows} x {dim} {} rows ({}, {} layout) in {build:.2} s on {threads} threads ({}); reading took {read:.2} s and saving {save:.2} s{rounding}",
            args.output.display(),
            index.element_type(),
            index.metric(),
            index.layout(),
            index.isa(),
        ),
    )
}

/// Builds the index as this many `shards` in `folder`, and prints the report. `read` is the time that reading the rows
/// took, in seconds.
fn build_shards(
    builder: Builder<'_>,
    rows: Rows<'_>,
    (shards, folder): (usize, &Path),
    read: f64,
    console: Console,
) -> Outcome {
    let (start, element_type) = (Instant::now(), rows.element_type());
    let reused = builder.build_shards(rows, shards, folder).about(folder)?;
    warn_unless_locked(has_locks(folder), folder);
    drop(builder);
    let (build, index, threads) = (start.elapsed().as_secs_f64(), map_shards(folder)?, rayon::current_num_threads());
    groups::warn(&index);
    let rounding = Rounded::of(&index);
    console.report(
        rounding.add_to(json!({
            "vectors": index.len(),
            "dim": index.dim(),
            "element_type": element_type.to_string(),
            "metric": index.metric().to_string(),
            "key_kind": index.key_kind().to_string(),
            "threads": threads,
            "shards": shards,
            "shard_rows": Vec::from_iter(index.shards().iter().map(Index::len)),
            "reused_shards": reused,
            "read_seconds": read,
            "build_seconds": build,
        })),
        format_args!(
            "built {} in {shards} shards ({reused} reused) from {} x {} {element_type} rows ({}) in {build:.2} s on {threads} threads; reading took {read:.2} s{rounding}",
            folder.display(),
            index.len(),
            index.dim(),
            index.metric(),
        ),
    )
}
