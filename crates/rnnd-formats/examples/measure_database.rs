//! Measures filters, updates, mapping, cancelling and tuning for `benches/run`, and prints the figures as JSON.
//!
//! Its arguments are a folder with `base.fvecs` and `query.fvecs`, and a folder for scratch files.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rnnd::{Answers, IdSet, Index, Rows, Search};
use rnnd_formats::Reader;
use serde_json::{Value, json};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const K: usize = 10;
/// Queries for each filter, since each also costs a scan.
const FILTERED_QUERIES: usize = 24;
/// Replacing a row costs as much as building many, so churn is measured on at most this many.
const CHURNED_ROWS: usize = 115_000;

fn timed<T>(job: impl FnOnce() -> T) -> (T, f64) {
    let start = Instant::now();
    (job(), start.elapsed().as_secs_f64())
}

fn recall(index: &Index, queries: &Rows<'_>, search: Search<'_>, truth: &Answers) -> Result<f64> {
    Ok(index.search_batch(queries, &search)?.recall(truth, usize::MAX))
}

fn exact(index: &Index, queries: &Rows<'_>) -> Result<Answers> {
    Ok(index.search_batch(queries, &Search::nearest(K).exact())?)
}

fn one_at_a_time(index: &Index, queries: &[Vec<f32>], search: Search<'_>) -> Result<(Answers, f64)> {
    let find = |query: &Vec<f32>| {
        let mut hits = Vec::new();
        index.search_with(query, &search, &mut hits).map(|()| hits)
    };
    let (answers, seconds) = timed(|| queries.iter().map(find).collect::<rnnd::Result<Answers>>());
    Ok((answers?, seconds))
}

/// Each share of rows, scattered or farthest from the queries, by predicate and by set.
fn filters(index: &Index, queries: &Rows<'_>) -> Result<Vec<Value>> {
    let anchor = queries.get(0).ok_or("there are no queries")?;
    let by_distance = index.search(&anchor, index.len())?;
    let all: Vec<Vec<f32>> = (0..queries.len()).filter_map(|at| queries.get(at)).collect();
    let around =
        Index::builder().build(Rows::owned(all.concat(), queries.dim())?)?.search(&anchor, FILTERED_QUERIES)?;
    let queries: Vec<Vec<f32>> = around.iter().map(|hit| all[hit.id as usize].clone()).collect();
    let mut cases = Vec::new();
    for one_in in [2, 10, 100, 1000] {
        let far = by_distance.iter().rev().take(index.len() / one_in).map(|hit| hit.id).collect();
        for (is_far, ids) in [(false, index.ids().step_by(one_in).collect::<Vec<_>>()), (true, far)] {
            let mut allowed = vec![false; index.len()];
            ids.iter().for_each(|&id| allowed[id as usize] = true);
            let (allow, set) = (|id: u64| allowed[id as usize], IdSet::from_iter(ids));
            for search in [Search::nearest(K).filter(&allow), Search::nearest(K).among(&set)] {
                // The first pass warms the cache for both that are timed.
                one_at_a_time(index, &queries[..2], search.exact())?;
                let (truth, scan) = one_at_a_time(index, &queries, search.exact())?;
                let (found, seconds) = one_at_a_time(index, &queries, search)?;
                let (share, recall) = (1.0 / one_in as f64, found.recall(&truth, K));
                cases
                    .push(json!({ "share": share, "far": is_far, "recall": recall, "time_over_scan": seconds / scan }));
            }
        }
    }
    Ok(cases)
}

