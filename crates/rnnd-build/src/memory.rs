//! What a build holds in memory when its rows and its output are in files.

use rnnd_distance::{Error, Result};
use rnnd_graph::internal::{Adjacency, WIDTHS};

use crate::pipeline::FAST_CAPACITY;

/// Bytes a row for numberings, scales, ids and their map.
const BOOKKEEPING: usize = 48;
/// Bytes whatever the rows: the sample that codes are fitted to, tiles, and chunks of input.
const FIXED: u64 = 48 << 20;
/// The shortest code.
const LEAST_CODE: usize = 16;

/// The sizes that decide it.
pub struct Footprint {
    pub rows: usize,
    pub code_bytes: usize,
    /// Edges that a list has room for.
    pub capacity: u16,
    pub has_blocks: bool,
}

impl Footprint {
    /// The least for this many rows, before anything else is known of them.
    pub fn least(rows: usize) -> Self {
        Self { rows, code_bytes: LEAST_CODE, capacity: FAST_CAPACITY, has_blocks: false }
    }

    /// Refuses a build that would need more than `limit` bytes.
    pub fn check(&self, limit: u64) -> Result<()> {
        // Codes are held twice while they are put in order, and then beside the lists.
        let lists = Adjacency::bytes_per_vertex(self.capacity) + if self.has_blocks { 4 * WIDTHS[1] } else { 0 };
        let needed = FIXED + self.rows as u64 * (self.code_bytes + self.code_bytes.max(lists) + BOOKKEEPING) as u64;
        if needed <= limit {
            return Ok(());
        }
        let [needed, limit] = [needed.div_ceil(1 << 20), limit >> 20];
        Err(Error::Invalid(format!(
            "the codes and lists of {} rows need at least {needed} MiB, and --memory is {limit} MiB; raise it, or build in parts with --shards",
            self.rows
        )))
    }
}
