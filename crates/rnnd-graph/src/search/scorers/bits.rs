//! The scorer for rows of bits. Each vertex's code is its row, so a score is the true distance and has no error.

use rnnd_codes::codes::{Batch, Codes};

use super::{BATCH, Scored, Scorer, Setting, sieve, write_all};
use crate::search::collectors::Interest;

pub(crate) struct Bits<'a> {
    pub setting: Setting<'a>,
    pub codes: &'a Codes,
}

impl Scorer for Bits<'_> {
    #[inline(always)]
    fn setting(&self) -> &Setting<'_> {
        &self.setting
    }

    fn score(&self, vertices: Batch<'_>, interest: Interest, out: &mut [Scored; BATCH]) -> usize {
        let (setting @ Setting { context, query, .. }, mut distances) = (self.setting, [0.0; BATCH]);
        setting.in_bottom_layer(vertices, |batch| {
            self.codes.distances(context.space.isa, (&query.probe.bytes, 0), batch, &mut distances)
        });
        let limit = interest.limit(0.0);
        let passed = sieve(vertices.ids.len(), &|at| distances[at] <= limit);
        write_all(passed.map(|at| Scored { vertex: vertices.ids[at], distance: distances[at], error: 0.0 }), out)
    }
}
