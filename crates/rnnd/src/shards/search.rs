//! One answer from several shards, and tuning for it.

use rnnd_graph::{Matrix, Queries};
use rnnd_support::{collect, random};

use super::build::{save_manifest, take_turn};
use super::{ShardedIndex, read_manifest};
use crate::error::invalid;
use crate::search::{in_groups, take_hits, with_scratch};
use crate::tune::{Defaults, check_request, narrowest};
use crate::{Answers, Hit, Result, Rows, Search, Tuning};

/// Queries in a parallel task.
const GROUP: usize = 64;
/// A later shard is planned for as if it held at least a tenth of the rows wanted. That share grows with the beam's
/// spare places, until with this many every shard gets the whole beam.
const LEAST_SHARE: f64 = 0.1;
const WHOLE_FROM: f64 = 280.0;
/// Rows that stand in for queries when tuning.
const TUNING_SAMPLE: usize = 1000;
/// A row's own edges lead to its neighbours, so as a query it may miss only this share of what the recall allows.
const OWN_ROW_MARGIN: f64 = 0.6;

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
        let ((search, request), matrix) = (self.request(search, queries.dim())?, queries.matrix());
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

    /// Finds the narrowest beam that reaches `recall` among the `k` nearest, and saves it in the manifest as the
    /// default. Without `queries`, a sample of the rows stands in.
    pub fn tune(&mut self, recall: f64, k: usize, queries: Option<&Rows<'_>>) -> Result<Tuning> {
        check_request(recall, k, queries, self.len())?;
        let own_rows = self.filled().flat_map(|shard| {
            let table = &shard.segments[0].table;
            random::sample(0, table.len(), TUNING_SAMPLE.div_ceil(self.shards.len()))
                .flat_map(|row| table.get(row as u32))
        });
        let own_rows = Rows::owned(collect(own_rows.filter(|_| queries.is_none()))?, self.dim())?;
        // A row finds itself first, which does not count.
        let (queries, skipped, aim) =
            queries.map_or((&own_rows, 1, 1.0 - OWN_ROW_MARGIN * (1.0 - recall)), |queries| (queries, 0, recall));
        let others =
            |answers: &Answers| Answers::from_iter(answers.iter().map(|hits| &hits[skipped.min(hits.len())..]));
        let search = Search::nearest((k + skipped).min(crate::limits::MAX_K));
        let truth = others(&self.search_batch(queries, &search.exact())?);
        let measure = |beam| {
            let answers = self.search_batch(queries, &search.beam(beam))?;
            let distance_evals = answers.distance_evals() as f64 / answers.len() as f64;
            Ok(Tuning { beam, max_degree: None, recall: others(&answers).recall(&truth, k), distance_evals })
        };
        let best = narrowest(aim, k..self.len().max(1 << 16), f64::INFINITY, measure)?
            .ok_or_else(|| invalid("no beam reaches that recall"))?;

        let _turn = take_turn(&self.folder)?;
        if read_manifest(&self.folder)?.files != self.manifest.files {
            return Err(invalid("the folder has been built anew meanwhile; open it again to tune it"));
        }
        let mut tuned = self.manifest.clone();
        tuned.defaults = Defaults { k, beam: best.beam, max_degree: None };
        save_manifest(&tuned, &self.folder)?;
        self.manifest = tuned;
        Ok(best)
    }
}
