//! `rnnd eval`

use std::collections::HashSet;
use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::time::Instant;

use rnnd::__private::{QueryGroups, Searchable, rounding};
use rnnd::limits::{MAX_BEAM, MAX_K};
use rnnd::{Answers, GroupRecall, Hit, IdSet, Rows, Search};
use rnnd_formats::{Format, Reader};
use serde_json::{Value, json};

use crate::console::{About, Console, Failure, Outcome, tell};
use crate::groups;
use crate::opening::open;
use crate::options::{Reading, from_one_to, given};

/// Timed passes over all queries; the best counts.
const PASSES: usize = 3;

#[derive(clap::Args)]
pub struct Args {
    /// The index, or a folder of shards
    index: PathBuf,
    /// A file of query vectors
    queries: PathBuf,
    /// Each query's true neighbours, in ivecs, ibin, npy or HDF5 [default: an HDF5 file's own, or else brute force]
    #[arg(long, value_name = "FILE")]
    truth: Option<PathBuf>,
    /// Neighbours per query
    #[arg(short, value_name = "N", default_value_t = 10, value_parser = from_one_to(MAX_K))]
    k: usize,
    /// Beams to measure [default: the index's]
    #[arg(long, value_name = "N,N,...", value_delimiter = ',', value_parser = from_one_to(MAX_BEAM))]
    beam: Vec<usize>,
    /// Follow only each vertex's K shortest edges [default: the index's]
    #[arg(long, value_name = "K", value_parser = from_one_to(usize::MAX))]
    max_degree: Option<usize>,
    /// Map the index instead of loading it: it opens at once, but is not verified
    #[arg(long)]
    mmap: bool,
    #[command(flatten)]
    reading: Reading,
}

/// Each query's true neighbours.
pub enum Truth {
    /// With their distances, so that a hit which ties with one counts.
    Measured(Answers),
    /// The same, where they were found among the originals of rounded rows. Only their ids count, since the index
    /// cannot tell their true distances. Each list of those goes from near to far.
    Listed(Answers, Vec<Vec<u64>>),
}

impl Truth {
    /// The most unusual of the `queries` whose true neighbours these are.
    pub fn groups(&self, index: &dyn Searchable, queries: &Rows<'_>) -> rnnd::Result<QueryGroups> {
        let (Self::Measured(nearest) | Self::Listed(nearest, _)) = self;
        QueryGroups::new(index, queries, nearest)
    }

    /// The recall of the `answers` at these `positions`.
    fn recall(&self, answers: &Answers, k: usize, positions: &[usize]) -> f64 {
        let lists = match self {
            Self::Measured(truth) => return answers.recall_among(positions, truth, k),
            Self::Listed(_, lists) => positions.iter().filter_map(|&at| Some((lists.get(at)?, answers.get(at)?))),
        };
        let (wanted, found) = lists.fold((0, 0), |(wanted, found), (ids, hits)| {
            let set = HashSet::<_>::from_iter(ids.iter().take(k).copied());
            (wanted + k.min(ids.len()), found + hits.iter().take(k).filter(|hit| set.contains(&hit.id)).count())
        });
        if wanted == 0 { 1.0 } else { found as f64 / wanted as f64 }
    }
}

/// One beam's figures.
pub struct Point {
    beam: usize,
    recall: f64,
    recall_at_1: f64,
    worst_group: Option<GroupRecall>,
    qps: f64,
    distance_evals: f64,
    /// Of queries sent one at a time, on one thread.
    single_qps: f64,
    p50_us: f64,
    p99_us: f64,
}

