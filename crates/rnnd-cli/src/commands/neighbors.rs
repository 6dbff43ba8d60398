//! `rnnd truth` and `rnnd knn`, which need no saved index.

use std::path::PathBuf;
use std::time::Instant;

use rnnd::limits::MAX_K;
use rnnd::{Index, Rows, Search};
use rnnd_formats::{Reader, Results};

use crate::console::{About, Console, Outcome, with_progress_bar};
use crate::options::{MetricFlag, Reading, Writing, from_one_to, given, noted};

#[derive(clap::Args)]
pub struct TruthArgs {
    /// A file of vectors, or a folder of them
    base: PathBuf,
    /// A file of query vectors
    queries: PathBuf,
    /// Neighbours per query
    #[arg(short, value_name = "N", default_value_t = 100, value_parser = from_one_to(MAX_K))]
    k: usize,
    #[command(flatten)]
    metric: MetricFlag,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    reading: Reading,
    /// --column for the queries
    #[arg(long, value_name = "NAME")]
    query_column: Option<String>,
    /// --id-column for the queries
    #[arg(long, value_name = "NAME")]
    query_id_column: Option<String>,
}

#[derive(clap::Args)]
pub struct KnnArgs {
    /// Files of vectors, or folders of them, that together make one input
    #[arg(required = true)]
    base: Vec<PathBuf>,
    /// Neighbours per row, not counting itself
    #[arg(short, value_name = "N", default_value_t = 15, value_parser = from_one_to(MAX_K - 1))]
    k: usize,
    #[command(flatten)]
    metric: MetricFlag,
    /// Decides every random choice
    #[arg(long, value_name = "N", default_value_t)]
    seed: u64,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    reading: Reading,
}

/// The rows' labels, or else their ids as text; by position.
fn names(rows: &Rows<'_>) -> Vec<String> {
    (0..rows.len())
        .filter_map(|row| rows.label(row).map(str::to_owned).or(rows.id(row).map(|id| id.to_string())))
        .collect()
}

/// Files give rows either labels or ids, so a row with a label has its position as its id.
fn labels(rows: &Rows<'_>) -> Vec<String> {
    if rows.label(0).is_some() { names(rows) } else { Vec::new() }
}

pub fn truth(args: TruthArgs, console: Console) -> Outcome {
    let format = args.writing.check(&[&args.base, &args.queries], console)?;
    let base = args.reading.base(std::slice::from_ref(&args.base))?;
    let reader = given(args.reading.dialect(), args.query_column, Reader::column);
    let queries = noted(given(reader, args.query_id_column, Reader::id_column).read_queries([&args.queries])?).rows;
    let (builder, labels, names) =
        (Index::builder().metric(args.metric.for_file(&base)), labels(&base.rows), names(&queries));
    // Against no rows at all, any fault is the queries' own.
    let nothing = builder.build(Rows::new::<f32>(&[], base.rows.dim())?)?;
    nothing.search_batch(&queries, &Search::nearest(1)).about(&args.queries)?;

    let start = Instant::now();
    let answers = builder.exact_neighbors(base.rows, &queries, args.k).about(&args.base)?;
    let seconds = start.elapsed().as_secs_f64();
    let (label, name) =
        (|id: u64| labels.get(id as usize).map(String::as_str), |query: usize| names.get(query).map(String::as_str));
    args.writing.write(
        Results::new(&answers, args.k).labels(&label).query_labels(&name),
        format,
        &answers,
        seconds,
        console,
    )
}

pub fn knn(args: KnnArgs, console: Console) -> Outcome {
    let format = args.writing.check(&args.base, console)?;
    let base = args.reading.base(&args.base)?;
    let (builder, labels, names) =
        (Index::builder().metric(args.metric.for_file(&base)), labels(&base.rows), names(&base.rows));

    let start = Instant::now();
    let answers = with_progress_bar(builder.seed(args.seed)).knn_graph(base.rows, args.k).about(&args.base[0])?;
    let seconds = start.elapsed().as_secs_f64();
    let (label, name) =
        (|id: u64| labels.get(id as usize).map(String::as_str), |row: usize| names.get(row).map(String::as_str));
    args.writing.write(
        Results::new(&answers, args.k).labels(&label).query_labels(&name),
        format,
        &answers,
        seconds,
        console,
    )
}
