//! Helpers for the `measure-*` programs in `src/bin`. `benches/run` starts those programs to measure the library from
//! Rust, and each prints its figures as JSON.

use std::path::{Path, PathBuf};
use std::time::Instant;

use rnnd::{Answers, Index, Rows, Search};
use rnnd_formats::Reader;

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// The number of neighbours that a search asks for.
pub const K: usize = 10;
/// The most queries that are read from a data set.
const QUERIES: usize = 1000;

/// Returns the program's arguments as paths. `expected` holds their names, which the error lists if there are too many
/// or too few.
pub fn arguments<const N: usize>(expected: [&str; N]) -> Result<[PathBuf; N]> {
    let given = Vec::from_iter(std::env::args_os().skip(1).map(PathBuf::from));
    Ok(given.try_into().map_err(|_| format!("the arguments are {}", expected.join(" ")))?)
}

/// Reads the vectors to be indexed from the data set in the folder `data`.
pub fn base(data: &Path) -> Result<Rows<'static>> {
    Ok(Reader::new().read([data.join("base.fvecs")])?.rows)
}

pub fn queries(data: &Path) -> Result<Rows<'static>> {
    Ok(Reader::new().limit(QUERIES).read_queries([data.join("query.fvecs")])?.rows)
}

/// Returns the values of all the `rows`, one row after another.
pub fn values(rows: &Rows<'_>) -> Vec<f32> {
    (0..rows.len()).filter_map(|row| rows.get(row)).flatten().collect()
}

/// Runs `job`, and returns its result and the seconds that it took.
pub fn timed<T>(job: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (job(), start.elapsed().as_secs_f64())
}

pub fn exact(index: &Index, queries: &Rows<'_>) -> Result<Answers> {
    Ok(index.search_batch(queries, &Search::nearest(K).exact())?)
}

pub fn recall(index: &Index, queries: &Rows<'_>, search: Search<'_>, truth: &Answers) -> Result<f64> {
    Ok(index.search_batch(queries, &search)?.recall(truth, usize::MAX))
}

/// Searches for each query in turn on this thread, and returns the answers and the total seconds. `queries` holds the
/// queries' values, one query after another.
pub fn one_at_a_time(index: &Index, queries: &[f32], search: Search<'_>) -> Result<(Answers, f64)> {
    let find = |query| {
        let mut hits = Vec::new();
        index.search_with(query, &search, &mut hits).map(|()| hits)
    };
    let (answers, seconds) = timed(|| queries.chunks_exact(index.dim()).map(find).collect::<rnnd::Result<Answers>>());
    Ok((answers?, seconds))
}
