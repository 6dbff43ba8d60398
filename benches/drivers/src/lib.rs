//! What the programs behind `benches/run` share. Each prints its figures as JSON.

use std::path::{Path, PathBuf};
use std::time::Instant;

use rnnd::{Answers, Index, Rows, Search};
use rnnd_formats::Reader;

pub type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

/// Neighbours asked for.
pub const K: usize = 10;
const QUERIES: usize = 1000;

/// The program's arguments, which must be the `expected` ones.
pub fn arguments<const N: usize>(expected: [&str; N]) -> Result<[PathBuf; N]> {
    let given = Vec::from_iter(std::env::args_os().skip(1).map(PathBuf::from));
    Ok(given.try_into().map_err(|_| format!("the arguments are {}", expected.join(" ")))?)
}

pub fn base(data: &Path) -> Result<Rows<'static>> {
    Ok(Reader::new().read([data.join("base.fvecs")])?.rows)
}

pub fn queries(data: &Path) -> Result<Rows<'static>> {
    Ok(Reader::new().limit(QUERIES).read_queries([data.join("query.fvecs")])?.rows)
}

/// All rows' values, back to back.
pub fn values(rows: &Rows<'_>) -> Vec<f32> {
    (0..rows.len()).filter_map(|row| rows.get(row)).flatten().collect()
}

/// What `job` returns, and its seconds.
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

/// The answers to `queries`, which lie back to back, and the seconds that they took on this thread.
pub fn one_at_a_time(index: &Index, queries: &[f32], search: Search<'_>) -> Result<(Answers, f64)> {
    let find = |query| {
        let mut hits = Vec::new();
        index.search_with(query, &search, &mut hits).map(|()| hits)
    };
    let (answers, seconds) = timed(|| queries.chunks_exact(index.dim()).map(find).collect::<rnnd::Result<Answers>>());
    Ok((answers?, seconds))
}
