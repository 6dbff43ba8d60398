//! A quick benchmark for use while tuning the search. It prints what a query costs at fixed recalls: its microseconds
//! when searched alone and in a batch, and the number of distances that it computes.
//!
//! ```text
//! cargo run --profile tuning -p rnnd-bench-search -- FOLDER... [--ip] [--lean | --fast] [--queries=NAME] [--beams]
//!     [--filters [--predicate] | --build]
//! ```
//!
//! Each folder holds `base.fvecs` and `query.fvecs`. The graph's edges and the queries' exact distances are cached in
//! its `tuning` subfolder, so delete that after changing how graphs are built.
//!
//! - `--ip` searches by inner product in place of L2.
//! - `--lean` and `--fast` force the graph's smaller or its faster memory layout.
//! - `--queries=NAME` reads the queries from `NAME.fvecs`.
//! - `--beams` also prints the recall at every beam width that was tried.
//! - `--filters` builds the graph anew, and searches with filters that allow rows at random or by region. With
//!   `--predicate`, each filter is passed as a function and not as a prepared set of rows.
//! - `--build` only times builds, and prints the graph's checksum, which shows whether a change has altered the graph.

mod files;
mod filters;

use std::path::Path;
use std::time::Instant;

use rnnd_graph::{Filter, Graph, Layout, Matrix, Metric, Scratch, Search};
use rnnd_support::container::Checksummer;

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const QUERIES: usize = 1000;
/// Each number of neighbours to search for, with the recalls at which that search is timed, in ascending order.
const TARGETS: [(usize, &[f64]); 2] = [(10, &[0.95, 0.99]), (100, &[0.95])];
const FILTERED_QUERIES: usize = 300;
const FILTERED_TARGETS: [(usize, &[f64]); 1] = [(10, &[0.95])];
const MOST_K: usize = 100;
/// The number of timed passes over all the queries, of which the fastest counts. `--build` makes as many builds.
const PASSES: usize = 3;
const WIDEST_BEAM: usize = 2000;

#[derive(Clone, Copy)]
struct Bench<'a> {
    graph: &'a Graph,
    filter: Option<&'a Filter>,
    /// Whether the filter is given as a predicate.
    is_predicate: bool,
    rows: Matrix<'a>,
    queries: &'a [f32],
    /// The exact distances from each query to its [`MOST_K`] nearest allowed rows, one query after another.
    truth: &'a [f32],
}

/// A beam width, and the recall that it reaches over all the queries.
#[derive(Clone, Copy)]
struct Point {
    beam: usize,
    recall: f64,
}

impl Bench<'_> {
    fn allows(&self, row: u32) -> bool {
        self.filter.is_none_or(|filter| filter.rows().contains(row))
    }

    fn search<'a>(&'a self, k: usize, allow: &'a (dyn Fn(u32) -> bool + Sync)) -> Search<'a> {
        match self.filter {
            None => Search::nearest(k),
            Some(_) if self.is_predicate => Search::nearest(k).filter(allow),
            Some(filter) => Search::nearest(k).only(filter),
        }
    }

    fn truth(&self) -> Result<Vec<f32>> {
        let (allow, queries, mut truth) =
            (|row| self.allows(row), Matrix::new(self.queries, self.rows.dim())?, Vec::new());
        let exact = self.search(MOST_K, &allow).exact();
        self.graph.search_batch(self.rows, queries, &exact, &mut Scratch::default(), |_, found| {
            truth.extend(found.neighbors().map(|neighbor| neighbor.distance));
        })?;
        Ok(truth)
    }

    /// Searches for the queries one at a time, and returns the recall and the total seconds. A result counts as correct
    /// if it is no farther than the `k`-th true neighbour.
    fn pass(&self, k: usize, beam: usize, scratch: &mut Scratch) -> Result<(f64, f64)> {
        let allow = |row| self.allows(row);
        let (search, start, mut hits) = (self.search(k, &allow).beam(beam), Instant::now(), 0);
        for (query, truth) in self.queries.chunks(self.rows.dim()).zip(self.truth.chunks(MOST_K)) {
            let found = self.graph.search(self.rows, query, &search, scratch)?;
            hits += found.neighbors().filter(|neighbor| neighbor.distance <= truth[k - 1]).count();
        }
        Ok((hits as f64 / (self.count() * k as f64), start.elapsed().as_secs_f64()))
    }

    fn count(&self) -> f64 {
        (self.truth.len() / MOST_K) as f64
    }

    /// Returns three means for a query: its microseconds when searched alone, its microseconds in a batch, and the
    /// number of distances that it computes in a batch.
    fn costs(&self, k: usize, beam: usize, scratch: &mut Scratch) -> Result<Vec<f64>> {
        let (mut alone, mut batch, mut distances) = (f64::INFINITY, f64::INFINITY, 0);
        for _ in 0..PASSES {
            alone = alone.min(self.pass(k, beam, scratch)?.1);
            let (queries, start) = (Matrix::new(self.queries, self.rows.dim())?, Instant::now());
            let allow = |row| self.allows(row);
            self.graph.search_batch(self.rows, queries, &self.search(k, &allow).beam(beam), scratch, |_, found| {
                distances += found.distance_evals();
            })?;
            batch = batch.min(start.elapsed().as_secs_f64());
        }
        Ok([1e6 * alone, 1e6 * batch, distances as f64 / PASSES as f64].map(|total| total / self.count()).into())
    }

    /// Prints a line of costs for each target recall, interpolated between the beam widths on either side of it. A
    /// target that no width up to `WIDEST_BEAM` reaches gets no line.
    fn report(&self, targets: &[(usize, &[f64])], lists_beams: bool) -> Result<()> {
        let mut scratch = Scratch::default();
        for &(k, targets) in targets {
            let (mut points, mut beam) = (Vec::<Point>::new(), k);
            while points.last().is_none_or(|last| last.recall < targets[targets.len() - 1]) && beam <= WIDEST_BEAM {
                points.push(Point { beam, recall: self.pass(k, beam, &mut scratch)?.0 });
                beam = (k as f64 * 2f64.powf(points.len() as f64 / 2.0)).round() as usize;
            }
            if lists_beams {
                let recalls = points.iter().map(|point| format!(" {}: {:.3}", point.beam, point.recall));
                println!("  k = {k}, recall by beam{}", recalls.collect::<String>());
            }
            for &target in targets {
                let Some(at) = points.iter().position(|point| point.recall >= target) else { continue };
                let (low, high) = (points[at.saturating_sub(1)], points[at]);
                let share = if at == 0 { 0.0 } else { (target - low.recall) / (high.recall - low.recall) };
                let below = self.costs(k, low.beam, &mut scratch)?;
                let above = if at == 0 { below.clone() } else { self.costs(k, high.beam, &mut scratch)? };
                let between = |low: f64, high: f64| low.powf(1.0 - share) * high.powf(share);
                let costs = below.iter().zip(above).map(|(&low, high)| format!("{:8.1}", between(low, high)));
                let beam = between(low.beam as f64, high.beam as f64);
                println!("{k:5}{:7.3}{beam:6.0}{}", target.max(low.recall), costs.collect::<String>());
            }
        }
        Ok(())
    }
}

