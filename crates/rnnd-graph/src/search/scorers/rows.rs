//! The scorer that measures every vertex on its row, so that its distances have no error.
//!
//! A search normally estimates distances from compressed codes. It falls back on this slower scorer for a query whose
//! nearest rows the codes cannot tell apart.

use rnnd_codes::codes::Batch;

use super::{BATCH, Scored, Scorer, Setting};
use crate::coding::Units;
use crate::search::collectors::Cutoff;

pub(crate) struct Rows<'a> {
    pub setting: Setting<'a>,
    /// Converts a distance under the metric to the one that the search ranks by: `gain × (distance − origin)`. The
    /// `gain` is the same as for estimates from codes, and `origin` is about the distance of the k-th nearest row.
    pub units: Units,
}

impl Scorer for Rows<'_> {
    #[inline(always)]
    fn setting(&self) -> &Setting<'_> {
        &self.setting
    }

    fn score(&self, Batch { ids, .. }: Batch<'_>, _: Cutoff, out: &mut [Scored; BATCH]) -> usize {
        let (Setting { context, query, .. }, mut rows) = (self.setting, [0; BATCH]);
        for (row, &vertex) in rows.iter_mut().zip(ids) {
            *row = context.first_row(self.setting.bottom_vertex(vertex));
        }
        query.point.measure(context.space, &rows[..ids.len()], |at, distance| {
            out[at] = Scored { vertex: ids[at], distance: self.units.of(distance), error: 0.0 };
        });
        ids.len()
    }
}
