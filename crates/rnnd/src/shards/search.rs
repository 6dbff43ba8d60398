//! The search methods of `ShardedIndex`. A query visits shards from the nearest outwards, and all those that it visits
//! add to one list of the best rows, so a later shard only has to improve on the earlier ones.
//!
//! Each shard holds the rows of several *cells*, the regions around k-means centroids. The beam, which is the number of
//! candidates that a search keeps, also decides how many of the nearest cells are visited. A shard's *share* is the
//! fraction of those cells that it holds: an estimate of how much of the answer it holds. A smaller share ends its
//! search sooner.

use rnnd_graph::{Matrix, Queries};

use super::ShardedIndex;
use crate::search::{in_groups, take_hits, with_scratch};
use crate::{Answers, Hit, Result, Rows, Search};

/// The most queries in one parallel task of a batch. An exact batch takes eight times as many. Its scan first rules far
/// rows out by a matrix product in integers, and each task converts the stored rows for that anew.
const GROUP: usize = 64;
/// Once `k` rows have been found, a shard is searched as if its share were at least `((beam − k) / FULL_SHARE_SPARE)²`,
/// clamped to the range from `LEAST_SHARE` to 1.
const LEAST_SHARE: f64 = 0.1;
/// When the beam exceeds `k` by this much, every shard that is visited is searched as if its share were 1.
const FULL_SHARE_SPARE: f64 = 280.0;

impl ShardedIndex {
    /// Returns the `k` rows nearest to `query`, from near to far, with ties in order of id.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::search`](crate::Index::search) does.
    pub fn search(&self, query: &[f32], k: usize) -> Result<Vec<Hit>> {
        let mut hits = Vec::new();
        self.search_with(query, &Search::nearest(k), &mut hits).map(|()| hits)
    }

    /// Runs `search` for `query`, and replaces the contents of `hits` with the rows found. A search that is filtered,
    /// exact or within a radius visits every shard, unless its budget runs out.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::search_with`](crate::Index::search_with) does.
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

    /// Runs `search` for each of the `queries`, in parallel.
    ///
    /// # Errors
    ///
    /// Fails as [`Index::search_batch`](crate::Index::search_batch) does.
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

    /// Checks `search`, and fills in the default beam. Returns the completed search, both as this crate's type and as
    /// that of `rnnd-graph`.
    fn request<'a>(&self, search: &Search<'a>, dim: usize) -> Result<(Search<'a>, rnnd_graph::Search<'static>)> {
        let search = search.beam(search.beam.unwrap_or(self.default_beam(search.k().unwrap_or(0))));
        Ok((search, self.shards[0].request(&search, dim)?))
    }

    /// Searches the shards for one `query`, which must be the only one loaded into `queries`, and leaves the results
    /// there.
    fn answer(&self, queries: &mut Queries<'_>, query: &[f32], search: &Search<'_>) -> Result<()> {
        // `k` is `Some` only for an approximate, unfiltered search for the `k` nearest. No other search may skip
        // shards.
        let k = search.k().filter(|_| !search.exact && !search.is_filtered());
        let beam = search.beam.unwrap_or(1).max(k.unwrap_or(0));
        let kth_best = |queries: &Queries<'_>| Some(queries.found().next()?.neighbors().nth(k? - 1)?.key);
        let spare = (beam - k.unwrap_or(0)) as f64 / FULL_SHARE_SPARE;
        let least_share = (spare * spare).clamp(LEAST_SHARE, 1.0);
        let mut has_gained = true;
        for (shard, share) in self.rank(queries, query, beam)? {
            // Past the shards that have a share, a search that has found `k` rows goes on only while each shard changes
            // the `k`-th best row. It also stops when its budget has run out.
            let before = kth_best(queries);
            if share == 0.0 && before.is_some() && !has_gained || queries.found().any(|found| found.ran_out()) {
                break;
            }
            self.shards[shard].answer(queries, search, if before.is_none() { 1.0 } else { share.max(least_share) })?;
            has_gained = kth_best(queries) != before;
        }
        Ok(())
    }

    /// Returns the shards from near to far, each with its share; see [`Partition::rank`](super::Partition::rank). It
    /// measures the compressed centroids if there are any and they are precise enough, and otherwise the full ones.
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
