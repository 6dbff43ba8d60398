//! Measures an index that is changed while it is being searched, and prints the figures as JSON.
//!
//! The index starts with the first four fifths of a data set's rows. One thread searches it, while another adds the
//! last fifth and removes as many of the oldest rows. The changed index is then compared with a *fresh* one, which is
//! built from scratch on the same rows.

use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rnnd::{Answers, Index, Rebuilds, Rows, Search, SharedIndex};
use rnnd_bench_drivers::{K, Result, arguments, base, exact, one_at_a_time, queries, recall, timed, values};
use serde_json::{Value, json};

/// The numbers of rows that are added or removed in one change. The experiment runs once for each number.
const BATCHES: [usize; 3] = [1, 100, 10_000];
/// The beam width at which a changed index's recall is compared with a fresh one's.
const BEAM: usize = 28;
/// The recall at which a changed index's speed is compared with a fresh one's.
const TARGET: f64 = 0.95;

struct Data {
    base: Vec<f32>,
    queries: Rows<'static>,
}

impl Data {
    fn rows(&self, range: Range<usize>) -> rnnd::Result<Rows<'_>> {
        let dim = self.queries.dim();
        Rows::new(&self.base[range.start * dim..range.end * dim], dim)?.ids(range.map(|row| row as u64))
    }

    /// Adds the rows whose numbers are in `new`, and removes those whose numbers are lower by `window`. Returns the
    /// seconds that adding took and the seconds that removing took.
    fn slide(&self, shared: &SharedIndex, new: Range<usize>, window: usize) -> Result<[f64; 2]> {
        let (added, adding) = timed(|| shared.change(|index| index.add(self.rows(new.clone())?)));
        let (removed, removing) = timed(|| shared.change(|index| index.remove(new.map(|row| (row - window) as u64))));
        added.and(removed)?;
        Ok([adding, removing])
    }
}

/// Adds the `new` rows and removes as many old ones, `batch` at a time, while another thread searches. Returns the
/// figures, which are all in seconds, and the changed index.
fn serve(data: &Data, mut index: Index, new: Range<usize>, batch: usize) -> Result<(Value, Index)> {
    index.set_threads(1);
    let (shared, done, queries) = (SharedIndex::new(index), AtomicBool::new(false), values(&data.queries));
    let (mut latencies, seconds) = std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let stream = queries.chunks_exact(data.queries.dim()).cycle().take_while(|_| !done.load(Relaxed));
            Vec::from_iter(stream.map(|query| timed(|| shared.search(query, K).expect("the query is sound")).1))
        });
        let slide = |first: usize| data.slide(&shared, first..new.end.min(first + batch), new.start);
        let seconds: Result<Vec<[f64; 2]>> = new.clone().step_by(batch).map(slide).collect();
        done.store(true, Relaxed);
        (reader.join().expect("searches do not panic"), seconds)
    });
    latencies.sort_by(f64::total_cmp);
    let figures = json!({
        "latency_p50": latencies[latencies.len() / 2],
        "latency_p999": latencies[latencies.len() * 999 / 1000],
        "seconds_per_row": seconds?.as_flattened().iter().sum::<f64>() / new.len() as f64,
    });
    Ok((figures, Index::clone(&shared.snapshot())))
}

/// Returns the first beam width whose recall reaches [`TARGET`], trying widths upwards from `K` in small steps.
fn beam_for_target(index: &Index, queries: &Rows<'_>, truth: &Answers) -> Result<usize> {
    let mut beam = K;
    while recall(index, queries, Search::nearest(K).beam(beam), truth)? < TARGET {
        beam += 1 + beam / 32;
    }
    Ok(beam)
}

/// Changes `index` until it reports that a rebuild is due, or the `new` rows run out. Returns the search speed of its
/// last state that needed no rebuild, divided by the speed of that state once rebuilt. Both are timed at the recall
/// `TARGET`.
fn speed_when_due(data: &Data, mut index: Index, new: Range<usize>) -> Result<f64> {
    const BATCH: usize = 100;
    index.set_rebuilds(Rebuilds::OnRequest);
    let shared = SharedIndex::new(index);
    let mut last = shared.snapshot();
    for first in new.clone().step_by(BATCH) {
        data.slide(&shared, first..new.end.min(first + BATCH), new.start)?;
        if shared.snapshot().rebuild_is_due() {
            break;
        }
        last = shared.snapshot();
    }
    let mut fresh = Index::clone(&last);
    fresh.rebuild()?;
    let (truth, queries, mut best) = (exact(&fresh, &data.queries)?, values(&data.queries), [f64::INFINITY; 2]);
    let beams = [beam_for_target(&last, &data.queries, &truth)?, beam_for_target(&fresh, &data.queries, &truth)?];
    for (at, index) in [&last, &fresh].into_iter().enumerate().cycle().take(20) {
        best[at] = best[at].min(one_at_a_time(index, &queries, Search::nearest(K).beam(beams[at]))?.1);
    }
    Ok(best[1] / best[0])
}

fn main() -> Result<()> {
    let [folder] = arguments(["DATA_FOLDER"])?;
    let data = Data { base: values(&base(&folder)?), queries: queries(&folder)? };
    let count = data.base.len() / data.queries.dim();
    let new = count - count / 5..count;
    let (first, fresh) =
        (Index::builder().build(data.rows(0..new.start)?)?, Index::builder().build(data.rows(new.len()..count)?)?);
    let truth = exact(&fresh, &data.queries)?;
    let recall_of = |index: &Index| recall(index, &data.queries, Search::nearest(K).beam(BEAM), &truth);
    let mut figures = json!({ "fresh_recall": recall_of(&fresh)?, "speed_when_due": speed_when_due(&data, first.clone(), new.clone())? });
    for batch in BATCHES {
        let (mut run, changed) = serve(&data, first.clone(), new.clone(), batch)?;
        run["recall"] = recall_of(&changed)?.into();
        figures["batches"][batch.to_string()] = run;
    }
    println!("{figures}");
    Ok(())
}
