//! `ShardedIndex::tune`, which chooses a sharded index's default *beam*: the number of candidates that a search keeps.
//! It finds that beam with `crate::tune::narrowest`. When stored rows serve as queries, `Index::tune` builds a trial
//! graph without them, whereas this measures on the index itself. It stores the result in the manifest, the file that
//! lists the shards.

use rnnd_support::{collect, random};

use super::build::{lock_folder, save_manifest};
use super::{ShardedIndex, read_manifest};
use crate::control::{Control, Monitor};
use crate::error::invalid;
use crate::groups::QueryGroups;
use crate::tune::{Defaults, check_request, narrowest};
use crate::{Answers, Result, Rows, Search, Tuning};

/// The number of stored rows that serve as queries if the caller gives none.
const TUNING_SAMPLE: usize = 1000;
/// A stored row is an easier query than a real one, because its own edges lead to its neighbours. So with stored rows
/// as queries, tuning aims for the stricter recall `1 − OWN_ROW_MARGIN × (1 − recall)`.
const OWN_ROW_MARGIN: f64 = 0.6;

impl ShardedIndex {
    /// Finds the narrowest beam that reaches `recall` among the `k` nearest, makes it the default, and saves it in the
    /// index's folder. Recall is measured on `queries`, or on a sample of the stored rows if that is `None`. Stored
    /// rows are easier queries than real ones, so with them tuning aims somewhat above `recall`.
    ///
    /// # Errors
    ///
    /// Fails for the same arguments as [`Index::tune`](crate::Index::tune) does, and if no beam reaches the recall. It
    /// also fails if the folder cannot be written, or if another index has been built in it since this one was opened.
    pub fn tune(&mut self, recall: f64, k: usize, queries: Option<&Rows<'_>>) -> Result<Tuning> {
        self.tune_unless(&|| false, recall, k, queries)
    }

    /// Tunes as `tune` does, but fails with `Error::Cancelled` once `cancel` returns true.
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
        let _lock = lock_folder(&self.folder, &control)?;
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
        let own_rows = self.non_empty_shards().flat_map(|shard| {
            let table = &shard.segments[0].table;
            random::sample(0, table.len(), TUNING_SAMPLE.div_ceil(self.shards.len()))
                .flat_map(|row| table.get(row as u32))
        });
        let own_rows = Rows::owned(collect(own_rows.filter(|_| queries.is_none()))?, self.dim())?;
        // A stored row normally finds itself first, though under inner product it need not. The first hit is skipped,
        // in both the answers and the truth.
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
