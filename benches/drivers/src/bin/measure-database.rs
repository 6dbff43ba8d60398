//! Measures the features that a database needs from an index, and prints the figures as JSON. They are filtered search,
//! range search, opening a saved index by mapping or loading it, cancelling a build, and tuning to a requested recall.

use std::path::Path;
use std::time::{Duration, Instant};

use rnnd::{IdSet, Index, Rows, Search};
use rnnd_bench_drivers::{K, Result, arguments, base, exact, one_at_a_time, queries, recall, timed, values};
use serde_json::{Value, json};

/// The number of queries that each filter is tested on. It is small because each query also needs an exact scan.
const FILTERED_QUERIES: usize = 24;

/// Returns the recall of filtered searches, and their time divided by that of an exact scan with the same filter.
///
/// The filters allow from a half to a thousandth of the rows: either evenly spaced rows, or those farthest from the
/// first query. Only the queries nearest to that first one are used, so that those rows are far from them all. Each
/// filter is given once as a predicate and once as a set of ids.
fn filters(index: &Index, queries: &Rows<'_>) -> Result<Vec<Value>> {
    let anchor = queries.get(0).ok_or("there are no queries")?;
    let by_distance = index.search(&anchor, index.len())?;
    let around =
        Index::builder().build(Rows::owned(values(queries), queries.dim())?)?.search(&anchor, FILTERED_QUERIES)?;
    let queries: Vec<f32> = around.iter().filter_map(|hit| queries.get(hit.id as usize)).flatten().collect();
    let mut cases = Vec::new();
    for one_in in [2, 10, 100, 1000] {
        let far = by_distance.iter().rev().take(index.len() / one_in).map(|hit| hit.id).collect();
        for (is_far, ids) in [(false, index.ids().step_by(one_in).collect::<Vec<_>>()), (true, far)] {
            let mut allowed = vec![false; index.len()];
            ids.iter().for_each(|&id| allowed[id as usize] = true);
            let (allow, set) = (|id: u64| allowed[id as usize], IdSet::from_iter(ids));
            for search in [Search::nearest(K).filter(&allow), Search::nearest(K).among(&set)] {
                // This short scan warms the CPU's cache for the two timed passes that follow.
                one_at_a_time(index, &queries[..2 * index.dim()], search.exact())?;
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

/// Cancels builds at several moments, and returns the most seconds that one of them took to stop. `build` is the time
/// of a whole build, and the moments are percentages of it.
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

/// Saves `index` at `path`, and adds to `figures` the seconds that it takes to map that file and to load it.
fn opening(index: &Index, path: &Path, figures: &mut Value) -> Result<()> {
    index.save(path)?;
    // SAFETY: this program has just written the file in its scratch folder, and nothing changes it while it is mapped.
    figures["map_seconds"] = timed(|| unsafe { Index::map(path) }.expect("it was just saved")).1.into();
    figures["load_seconds"] = timed(|| Index::load(path).expect("it was just saved")).1.into();
    Ok(())
}

fn main() -> Result<()> {
    let [data, scratch] = arguments(["DATA_FOLDER", "SCRATCH_FOLDER"])?;
    let (read, queries) = (|| base(&data), queries(&data)?);
    let mut index = Index::builder().build(read()?)?;
    let build = index.build_report().into_iter().flat_map(|report| &report.phases).map(|phase| phase.1).sum();
    let truth = exact(&index, &queries)?;

    // The range search gets a radius within which about a quarter of the queries have at least `K` rows.
    let mut radii: Vec<f32> = truth.iter().map(|hits| hits[K - 1].distance).collect();
    radii.sort_by(f32::total_cmp);
    let within = Search::within(radii[radii.len() / 4]);
    let some = &values(&queries)[..queries.len().min(100) * queries.dim()];
    let inside = index.search_batch(&Rows::new(some, queries.dim())?, &within.exact())?;
    let mut figures = json!({
        "filters": filters(&index, &queries)?,
        "range_recall": one_at_a_time(&index, some, within)?.0.recall(&inside, usize::MAX),
        "cancel_seconds": longest_cancel(read, build)?,
    });
    opening(&index, &scratch.join("database.rnnd"), &mut figures)?;
    let mut tuned = Vec::new();
    for request in [0.95, 0.99] {
        index.tune(request, K, None)?;
        tuned.push(recall(&index, &queries, Search::nearest(K), &truth)?);
    }
    figures["tuned_recalls"] = tuned.into();
    println!("{figures}");
    Ok(())
}