impl Point {
    pub fn measure(
        index: &dyn Searchable,
        queries: &Rows<'_>,
        truth: &Truth,
        groups: &QueryGroups,
        k: usize,
        beam: usize,
        max_degree: Option<usize>,
    ) -> rnnd::Result<Self> {
        let search = given(Search::nearest(k).beam(beam), max_degree, Search::max_degree);
        let (mut answers, mut batch_seconds) = (Answers::default(), f64::INFINITY);
        for _ in 0..PASSES {
            let start = Instant::now();
            answers = index.search_batch(queries, &search)?;
            batch_seconds = batch_seconds.min(start.elapsed().as_secs_f64());
        }
        let (mut passes, mut hits) = (Vec::new(), Vec::new());
        for _ in 0..PASSES {
            let time = |query: Vec<f32>| {
                let start = Instant::now();
                index.search_with(&query, &search, &mut hits).map(|()| start.elapsed().as_secs_f64())
            };
            let seconds =
                (0..queries.len()).filter_map(|at| queries.get(at)).map(time).collect::<rnnd::Result<Vec<f64>>>()?;
            passes.push((seconds.iter().sum::<f64>(), seconds));
        }
        let (single_seconds, mut latencies) = passes.into_iter().min_by(|a, b| a.0.total_cmp(&b.0)).unwrap_or_default();
        latencies.sort_unstable_by(f64::total_cmp);
        let (count, percentile) =
            (queries.len() as f64, |percent: usize| 1e6 * latencies[latencies.len() * percent / 100]);
        let all = Vec::from_iter(0..queries.len());
        Ok(Self {
            beam: beam.max(k),
            recall: truth.recall(&answers, k, &all),
            recall_at_1: truth.recall(&answers, 1, &all),
            worst_group: groups.worst(|some| truth.recall(&answers, k, some)),
            qps: count / batch_seconds,
            distance_evals: answers.distance_evals() as f64 / count,
            single_qps: count / single_seconds,
            p50_us: percentile(50),
            p99_us: percentile(99),
        })
    }

    pub fn json(&self) -> Value {
        json!({
            "beam": self.beam,
            "recall": self.recall,
            "recall_at_1": self.recall_at_1,
            "worst_group": groups::json(self.worst_group),
            "qps": self.qps,
            "distance_evals": self.distance_evals,
            "single_qps": self.single_qps,
            "latency_p50_us": self.p50_us,
            "latency_p99_us": self.p99_us,
        })
    }

    pub fn table(points: &[Self], k: usize) -> String {
        let mut table = format!(
            "  beam  {:>10}  recall@1  queries/s  distances  one at a time: p50 us   p99 us  worst group",
            format!("recall@{k}")
        );
        for Self { beam, recall, recall_at_1, worst_group, qps, distance_evals, p50_us, p99_us, .. } in points {
            let worst = worst_group.map(|worst| format!("  {}", groups::text(worst, "queries"))).unwrap_or_default();
            let _infallible = write!(
                table,
                "\n{beam:6}  {recall:10.4}  {recall_at_1:8.4}  {qps:9.0}  {distance_evals:9.0}  {p50_us:21.1}  {p99_us:7.1}{worst}"
            );
        }
        table
    }
}

pub fn run(args: Args, console: Console) -> Outcome {
    let (index, k) = (open(&args.index, args.mmap)?, args.k);
    let queries = args.reading.for_metric(index.metric()).queries(&args.queries)?;
    // Faults in the queries show here, before any is blamed on the truth.
    index.search_batch(&queries, &Search::nearest(1).beam(1)).about(&args.queries)?;
    let exact = || {
        if let Some(loss) = rounding(&*index).map(|rounding| rounding.recall_loss()) {
            tell("note", format_args!("recall is among the stored rows; rounding them costs about {loss:.3} more"));
        }
        index.search_batch(&queries, &Search::nearest(k).exact()).map(Truth::Measured).about(&args.queries)
    };
    let read = |reader: Reader, path| read_truth(&reader, path, &*index, &queries, k, args.reading.limit.is_some());
    let truth = match &args.truth {
        Some(path) => read(Reader::new(), path)?,
        None if Format::of_file(&args.queries) != Some(Format::Hdf5) => exact()?,
        None => read(Reader::new().column("neighbors"), &args.queries).or_else(|failure| {
            if let Failure::Refused(cause) = failure {
                tell("note", format_args!("{cause}; finding the true neighbours by brute force"));
            }
            exact()
        })?,
    };
    let beams = if args.beam.is_empty() { vec![index.default_beam(k)] } else { args.beam.clone() };
    let groups = truth.groups(&*index, &queries).about(&args.queries)?;
    let points =
        beams.into_iter().map(|beam| Point::measure(&*index, &queries, &truth, &groups, k, beam, args.max_degree));
    let points = points.collect::<Result<Vec<_>, _>>().about(&args.queries)?;
    let report = json!({
        "k": k,
        "queries": queries.len(),
        "threads": rayon::current_num_threads(),
        "isa": index.parts()[0].isa(),
        "points": points.iter().map(Point::json).collect::<Vec<_>>(),
    });
    console.report(report, Point::table(&points, k))
}