fn measure(folder: &Path, flags: &[String]) -> Result<()> {
    let has = |flag: &str| flags.iter().any(|given| given == flag);
    let metric = if has("--ip") { Metric::InnerProduct } else { Metric::L2 };
    let layout = if has("--lean") {
        Layout::Lean
    } else if has("--fast") {
        Layout::Fast
    } else {
        Layout::Auto
    };
    let name = flags.iter().find_map(|flag| flag.strip_prefix("--queries=")).unwrap_or("query");
    let (values, dim) = files::read_fvecs(&folder.join("base.fvecs"), usize::MAX)?;
    let (queries, _) = files::read_fvecs(&folder.join(format!("{name}.fvecs")), QUERIES)?;
    // By default an `rnnd::Index` stores its rows as bytes if that changes no value, so this benchmark does the same.
    let are_bytes = values.iter().all(|&value| f32::from(value as u8) == value);
    let bytes = rnnd_support::Buffer::from_fn(if are_bytes { values.len() } else { 0 }, |at| values[at] as u8)?;
    let rows = if are_bytes { Matrix::new(&bytes, dim)? } else { Matrix::new(&values, dim)? };

    if has("--build") {
        let (mut checksum, name) = (Checksummer::default(), folder.display());
        let graphs = (0..PASSES).map(|_| files::build(Matrix::new(&values, dim)?, metric, layout));
        graphs.reduce(Result::and).ok_or("nothing was built")??.write_to(&mut checksum)?;
        println!("{name}: checksum {:08x}", checksum.finish());
        return Ok(());
    }
    let (kept, has_filters) = (folder.join("tuning"), has("--filters"));
    // A filtered search may scan the clusters of nearby rows that a build finds. The cached edges do not record those
    // clusters, so `--filters` needs a new build.
    let graph = if has_filters {
        files::build(rows, metric, layout)?
    } else {
        files::graph(&kept.join(format!("{metric:?}-{layout:?}")), rows, metric, layout)?
    };
    println!("{}: {graph:?}, {} bytes a row", folder.display(), graph.bytes() / graph.len());
    let bench =
        Bench { graph: &graph, filter: None, is_predicate: has("--predicate"), rows, queries: &queries, truth: &[] };
    if !has_filters {
        let truth = files::kept(&kept.join(format!("{metric:?}-{name}")), || bench.truth())?;
        return Bench { truth: &truth, ..bench }.report(&TARGETS, has("--beams"));
    }
    for (name, allowed) in filters::all(&values, dim)? {
        println!("{name}: {} rows", allowed.len());
        let filter = graph.filter(allowed)?;
        let bench =
            Bench { filter: Some(&filter), queries: &queries[..queries.len().min(FILTERED_QUERIES * dim)], ..bench };
        Bench { truth: &bench.truth()?, ..bench }.report(&FILTERED_TARGETS, has("--beams"))?;
    }
    Ok(())
}

fn main() -> Result<()> {
    let (flags, folders): (Vec<_>, Vec<_>) = std::env::args().skip(1).partition(|argument| argument.starts_with("--"));
    let columns = ["µs", "batch", "evals"].into_iter();
    println!("    k recall  beam{}", columns.map(|name| format!("{name:>8}")).collect::<String>());
    folders.iter().try_for_each(|folder| measure(Path::new(folder), &flags))
}
