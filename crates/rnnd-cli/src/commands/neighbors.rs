//! `rnnd truth`, which finds each query's exact neighbours, and `rnnd knn`, which finds each row's nearest other rows.
//!
//! Both work directly on files of vectors, and need no saved index.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Instant;

use rnnd::limits::MAX_K;
use rnnd::{Answers, Builder, Index, Rows, Search};
use rnnd_formats::{Output, Reader, Results};

use crate::console::{About, Console, Outcome, progress_bar};
use crate::options::{MetricFlag, Reading, RecallFlags, Writing, from_one_to, if_given, query_names, report_notes};

#[derive(clap::Args)]
pub struct TruthArgs {
    /// A file of vectors, or a folder of them
    base: PathBuf,
    /// A file of query vectors
    queries: PathBuf,
    /// The number of neighbours to find for each query
    #[arg(short, value_name = "N", default_value_t = 100, value_parser = from_one_to(MAX_K))]
    k: usize,
    #[command(flatten)]
    metric: MetricFlag,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    reading: Reading,
    /// Like --column, but for the file of queries
    #[arg(long, value_name = "NAME")]
    query_column: Option<String>,
    /// Like --id-column, but for the file of queries
    #[arg(long, value_name = "NAME")]
    query_id_column: Option<String>,
}

#[derive(clap::Args)]
pub struct KnnArgs {
    /// Files of vectors, or folders of them, that together make one input
    #[arg(required = true)]
    base: Vec<PathBuf>,
    /// The number of neighbours to find for each row, not counting the row itself
    #[arg(short, value_name = "N", default_value_t = 15, value_parser = from_one_to(MAX_K - 1))]
    k: usize,
    #[command(flatten)]
    metric: MetricFlag,
    #[command(flatten)]
    recall: RecallFlags,
    /// The seed for every random choice
    #[arg(long, value_name = "N", default_value_t)]
    seed: u64,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    reading: Reading,
}

/// The names that the output gives to rows and queries. They are copied beforehand, because the search consumes the
/// rows.
struct OutputNames {
    /// The *label* of each row that has one, which is the text that its file gives it. The map is keyed by the row's
    /// id: its number in the file's column of ids, or else its position.
    labels: HashMap<u64, String>,
    queries: Vec<String>,
}

impl OutputNames {
    fn of(base: &Rows<'_>, queries: &Rows<'_>) -> Self {
        let labels = (0..base.len())
            .filter_map(|row| Some((base.id(row).unwrap_or(row as u64), base.label(row)?.to_owned())))
            .collect();
        Self { labels, queries: query_names(queries) }
    }

    /// Runs and times `find`, and writes the `k` neighbours that it gives for each query.
    fn write(
        &self,
        k: usize,
        writing: &Writing,
        format: Output,
        console: Console,
        find: impl FnOnce() -> Outcome<Answers>,
    ) -> Outcome {
        let start = Instant::now();
        let answers = find()?;
        let seconds = start.elapsed().as_secs_f64();
        let label = |id: u64| self.labels.get(&id).map(String::as_str);
        let query = |at: usize| self.queries.get(at).map(String::as_str);
        writing.write(Results::new(&answers, k).labels(&label).query_labels(&query), format, &answers, seconds, console)
    }
}

pub fn truth(args: TruthArgs, console: Console) -> Outcome {
    let format = args.writing.check(&args.reading.inputs([&args.base, &args.queries]), console)?;
    let (base, origin) = args.reading.base_near_origin(std::slice::from_ref(&args.base), &args.metric)?;
    let reader = if_given(args.reading.dialect().origin(origin), args.query_column, Reader::column);
    let queries =
        report_notes(if_given(reader, args.query_id_column, Reader::id_column).read_queries([&args.queries])?).rows;
    let builder = Index::builder().metric(args.metric.for_file(&base));
    // A search of an empty index can fail only through the queries, so such errors name the file of queries.
    let nothing = builder.build(Rows::new::<f32>(&[], base.rows.dim())?)?;
    nothing.search_batch(&queries, &Search::nearest(1)).about(&args.queries)?;
    OutputNames::of(&base.rows, &queries).write(args.k, &args.writing, format, console, || {
        builder.exact_neighbors(base.rows, &queries, args.k).about(&args.base)
    })
}

pub fn knn(args: KnnArgs, console: Console) -> Outcome {
    let format = args.writing.check(&args.reading.inputs(&args.base), console)?;
    let (base, _) = args.reading.base_near_origin(&args.base, &args.metric)?;
    let builder = Index::builder().metric(args.metric.for_file(&base)).seed(args.seed);
    let builder = if_given(builder, args.recall.asked(), Builder::recall);
    OutputNames::of(&base.rows, &base.rows).write(args.k, &args.writing, format, console, || {
        builder.progress(progress_bar()).knn_graph(base.rows, args.k).about(&args.base[0])
    })
}
