//! The vertices of a graph or a join: rows with their quantised codes, numbered so that near rows tend to have near
//! numbers.
//!
//! A *join* compares rows (vectors) with each other. Builds and approximate joins both start here, once they have
//! trained a quantiser. The numbering lets their later steps find a vertex's neighbours in the CPU's cache.

use rnnd_codes::Points;
use rnnd_codes::codes::{Codes, Quantizer};
use rnnd_codes::tile::Source;
use rnnd_distance::Result;
use rnnd_support::Buffer;

use crate::partition::{Granularity, Partition};
use crate::{Monitor, Phase};

pub(crate) struct Vertices {
    /// The number of the row that each vertex stands for. Where equal rows share a vertex, it is the first of them.
    pub rows: Buffer<u32>,
    /// The code of each vertex.
    pub codes: Codes,
}

impl Vertices {
    /// Encodes the listed `rows`, partitions them into groups of near rows, and numbers them group by group. The
    /// returned partition uses those numbers too.
    pub fn arrange(
        points: Points<'_>,
        rows: &[u32],
        quantizer: &Quantizer,
        granularity: Granularity,
        seed: u64,
        monitor: &Monitor<'_>,
    ) -> Result<(Self, Partition)> {
        let codes = Codes::encode(quantizer, points, rows, &|| monitor.cancelled())?;
        monitor.count_bytes(rows.len(), points.rows.row_size() + quantizer.stride());

        monitor.enter(Phase::Partition)?;
        let mut partition =
            Partition::new(Source { quantizer, codes: &codes, points, rows }, granularity, seed, monitor)?;
        let order = partition.renumber()?;
        monitor.count_bytes(order.len(), 2 * quantizer.stride());
        let rows = Buffer::from_fn(order.len(), |vertex| rows[order[vertex] as usize])?;
        Ok((Self { rows, codes: codes.pick(&order)? }, partition))
    }

    /// Bundles the vertices with the `points` (the rows, scaled if the metric needs it) and the `quantizer` that their
    /// codes were made from, for measuring distances.
    pub fn source<'a>(&'a self, points: Points<'a>, quantizer: &'a Quantizer) -> Source<'a> {
        Source { quantizer, codes: &self.codes, points, rows: &self.rows }
    }
}
