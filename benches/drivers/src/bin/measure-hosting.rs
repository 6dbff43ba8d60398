//! What a host with its own storage and threads sees: a build's reads, a search's rounds of reads, and how soon a cancel is heard.

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rnnd_bench_drivers::{K, Result, arguments, base, queries, timed, values};
use rnnd_build::Builder;
use rnnd_graph::{Error, Graph, Layout, Matrix, Row, RowSource, Scope, Scratch, Search};
use serde_json::{Value, json};

/// Rows that count the calls of `read`, and the rows in them, for each phase of a build.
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

/// The share of the searches in steps that take at most two rounds, the most rounds, and the mean number of rows fetched.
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

/// The microseconds from a cancel to the return of a search whose predicate allows one row in a thousand: the median, the 99th
/// percentile and the most. Each search is cancelled at another point of its usual time.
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
