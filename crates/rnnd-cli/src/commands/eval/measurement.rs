//! Measures an index's recall, throughput and latency at one beam, and formats the figures for `rnnd eval` and
//! `rnnd demo`.
//!
//! The *beam* is the number of candidates that a search keeps.

use std::fmt::Write;
use std::time::Instant;

use rnnd::__private::{QueryGroups, Searchable};
use rnnd::{Answers, GroupRecall, Rows, Search};
use serde_json::{Value, json};

use super::Truth;
use crate::groups;
use crate::options::if_given;

/// How many times all queries are searched and timed. The fastest pass is reported.
const PASSES: usize = 3;

/// The recall and speed of an index at one beam.
pub struct Measurement {
    beam: usize,
    recall: f64,
    recall_at_1: f64,
    /// The group of unusual queries, such as the most isolated, with the lowest recall, or `None` if there are too few
    /// queries to form groups.
    worst_group: Option<GroupRecall>,
    /// The queries per second when all are searched as one batch, on all threads.
    qps: f64,
    /// The mean number of distances computed for a query.
    distance_evals: f64,
    /// The queries per second when they are sent one at a time, on one thread. The two latencies, which are in
    /// microseconds, are measured in the same way.
    single_qps: f64,
    p50_us: f64,
    p99_us: f64,
}

impl Measurement {
    pub fn measure(
        index: &dyn Searchable,
        queries: &Rows<'_>,
        truth: &Truth,
        groups: &QueryGroups,
        k: usize,
        beam: usize,
        max_degree: Option<usize>,
    ) -> rnnd::Result<Self> {
        let search = if_given(Search::nearest(k).beam(beam), max_degree, Search::max_degree);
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
