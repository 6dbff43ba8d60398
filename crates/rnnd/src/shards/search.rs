//! One answer from several shards, and tuning for it.

use rnnd_graph::Scratch;
use rnnd_graph::internal::{Goal, Request};
use rnnd_support::{collect, random, reserve};

use super::build::{save_manifest, take_turn};
use super::{ShardedIndex, read_manifest};
use crate::error::invalid;
use crate::search::{in_groups, with_scratch};
use crate::store::Segment;
use crate::tune::{Defaults, check_request, narrowest};
use crate::{Answers, Effort, Hit, Result, Rows, Search, Tuning};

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
        let request = self.request(search, query.len())?;
        search.check_count(1)?;
        with_scratch(|scratch| {
            self.answer(scratch, (0, query), &request, search)?;
            reserve(hits, scratch.found(0).entries().len())?;
            hits.extend(scratch.found(0).entries().iter().map(Hit::of));
            Ok(())
        })
    }

    /// Answers many queries in parallel.
    pub fn search_batch(&self, queries: &Rows<'_>, search: &Search<'_>) -> Result<Answers> {
        let (request, matrix) = (self.request(search, queries.dim())?, queries.matrix());
        search.prepare(&self.shards, queries.len())?;
        in_groups(queries.len(), if request.exact { 8 * GROUP } else { GROUP }, |first, count, answers| {
            let mut keep =
                |found: rnnd_graph::Found<'_>| answers.push(found.entries().iter().map(Hit::of), Effort::of(found));
            with_scratch(|scratch| {
                if request.exact && search.only_each.is_none() {
                    self.shards[0].begin(scratch, &request, (first, count), |at, point| matrix.widen(at, point))?;
                    self.shards.iter().try_for_each(|shard| shard.answer(scratch, &request, search, 1.0))?;
                    return (0..count).try_for_each(|at| keep(scratch.found(at)));
                }
                let mut query = vec![0.0; matrix.dim()];
                (first..first + count).try_for_each(|at| {
                    matrix.widen(at, &mut query);
                    self.answer(scratch, (at, &query), &request, search)?;
                    keep(scratch.found(0))
                })
            })
        })
    }

    fn request(&self, search: &Search<'_>, dim: usize) -> Result<Request> {
        let k = if let Goal::Nearest(k) = search.request.goal { k } else { 0 };
        self.shards[0].request(&search.beam(search.request.beam.unwrap_or(self.default_beam(k))), dim)
    }

    fn answer(
        &self,
        scratch: &mut Scratch,
        (position, query): (usize, &[f32]),
        request: &Request,
        search: &Search<'_>,
    ) -> Result<()> {
        let search = &search.for_query(position);
        self.shards[0].begin(scratch, request, (position, 1), |_, point| point.copy_from_slice(query))?;
        let k = match request.goal {
            Goal::Nearest(k) if !request.exact && !search.is_filtered() => k,
            _ => usize::MAX,
        };
        let beam = request.beam.unwrap_or(1).max(if k < usize::MAX { k } else { 0 });
        let worst = |scratch: &Scratch| scratch.found(0).entries().get(k - 1).map(|entry| entry.rank);
        let spare = beam.saturating_sub(if k < usize::MAX { k } else { 0 }) as f64 / WHOLE_FROM;
        let least_share = (spare * spare).clamp(LEAST_SHARE, 1.0);
        let mut has_gained = true;
        for (shard, share) in self.rank(scratch, query, beam)? {
            // Past those that the beam calls for, it goes on while each shard still betters the answer.
            let before = worst(scratch);
            if share == 0.0 && before.is_some() && !has_gained || scratch.found(0).ran_out() {
                break;
            }
            self.shards[shard].answer(
                scratch,
                request,
                search,
                if before.is_none() { 1.0 } else { share.max(least_share) },
            )?;
            has_gained = worst(scratch) != before;
        }
        Ok(())
    }

    /// See [`Partition::rank`](super::Partition::rank). The query has been begun in `scratch`.
    fn rank(&self, scratch: &mut Scratch, query: &[f32], beam: usize) -> Result<Vec<(usize, f64)>> {
        let (partition, mut distances) = (&self.manifest.partition, Vec::new());
        if let Some((shard, cells)) = self.coded_cells.as_deref()
            && let Segment { table, graph: Some(graph), .. } = &self.shards[*shard].segments[0]
            && scratch.measure_on_codes((table.space(), &graph.coding), cells, &mut distances)?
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
                .flat_map(|row| table.space().raw().to_vec(row as u32))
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
