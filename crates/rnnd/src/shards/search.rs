//! One answer from several shards.

use rnnd_graph::{Matrix, Queries};

use super::ShardedIndex;
use crate::search::{in_groups, take_hits, with_scratch};
use crate::{Answers, Hit, Result, Rows, Search};

/// Queries in a parallel task.
const GROUP: usize = 64;
/// A later shard is planned for as if it held at least a tenth of the rows wanted. That share grows with the beam's
/// spare places, until with this many every shard gets the whole beam.
const LEAST_SHARE: f64 = 0.1;
const WHOLE_FROM: f64 = 280.0;

impl ShardedIndex {
    /// The `k` rows nearest to `query`, from near to far, with ties in order of id.
    pub fn search(&self, query: &[f32], k: usize) -> Result<Vec<Hit>> {
        let mut hits = Vec::new();
        self.search_with(query, &Search::nearest(k), &mut hits).map(|()| hits)
    }

    /// Replaces the contents of `hits` by what `search` finds. A filter, a range or an exact search visits every shard.
    pub fn search_with(&self, query: &[f32], search: &Search<'_>, hits: &mut Vec<Hit>) -> Result<()> {
        hits.clear();
        let (search, request) = self.request(search, query.len())?;
        search.check_count(1)?;
        with_scratch(|scratch| {
            let mut queries = scratch.start(self.metric().core(), Matrix::new(query, query.len())?, &request)?;
            self.answer(&mut queries, query, &search.for_query(0))?;
            take_hits(&queries, hits).map(drop)
        })
    }

    /// Answers many queries in parallel.
    pub fn search_batch(&self, queries: &Rows<'_>, search: &Search<'_>) -> Result<Answers> {
        let bits = queries.unsigned_bits(self.metric())?;
        let ((search, request), matrix) =
            (self.request(search, queries.dim())?, bits.as_ref().unwrap_or(queries).matrix());
        search.prepare(&self.shards, queries.len())?;
        in_groups(queries.len(), if search.exact { 8 * GROUP } else { GROUP }, |first, count, answers| {
            with_scratch(|scratch| {
                if search.exact && search.only_each.is_none() {
                    let mut queries = self.shards[0].begin(scratch, matrix, first..first + count, &request)?;
                    self.shards.iter().try_for_each(|shard| shard.answer(&mut queries, &search, 1.0))?;
                    return answers.push_found(&queries);
                }
                let mut query = vec![0.0; matrix.dim()];
                (first..first + count).try_for_each(|at| {
                    matrix.widen(at, &mut query);
                    let mut queries = self.shards[0].begin(scratch, matrix, at..at + 1, &request)?;
                    self.answer(&mut queries, &query, &search.for_query(at))?;
                    answers.push_found(&queries)
                })
            })
        })
    }

    /// The search with its beam filled in, and the same for the core.
    fn request<'a>(&self, search: &Search<'a>, dim: usize) -> Result<(Search<'a>, rnnd_graph::Search<'static>)> {
        let search = search.beam(search.beam.unwrap_or(self.default_beam(search.k().unwrap_or(0))));
        Ok((search, self.shards[0].request(&search, dim)?))
    }

    /// `queries` has been begun with the one `query`.
    fn answer(&self, queries: &mut Queries<'_>, query: &[f32], search: &Search<'_>) -> Result<()> {
        // Only such a search can leave shards out.
        let k = search.k().filter(|_| !search.exact && !search.is_filtered());
        let beam = search.beam.unwrap_or(1).max(k.unwrap_or(0));
        let worst = |queries: &Queries<'_>| Some(queries.found().next()?.neighbors().nth(k? - 1)?.key);
        let spare = (beam - k.unwrap_or(0)) as f64 / WHOLE_FROM;
        let least_share = (spare * spare).clamp(LEAST_SHARE, 1.0);
        let mut has_gained = true;
        for (shard, share) in self.rank(queries, query, beam)? {
            // Past those that the beam calls for, it goes on while each shard still betters the answer.
            let before = worst(queries);
            if share == 0.0 && before.is_some() && !has_gained || queries.found().any(|found| found.ran_out()) {
                break;
            }
            self.shards[shard].answer(queries, search, if before.is_none() { 1.0 } else { share.max(least_share) })?;
            has_gained = worst(queries) != before;
        }
        Ok(())
    }

    /// See [`Partition::rank`](super::Partition::rank).
    fn rank(&self, queries: &mut Queries<'_>, query: &[f32], beam: usize) -> Result<Vec<(usize, f64)>> {
        let (partition, mut distances) = (&self.manifest.partition, Vec::new());
        if let Some(cells) = self.coded_cells.as_deref()
            && queries.order_points(0, cells, &mut distances)?
        {
            return Ok(partition.rank_by(&distances, beam as f64));
        }
        partition.rank(query, beam)
    }
}
