//! Rows with their codes, numbered so that near ones have near numbers.

use rnnd_codes::Points;
use rnnd_codes::codes::{Codes, Quantizer};
use rnnd_codes::tile::Source;
use rnnd_distance::Result;
use rnnd_support::Buffer;

use crate::partition::{Grain, Partition};
use crate::{Monitor, Phase};

pub(crate) struct Vertices {
    pub rows: Buffer<u32>,
    pub codes: Codes,
}

impl Vertices {
    /// Codes `rows`, partitions them, and numbers them by part.
    pub fn arrange(
        points: Points<'_>,
        rows: &[u32],
        quantizer: &Quantizer,
        grain: Grain,
        seed: u64,
        monitor: &Monitor<'_>,
    ) -> Result<(Self, Partition)> {
        let codes = Codes::encode(quantizer, points, rows, &|| monitor.cancelled())?;
        monitor.count_bytes(rows.len(), points.rows.row_size() + quantizer.stride());

        monitor.enter(Phase::Partition)?;
        let mut partition = Partition::new(Source { quantizer, codes: &codes, points, rows }, grain, seed, monitor)?;
        let order = partition.renumber()?;
        monitor.count_bytes(order.len(), 2 * quantizer.stride());
        let rows = Buffer::from_fn(order.len(), |vertex| rows[order[vertex] as usize])?;
        Ok((Self { rows, codes: codes.pick(&order)? }, partition))
    }

    pub fn source<'a>(&'a self, points: Points<'a>, quantizer: &'a Quantizer) -> Source<'a> {
        Source { quantizer, codes: &self.codes, points, rows: &self.rows }
    }
}
