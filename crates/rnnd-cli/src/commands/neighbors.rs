//! `rnnd truth` and `rnnd knn`, which need no saved index.

use std::collections::HashMap;
use std::path::PathBuf;
use std::time::Instant;

use rnnd::limits::MAX_K;
use rnnd::{Answers, Builder, Index, Rows, Search};
use rnnd_formats::{Output, Reader, Results};

use crate::console::{About, Console, Outcome, progress_bar};
use crate::options::{MetricFlag, Reading, RecallFlags, Writing, from_one_to, given, noted, query_names};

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
    #[command(flatten)]
    recall: RecallFlags,
    /// Decides every random choice
    #[arg(long, value_name = "N", default_value_t)]
    seed: u64,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    reading: Reading,
}

/// What results call the rows and the queries, kept since a search takes the rows away.
struct Names {
    labels: HashMap<u64, String>,
    queries: Vec<String>,
}

impl Names {
    fn of(base: &Rows<'_>, queries: &Rows<'_>) -> Self {
        let labels = (0..base.len())
            .filter_map(|row| Some((base.id(row).unwrap_or(row as u64), base.label(row)?.to_owned())))
            .collect();
        Self { labels, queries: query_names(queries) }
    }

    /// Times `find`, and writes its `k` answers to each query.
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
    let reader = given(args.reading.dialect().origin(origin), args.query_column, Reader::column);
    let queries = noted(given(reader, args.query_id_column, Reader::id_column).read_queries([&args.queries])?).rows;
    let builder = Index::builder().metric(args.metric.for_file(&base));
    // Against no rows at all, any fault is the queries' own.
    let nothing = builder.build(Rows::new::<f32>(&[], base.rows.dim())?)?;
    nothing.search_batch(&queries, &Search::nearest(1)).about(&args.queries)?;
    Names::of(&base.rows, &queries).write(args.k, &args.writing, format, console, || {
        builder.exact_neighbors(base.rows, &queries, args.k).about(&args.base)
    })
}

pub fn knn(args: KnnArgs, console: Console) -> Outcome {
    let format = args.writing.check(&args.reading.inputs(&args.base), console)?;
    let (base, _) = args.reading.base_near_origin(&args.base, &args.metric)?;
    let builder = Index::builder().metric(args.metric.for_file(&base)).seed(args.seed);
    let builder = given(builder, args.recall.asked(), Builder::recall);
    Names::of(&base.rows, &base.rows).write(args.k, &args.writing, format, console, || {
        builder.progress(progress_bar()).knn_graph(base.rows, args.k).about(&args.base[0])
    })
}
