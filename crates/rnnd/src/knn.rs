//! Each row's nearest other rows.

use rayon::prelude::*;
use rnnd_build::{Method, Monitor};
use rnnd_distance::random;
use rnnd_graph::NONE;

use crate::error::{Lift, in_range};
use crate::limits::MAX_K;
use crate::network::{Network, Recipe, chain};
use crate::search::{Best, Defaults, Goal, answer_all};
use crate::table::Table;
use crate::{Answers, Builder, Hit, Index, Metric, Result, Rows, Search};

/// Joins look two steps along short lists, which is too little for more neighbours than this.
const MOST_BY_JOINS: usize = 40;
/// Rows on which the joins' result is checked against brute force, and the recall that it must show.
const CHECKED: usize = 32;
const LEAST_RECALL: f64 = 0.95;
/// Rows in a parallel task.
const TASK: usize = 512;

impl Builder<'_> {
    /// The k-nearest-neighbour graph, as UMAP and clustering use it: for each row in order, the `k` nearest
    /// other rows. It is approximate, with a recall of about 0.95 or more.
    ///
    /// ```
    /// # use rnnd::{Index, Rows};
    /// let graph = Index::builder().knn_graph(Rows::new(&[0.0, 1.0, 5.0, 7.0], 1)?, 1)?;
    /// assert!(graph.iter().map(|hits| hits[0].id).eq([1, 0, 3, 2]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    pub fn knn_graph(&self, rows: Rows<'_>, k: usize) -> Result<Answers> {
        in_range("k", k, MAX_K - 1)?;
        let job = |monitor: &Monitor<'_>| {
            let table = Table::new(rows, self.metric, 0)?;
            // Joins assume that a neighbour's neighbour is near, which is false of inner product and of zero rows.
            if self.metric != Metric::InnerProduct && k <= MOST_BY_JOINS && !table.scales.contains(&0.0) {
                let answers = by_joins(&table, k, self.seed, monitor)?;
                if is_good(&table, &answers, k, self.seed)? {
                    return Ok(answers);
                }
            }
            by_searches(table, k, self.seed, monitor)
        };
        self.run(job).map(|(answers, _)| answers)
    }
}

fn by_joins(table: &Table, k: usize, seed: u64, monitor: &Monitor<'_>) -> Result<Answers> {
    let copies = Network::find_copies(table, &[], monitor)?;
    // Codes blur the order a little, so some spares are reranked too.
    let (points, width) = (table.graph_points(), k + k / 2 + 4);
    let (vertices, nearest) = rnnd_build::nearest_neighbors(points, &copies.firsts, k, width, seed, monitor).lift()?;
    // Reranked in the vertices' order, near rows find each other in cache.
    let lists = vertices.rows.par_chunks(TASK).zip(nearest.par_chunks(TASK * width)).map(|(firsts, lists)| {
        let (mut answers, mut best, mut rows, mut room) = (Answers::default(), Best::default(), Vec::new(), Vec::new());
        for (&first, list) in firsts.iter().zip(lists.chunks_exact(width)) {
            rows.clear();
            rows.push(first);
            rows.extend(list.iter().filter(|&&vertex| vertex != NONE).map(|&vertex| vertices.rows[vertex as usize]));
            rows.iter().for_each(|&row| points.prefetch(row));
            best.reset(Goal::Nearest(k + 1));
            let ids = |row| chain(&copies.next, row).map(|row| table.id(row));
            best.offer(0.0, ids(first));
            table.measure(points.get(first, &mut room), &rows[1..], |at, distance| {
                best.offer(distance, ids(rows[1 + at]))
            });
            answers.push(best.hits(), 0)?;
        }
        monitor.check().lift().map(|()| answers)
    });
    let by_vertex = Answers::join(lists.collect())?;
    let mut vertex_of = vec![0; table.len()];
    for (vertex, &first) in vertices.rows.iter().enumerate() {
        chain(&copies.next, first).for_each(|row| vertex_of[row as usize] = vertex);
    }
    without_selves(table, 0..table.len(), k, |at| by_vertex.get(vertex_of[at]))
}

fn is_good(table: &Table, answers: &Answers, k: usize, seed: u64) -> Result<bool> {
    if answers.iter().any(|hits| hits.len() < k.min(table.len() - 1)) {
        return Ok(false);
    }
    let sample = random::sample(seed, table.len(), CHECKED);
    let truth = search_around(table, None, sample.clone(), k)?;
    Ok(sample.filter_map(|row| answers.get(row)).collect::<Answers>().recall(&truth, k) >= LEAST_RECALL)
}

fn by_searches(table: Table, k: usize, seed: u64, monitor: &Monitor<'_>) -> Result<Answers> {
    let recipe = Recipe { method: Method::Fast, seed };
    let network = Network::build(&table, recipe, monitor)?;
    let index = Index { table, network, recipe, defaults: Defaults::UNTUNED, report: None, unverified: None };
    let parts = (0..index.len()).step_by(8 * TASK).map(|first| {
        monitor.check().lift()?;
        search_around(&index.table, Some(&index), first..index.len().min(first + 8 * TASK), k)
    });
    Answers::join(parts.collect())
}

/// The `k` nearest others of each of `rows`: by `index`, or else exactly.
fn search_around(
    table: &Table,
    index: Option<&Index>,
    rows: impl Iterator<Item = usize> + Clone,
    k: usize,
) -> Result<Answers> {
    let (mut values, mut room) = (Vec::new(), Vec::new());
    rows.clone().for_each(|row| values.extend_from_slice(table.raw().get(row as u32, &mut room)));
    let answers = answer_all(table, index, &Rows::new(&values, table.matrix.dim())?, &Search::nearest(k + 1))?;
    without_selves(table, rows, k, |at| answers.get(at))
}

/// For each of `rows`, the first `k` hits other than itself among those that `hits` gives for its position.
fn without_selves<'a>(
    table: &Table,
    rows: impl Iterator<Item = usize>,
    k: usize,
    hits: impl Fn(usize) -> Option<&'a [Hit]>,
) -> Result<Answers> {
    let (mut answers, mut others) = (Answers::default(), Vec::new());
    for (at, row) in rows.enumerate() {
        others.extend(hits(at).unwrap_or(&[]).iter().filter(|hit| hit.id != table.id(row as u32)).take(k));
        answers.push(others.drain(..), 0)?;
    }
    Ok(answers)
}
