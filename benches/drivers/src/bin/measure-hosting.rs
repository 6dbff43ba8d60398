//! Measures what matters to a program, such as a database, that embeds `rnnd-graph` and stores the rows (the vectors)
//! itself: how many rows a build reads, how often a search has to fetch rows, and how soon a cancelled search returns.
//!
//! The figures are printed as JSON for both of a graph's memory layouts: *fast*, which spends memory to speed up
//! searches, and *lean*, which does not.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rnnd_bench_drivers::{K, Result, arguments, base, queries, timed, values};
use rnnd_build::Builder;
use rnnd_graph::{Error, Graph, Layout, Matrix, Row, RowSource, Scope, Scratch, Search};
use serde_json::{Value, json};

/// A source of rows that counts, for each phase of a build, the calls of `read` and the rows that they ask for.
struct Counting<'a> {
    rows: Matrix<'a>,
    phase: Mutex<&'static str>,
    reads: Mutex<BTreeMap<&'static str, [usize; 2]>>,
}

impl RowSource for Counting<'_> {
    type Error = Error;

    fn len(&self) -> usize {
        self.rows.len()
    }

    fn dim(&self) -> usize {
        self.rows.dim()
    }

    fn read(&self, rows: &[u32], lend: &mut dyn FnMut(usize, Row<'_>)) -> rnnd_graph::Result<()> {
        let phase = *self.phase.lock().unwrap();
        let mut reads = self.reads.lock().unwrap();
        let [calls, count] = reads.entry(phase).or_default();
        (*calls, *count) = (*calls + 1, *count + rows.len());
        drop(reads);
        self.rows.read(rows, lend)
    }
}

/// Runs each search in *rounds*: the search names the rows that it wants, and the caller fetches them. Returns the
/// share of searches that took at most two rounds, the most rounds that any took, and the mean number of rows that a
/// search fetched.
fn rounds(graph: &Graph, base: &[f32], queries: &[f32]) -> Result<Value> {
    let (dim, mut scratch, mut all_rounds, mut rows) = (graph.dim(), Scratch::default(), Vec::new(), 0);
    for query in queries.chunks_exact(dim) {
        let mut search = scratch.start(graph.metric(), Matrix::new(query, dim)?, &Search::nearest(K))?;
        let (mut steps, mut rounds) = (search.begin(graph, &Scope::default(), 4 * dim)?, 0);
        while !steps.wanted().is_empty() {
            let fetched =
                Vec::from_iter(steps.wanted().iter().flat_map(|one| &base[one.row as usize * dim..][..dim]).copied());
            (rounds, rows) = (rounds + 1, rows + steps.wanted().len());
            steps.measure(Matrix::new(&fetched, dim)?, &Scope::default())?;
        }
        all_rounds.push(rounds);
    }
    let (few, count) = (all_rounds.iter().filter(|&&rounds| rounds <= 2).count(), all_rounds.len() as f64);
    Ok(json!({ "share_within_two": few as f64 / count, "most": all_rounds.iter().max(), "rows": rows as f64 / count }))
}

/// Returns the median, the 99th percentile and the maximum of the microseconds from cancelling a search to its return.
///
/// The searches are made slow by a filter that allows one row in a thousand. Each is timed once, and then repeated and
/// cancelled after a different fraction of that time. A search that finishes despite the cancellation is not counted.
fn cancelling(graph: &Graph, rows: Matrix<'_>, queries: &[f32]) -> Result<Value> {
    const TRIES: usize = 300;
    let (search, mut scratch, mut delays) =
        (Search::nearest(K).filter(&|row| row % 1000 == 0), Scratch::default(), Vec::new());
    for (at, query) in queries.chunks_exact(graph.dim()).take(TRIES).enumerate() {
        let seconds = timed(|| graph.search(rows, query, &search, &mut scratch).map(drop)).1;
        let deadline = Instant::now() + Duration::from_secs_f64(seconds * at as f64 / TRIES as f64);
        if graph.search(rows, query, &search.cancel(&|| Instant::now() >= deadline), &mut scratch).is_err() {
            delays.push(deadline.elapsed().as_secs_f64() * 1e6);
        }
    }
    delays.sort_by(f64::total_cmp);
    Ok(json!([50, 99, 100].map(|percent| delays.get(delays.len().saturating_sub(1) * percent / 100))))
}

fn main() -> Result<()> {
    let [data] = arguments(["DATA_FOLDER"])?;
    let queries = queries(&data)?;
    let (dim, base, queries) = (queries.dim(), values(&base(&data)?), values(&queries));
    let (rows, mut report) = (Matrix::new(&base, dim)?, json!({}));
    for (name, layout) in [("fast", Layout::Fast), ("lean", Layout::Lean)] {
        let source = Counting { rows, phase: "rows".into(), reads: Mutex::default() };
        let graph = Builder::new()
            .layout(layout)
            .progress(|now| *source.phase.lock().unwrap() = now.phase)
            .build_from(&source)?;
        report[name] = json!({
            "build_reads": *source.reads.lock().unwrap(),
            "rounds": rounds(&graph, &base, &queries)?,
            "cancel_us": cancelling(&graph, rows, &queries)?,
        });
    }
    println!("{report}");
    Ok(())
}
