//! Each row's nearest other rows.

use rayon::prelude::*;
use rnnd_build::internal::{Copies, Monitor, Recipe, nearest_neighbors};
use rnnd_distance::internal::in_range;
use rnnd_graph::internal::{Best, Goal, NONE, chain};
use rnnd_support::{ExactFloats, filled, random};

use crate::limits::MAX_K;
use crate::store::{Segment, Table};
use crate::{Answers, Builder, Effort, Hit, Index, Metric, Result, Rows, Search};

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
            let flat =
                Index::of(Segment::unindexed(Table::new(rows, self.metric.core(), 0, monitor.spill)?), self.metric);
            let table = &flat.segments[0].table;
            // Joins assume that a neighbour's neighbour is near, which is false of inner product and of zero rows.
            if self.metric != Metric::InnerProduct && k <= MOST_BY_JOINS && !table.checked.scales.contains(&0.0) {
                let answers = by_joins(table, k, self.seed, monitor)?;
                if is_good(&flat, &answers, k, self.seed)? {
                    return Ok(answers);
                }
            }
            by_searches(flat, k, self.seed, monitor)
        };
        self.control.run(job).map(|(answers, ..)| answers)
    }
}

fn by_joins(table: &Table, k: usize, seed: u64, monitor: &Monitor<'_>) -> Result<Answers> {
    let (space, points) = (table.space(), table.space().points());
    let copies = Copies::find(points, |_| true, |row| table.id(row), monitor)?;
    // Codes blur the order a little, so some spares are reranked too.
    let width = k + k / 2 + 4;
    let (vertices, nearest) = nearest_neighbors(points, &copies.firsts, k, width, seed, monitor)?;
    // Reranked in the vertices' order, near rows find each other in cache.
    let lists = vertices.par_chunks(TASK).zip(nearest.par_chunks(TASK * width)).map(|(firsts, lists)| {
        let (mut answers, mut best, mut rows, mut scratch) =
            (Answers::default(), Best::default(), Vec::new(), Vec::new());
        let _floats = ExactFloats::enter();
        for (&first, list) in firsts.iter().zip(lists.chunks_exact(width)) {
            rows.clear();
            rows.push(first);
            rows.extend(list.iter().filter(|&&vertex| vertex != NONE).map(|&vertex| vertices[vertex as usize]));
            rows.iter().for_each(|&row| points.prefetch(row));
            best.reset(Goal::Nearest(k + 1), f64::INFINITY);
            let ids = |row| chain(&copies.next, row).map(|row| (row, table.id(row)));
            best.offer(0.0, ids(first));
            space.measure(points.get(first, &mut scratch), &rows[1..], |at, distance| {
                best.offer(distance, ids(rows[1 + at]))
            });
            answers.push(best.finish()?.iter().map(Hit::of), Effort::default())?;
        }
        Ok(monitor.check().map(|()| answers)?)
    });
    let by_vertex = Answers::join(lists.collect())?;
    let mut vertex_of = filled(table.len(), 0)?;
    for (vertex, &first) in vertices.iter().enumerate() {
        chain(&copies.next, first).for_each(|row| vertex_of[row as usize] = vertex);
    }
    without_selves(table, 0..table.len(), k, |at| by_vertex.get(vertex_of[at]))
}

fn is_good(flat: &Index, answers: &Answers, k: usize, seed: u64) -> Result<bool> {
    if answers.iter().any(|hits| hits.len() < k.min(flat.len() - 1)) {
        return Ok(false);
    }
    let sample = random::sample(seed, flat.len(), CHECKED);
    let truth = search_around(flat, sample.clone(), k)?;
    Ok(sample.filter_map(|row| answers.get(row)).collect::<Answers>().recall(&truth, k) >= LEAST_RECALL)
}

fn by_searches(mut index: Index, k: usize, seed: u64, monitor: &Monitor<'_>) -> Result<Answers> {
    let segment =
        index.segments.remove(0).indexed(Recipe { seed, ..Recipe::default() }, &index.sample_queries, None, monitor)?;
    index.segments.push(segment);
    let parts = (0..index.len()).step_by(8 * TASK).map(|first| {
        monitor.check()?;
        search_around(&index, first..index.len().min(first + 8 * TASK), k)
    });
    Answers::join(parts.collect())
}

/// The `k` nearest others of each of `rows` in the one segment of `index`.
fn search_around(index: &Index, rows: impl Iterator<Item = usize> + Clone, k: usize) -> Result<Answers> {
    let (table, mut values, mut scratch) = (&index.segments[0].table, Vec::new(), Vec::new());
    rows.clone().for_each(|row| values.extend_from_slice(table.space().raw().get(row as u32, &mut scratch)));
    let answers = index.search_batch(&Rows::new(&values, index.dim())?, &Search::nearest(k + 1))?;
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
        answers.push(others.drain(..), Effort::default())?;
    }
    Ok(answers)
}
