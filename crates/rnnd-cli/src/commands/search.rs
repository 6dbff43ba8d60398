//! `rnnd search`, which searches a saved index for each query in a file, and writes the hits.
//!
//! A *row*, or indexed vector, has a unique *key*, which is either its number *id* or a text. It may also have a
//! *label*, a text that several rows can share.

use std::path::PathBuf;
use std::time::Instant;

use rayon::prelude::*;
use rnnd::__private::Searchable;
use rnnd::limits::{MAX_BEAM, MAX_K};
use rnnd::{Answers, Cursor, Filter, Index, Key, Rows, Search};
use rnnd_formats::Results;

use crate::console::{About, Console, Failure, Outcome};
use crate::names::{By, Names};
use crate::opening::open;
use crate::options::{Reading, Writing, from_one_to, if_given, query_names};
use crate::originals::{OriginalFlags, Originals};

#[derive(clap::Args)]
pub struct Args {
    /// The index: a file, or a folder made by `rnnd build --shards`
    index: PathBuf,
    /// A file of query vectors
    queries: PathBuf,
    /// The number of neighbours to find for each query
    #[arg(short, value_name = "N", default_value_t = 10, value_parser = from_one_to(MAX_K))]
    k: usize,
    /// Find the rows within this distance, instead of the k nearest; under l2 the distance is squared
    #[arg(long, value_name = "DISTANCE", conflicts_with = "k", allow_negative_numbers = true)]
    radius: Option<f32>,
    /// Return at most N rows with the same label; if labels name documents, 1 gives the nearest documents, each by its
    /// best chunk
    #[arg(long, value_name = "N", value_parser = from_one_to(MAX_K))]
    per_label: Option<usize>,
    /// Return the Nth page of k rows, counting from 1; the pages of an unchanged index never repeat a row
    #[arg(long, value_name = "N", value_parser = from_one_to(MAX_K), conflicts_with_all = ["radius", "originals"])]
    page: Option<usize>,
    /// The number of candidates that a search keeps; a wider beam is slower and misses less [default: the index's]
    #[arg(long, value_name = "N", value_parser = from_one_to(MAX_BEAM))]
    beam: Option<usize>,
    /// Follow only each vertex's first K edges, which are mostly its shortest [default: all, or what `rnnd tune` chose]
    #[arg(long, value_name = "K", value_parser = from_one_to(usize::MAX))]
    max_degree: Option<usize>,
    /// Compare each query with every row as it is stored, which misses nothing unless the index has rounded its rows
    #[arg(long, conflicts_with_all = ["beam", "max_degree"])]
    exact: bool,
    /// Return only rows whose keys or labels are in this file, one per line
    #[arg(long, value_name = "FILE")]
    among: Option<PathBuf>,
    /// Whether the names in the file of --among are ids, text keys or labels; needed only where a name is ambiguous
    #[arg(long, requires = "among")]
    by: Option<By>,
    #[command(flatten)]
    originals: OriginalFlags,
    /// Memory-map the index instead of loading it: it opens at once, but is not verified
    #[arg(long)]
    mmap: bool,
    #[command(flatten)]
    writing: Writing,
    #[command(flatten)]
    reading: Reading,
}

/// Returns page `number` of each query's hits, counting from 1, where a page has `size` rows. A `Cursor` is a search
/// that can be resumed for the next hits. It cannot skip, so the earlier pages are fetched and dropped.
fn pages(
    index: &dyn Searchable,
    queries: &Rows<'_>,
    search: &Search<'_>,
    [number, size]: [usize; 2],
) -> rnnd::Result<Answers> {
    let page = |at: usize| {
        let mut cursor = Cursor::new(index.parts(), &queries.get(at).unwrap_or_default(), search, None)?;
        let mut page = cursor.next_page(size)?;
        for _ in 1..number {
            if page.is_empty() {
                break;
            }
            page = cursor.next_page(size)?;
        }
        Ok(page)
    };
    let pages = (0..queries.len()).into_par_iter().map(|at| page(at).map_err(|error: rnnd::Error| error.offset(at)));
    // All outcomes are gathered first, so that a failure is always that of the earliest query.
    Vec::from_par_iter(pages).into_iter().collect()
}

pub fn run(args: Args, console: Console) -> Outcome {
    let inputs =
        args.reading.inputs([&args.index, &args.queries].into_iter().chain(&args.among).chain(args.originals.files()));
    let format = args.writing.check(&inputs, console)?;
    let index = open(&args.index, args.mmap)?;
    let queries = args.reading.for_metric(index.metric()).queries(&args.queries)?;
    let ids = args.among.as_deref().map(|path| Names::new(&*index, args.by).read(path)).transpose()?;
    let filter = |ids: Vec<u64>| Filter::of_keys(index.parts(), ids.into_iter().filter_map(|id| index.key(id)));
    let among = ids.map(filter).transpose().about(&args.index)?;
    let originals = args.originals.read(&args.reading, &*index, args.k)?;
    if args.radius.is_some() && originals.as_ref().is_some_and(Originals::have_other_form) {
        return Err(Failure::Usage("a radius cannot hold for two forms of the rows; search with -k".into()));
    }

    let k = originals.as_ref().map_or(args.k, |originals| originals.candidates);
    let search = args.radius.map_or(Search::nearest(k), Search::within);
    let search = if_given(if_given(search, args.beam, Search::beam), args.max_degree, Search::max_degree);
    let search = if_given(if args.exact { search.exact() } else { search }, among.as_ref(), Search::only);
    let (search, start) = (if_given(search, args.per_label, Search::per_label), Instant::now());
    let answers = match args.page {
        Some(number) => pages(&*index, &queries, &search, [number, k]),
        None => index.search_batch(&queries, &search),
    };
    let mut answers = answers.about(&args.queries)?;
    if let Some(originals) = originals {
        let keep = |rank, distance| args.radius.map_or(rank < args.k, |radius| distance <= radius);
        answers = originals.remeasure(&*index, &queries, &answers, keep)?;
    }
    let seconds = start.elapsed().as_secs_f64();

    let names = query_names(&queries);
    let (labels, query_labels) = (|id| index.label(id), |query: usize| names.get(query).map(String::as_str));
    // `index.label` falls back on a row's text key. So text keys need their own column only if there are labels too.
    let has_labels = index.parts().iter().any(Index::has_labels);
    let keys = |id| if let Some(Key::Text(key)) = index.key(id).filter(|_| has_labels) { Some(key) } else { None };
    let results = Results::new(&answers, if args.radius.is_some() { 0 } else { args.k }).keys(&keys);
    args.writing.write(results.labels(&labels).query_labels(&query_labels), format, &answers, seconds, console)
}