/// Ten rounds that each give a tenth of the rows each other's values, in batches too small to be rebuilt for.
fn churn(base: &Rows<'_>, queries: &Rows<'_>, figures: &mut Value) -> Result<()> {
    let count = base.len().min(CHURNED_ROWS);
    let values: Vec<f32> = (0..count).filter_map(|row| base.get(row)).flatten().collect();
    let mut index = Index::builder().build(Rows::owned(values, base.dim())?)?;
    let (first_size, mut largest, mut adds) = (index.stats().bytes, 0, Vec::new());
    for round in 0..10 {
        let ids: Vec<usize> = (round..count).step_by(10).collect();
        for batch in ids.chunks(count / 40) {
            // Scaled a little, or each would only join its old vertex as a copy.
            let values: Vec<f32> =
                batch.iter().filter_map(|&id| base.get(id)).flatten().map(|value| value * 1.01).collect();
            index.replace(Rows::owned(values, base.dim())?.ids(batch.iter().rev().map(|&id| id as u64))?)?;
            largest = largest.max(index.stats().bytes);
        }
    }
    assert_eq!((index.len(), index.stats().unreachable), (count, 0));
    let (truth, search) = (exact(&index, queries)?, Search::nearest(K).beam(40));
    figures["churned_recall"] = recall(&index, queries, search, &truth)?.into();
    figures["churned_size"] = (largest as f64 / first_size as f64).into();
    index.rebuild()?;
    figures["fresh_recall"] = recall(&index, queries, search, &truth)?.into();
    for query in (0..queries.len()).filter_map(|at| queries.get(at)) {
        let (added, seconds) = timed(|| index.add(Rows::new(&query, query.len())?));
        adds.push(added.map(|()| seconds)?);
    }
    figures["add_seconds"] = (adds.iter().sum::<f64>() / adds.len() as f64).into();
    Ok(())
}

/// The longest that a build goes on after it is asked to stop, over moments throughout it.
fn longest_cancel(read: impl Fn() -> Result<Rows<'static>>, build: Duration) -> Result<f64> {
    let mut longest = 0.0;
    for percent in [0, 2, 6, 25, 60] {
        let (rows, moment) = (read()?, build * percent / 100);
        let start = Instant::now();
        if Index::builder().cancel(|| start.elapsed() >= moment).build(rows).is_err() {
            longest = (start.elapsed() - moment).as_secs_f64().max(longest);
        }
    }
    Ok(longest)
}

fn opening(index: &Index, path: &Path, figures: &mut Value) -> Result<()> {
    index.save(path)?;
    // SAFETY: the file is this program's own.
    figures["map_seconds"] = timed(|| unsafe { Index::map(path) }.expect("it was just saved")).1.into();
    figures["load_seconds"] = timed(|| Index::load(path).expect("it was just saved")).1.into();
    Ok(())
}

fn main() -> Result<()> {
    let [_, data, scratch] = &std::env::args_os().map(PathBuf::from).collect::<Vec<_>>()[..] else {
        return Err("give a data folder and a scratch folder".into());
    };
    let read = || Ok(Reader::new().read([data.join("base.fvecs")])?.rows);
    let queries = Reader::new().limit(1000).read_queries([data.join("query.fvecs")])?.rows;
    let mut index = Index::builder().build(read()?)?;
    let build = index.build_report().into_iter().flat_map(|report| &report.phases).map(|phase| phase.1).sum();
    let truth = exact(&index, &queries)?;

    let mut radii: Vec<f32> = truth.iter().map(|hits| hits[K - 1].distance).collect();
    radii.sort_by(f32::total_cmp);
    let within = Search::within(radii[radii.len() / 4]);
    let some: Vec<Vec<f32>> = (0..100).filter_map(|at| queries.get(at)).collect();
    let inside = index.search_batch(&Rows::owned(some.concat(), queries.dim())?, &within.exact())?;
    let mut figures = json!({
        "filters": filters(&index, &queries)?,
        "range_recall": one_at_a_time(&index, &some, within)?.0.recall(&inside, usize::MAX),
        "cancel_seconds": longest_cancel(read, build)?,
    });
    opening(&index, &scratch.join("database.rnnd"), &mut figures)?;
    churn(&read()?, &queries, &mut figures)?;
    let mut tuned = Vec::new();
    for request in [0.95, 0.99] {
        index.tune(request, K, None)?;
        tuned.push(recall(&index, &queries, Search::nearest(K), &truth)?);
    }
    figures["tuned_recalls"] = tuned.into();
    println!("{figures}");
    Ok(())
}
