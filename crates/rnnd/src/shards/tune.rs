//! Choosing a sharded index's default beam.

use rnnd_support::{collect, random};

use super::build::{save_manifest, take_turn};
use super::{ShardedIndex, read_manifest};
use crate::control::{Control, Monitor};
use crate::error::invalid;
use crate::groups::QueryGroups;
use crate::tune::{Defaults, check_request, narrowest};
use crate::{Answers, Result, Rows, Search, Tuning};

/// Rows that stand in for queries when tuning.
const TUNING_SAMPLE: usize = 1000;
/// A row's own edges lead to its neighbours, so as a query it may miss only this share of what the recall allows.
const OWN_ROW_MARGIN: f64 = 0.6;

impl ShardedIndex {
    /// Finds the narrowest beam that reaches `recall` among the `k` nearest, and saves it in the manifest as the
    /// default. Without `queries`, a sample of the rows stands in.
    pub fn tune(&mut self, recall: f64, k: usize, queries: Option<&Rows<'_>>) -> Result<Tuning> {
        self.tune_unless(&|| false, recall, k, queries)
    }

    /// The same, which fails once `cancel` says so.
    #[doc(hidden)]
    pub fn tune_unless(
        &mut self,
        cancel: &(dyn Fn() -> bool + Sync),
        recall: f64,
        k: usize,
        queries: Option<&Rows<'_>>,
    ) -> Result<Tuning> {
        check_request(recall, k, queries, self.len())?;
        let control = Control { cancel: Some(Box::new(cancel)), ..Control::default() };
        let best = control.run(|monitor| self.narrowest_beam(recall, k, queries, monitor))?;
        let _turn = take_turn(&self.folder, &control)?;
        if read_manifest(&self.folder)?.files != self.manifest.files {
            return Err(invalid("the folder has been built anew meanwhile; open it again to tune it"));
        }
        let mut tuned = self.manifest.clone();
        tuned.defaults = Defaults { k, beam: best.beam, max_degree: None };
        save_manifest(&tuned, &self.folder)?;
        self.manifest = tuned;
        Ok(best)
    }

    fn narrowest_beam(
        &self,
        recall: f64,
        k: usize,
        queries: Option<&Rows<'_>>,
        monitor: &Monitor<'_>,
    ) -> Result<Tuning> {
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
        let truth = others(&monitor.exact(search, |search| self.search_batch(queries, search))?);
        let groups = QueryGroups::new(self, queries, &truth)?;
        let measure = |beam| {
            let answers = monitor.in_parts(queries, |part| self.search_batch(part, &search.beam(beam)))?;
            let distance_evals = answers.distance_evals() as f64 / answers.len() as f64;
            let answers = others(&answers);
            let worst_group = groups.worst(|positions| answers.recall_among(positions, &truth, k));
            Ok(Tuning { beam, max_degree: None, recall: answers.recall(&truth, k), distance_evals, worst_group })
        };
        narrowest(aim, k..self.len().max(1 << 16), f64::INFINITY, measure)?
            .ok_or_else(|| crate::error::out_of_range("no beam reaches that recall"))
    }
}