/// The listed neighbours of each query, with their distances.
fn read_truth(
    reader: &Reader,
    path: &Path,
    index: &dyn Searchable,
    queries: &Rows<'_>,
    k: usize,
    limited: bool,
) -> Outcome<Truth> {
    let lists = reader.read_neighbors(path)?;
    if lists.len() < queries.len() || lists.len() > queries.len() && !limited {
        return Err(format!("it has neighbours for {} queries, but there are {}", lists.len(), queries.len()))
            .about(path);
    }
    let wanted = k.min(index.len());
    let measured = lists.iter().enumerate().filter_map(|(row, ids)| Some((row, ids, queries.get(row)?))).map(
        |(row, ids, query)| {
            if let Some(id) = ids.iter().take(wanted).find(|&&id| !index.contains(id)) {
                return Err(format!("row {row} lists id {id}, which is not in the index")).about(path);
            }
            let (ids, mut hits) = (ids.iter().copied().take(wanted).collect::<IdSet>(), Vec::new());
            index.search_with(&query, &Search::nearest(k).among(&ids).exact(), &mut hits)?;
            if hits.len() < wanted {
                return Err(format!("row {row} lists {} distinct neighbours, fewer than k ({k})", hits.len()))
                    .about(path);
            }
            Ok(hits)
        },
    );
    let truth: Answers = measured.collect::<Outcome<_>>()?;
    let rounding = rounding(index).filter(|rounding| rounding.relative_error() > 0.0);
    let excused = rounding.map_or(0.0, |rounding| 2.0 * rounding.recall_loss());
    check_truth(&truth, &index.search_batch(queries, &Search::nearest(k))?, excused).about(path)?;
    let listed = || lists.iter().take(queries.len()).map(|ids| ids[..wanted].to_vec()).collect();
    Ok(if rounding.is_some() { Truth::Listed(truth, listed()) } else { Truth::Measured(truth) })
}

/// No search can find rows that are nearer than the true neighbours, so a truth that it beats is of other data.
/// Rounded rows may beat the `excused` share.
fn check_truth(truth: &Answers, found: &Answers, excused: f64) -> Result<(), String> {
    /// Other programs round distances, and list other rows where those nearly tie.
    const NEAR_TIE: f32 = 1e-3;
    const MOST_BEATEN: f64 = 0.1;
    const NOTABLE: f64 = 0.005;
    let beaten = |(truth, found): (&[Hit], &[Hit])| {
        let bound = found.last().map_or(f32::INFINITY, |last| last.distance + NEAR_TIE * last.distance.abs());
        truth.iter().filter(|hit| hit.distance > bound).count()
    };
    let listed: usize = truth.iter().map(<[Hit]>::len).sum();
    let share = truth.iter().zip(found.iter()).map(beaten).sum::<usize>() as f64 / listed.max(1) as f64;
    let finding = format!("a search finds nearer rows than {:.1}% of the neighbours in this truth", 100.0 * share);
    if share > MOST_BEATEN + excused {
        return Err(format!(
            "{finding}, so it belongs to other rows, queries or metric; leave out --truth to use brute force"
        ));
    }
    if share > NOTABLE + excused {
        tell("warning", format_args!("{finding}, so recall is overstated; leave out --truth to use brute force"));
    }
    Ok(())
}
