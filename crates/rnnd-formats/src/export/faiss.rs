//! Writes an index in Faiss's file format, field by field in the order that Faiss reads them.
//!
//! `read_index` loads the file as an `IndexHNSWFlat`. For an index under Hamming distance, `read_index_binary` loads it
//! as an `IndexBinaryHNSW`. Either is wrapped in a map of ids unless the ids are the row numbers. A row is one vector,
//! and its number is its position in the index. Faiss numbers its nodes in the same way, so links are written as row
//! numbers.

use std::io::{self, Write};

use bytemuck::Pod;
use rnnd::{Index, Metric};

use super::hierarchy::Hierarchy;
use super::out::{EF_CONSTRUCTION, M, Out};
use crate::Result;
use crate::error::refuse;

/// The file describes at least this many levels, because Faiss may put rows that it adds later on higher levels than
/// the graph has so far. A billion rows need eight.
const LEAST_LEVELS: usize = 8;
/// The loaded index starts with this `efSearch`, which is Faiss's beam width for searches.
const EF_SEARCH: i32 = 64;

impl<W: Write> Out<W> {
    /// Writes a `std::vector` as Faiss stores one: a 64-bit length, and then the values.
    fn vector<T: Pod>(&mut self, values: &[T]) -> io::Result<()> {
        self.put(&[values.len() as u64])?;
        self.put(values)
    }

    /// Writes the four-letter tag `kind` and the header that every Faiss index has, also one nested in another.
    fn header(&mut self, kind: &[u8; 4], index: &Index) -> io::Result<()> {
        /// Faiss writes this value in two header fields that it does not use.
        const UNUSED: i64 = 1 << 20;
        self.put(kind)?;
        if index.metric().is_for_bits() {
            self.put(&[8 * index.dim() as i32, index.dim() as i32])?;
            self.put(&[index.len() as i64])?;
        } else {
            self.put(&[index.dim() as i32])?;
            self.put(&[index.len() as i64, UNUSED, UNUSED])?;
        }
        // The header ends with `is_trained` and the metric, which is 0 for inner product and 1 for L2 and for Hamming
        // distance.
        self.put(&[1u8])?;
        self.put(&[i32::from(matches!(index.metric(), Metric::L2 | Metric::Hamming))])
    }
}

/// Fails if Faiss has no HNSW index for the metric of `index`.
pub(super) fn check(index: &Index) -> Result<()> {
    if index.metric() == Metric::Jaccard {
        refuse!("Faiss's binary HNSW measures only Hamming distance, and this index's is Jaccard");
    }
    Ok(())
}

/// Writes `index`, which must have passed [`check`], with `graph` as its HNSW graph.
pub(super) fn write(index: &Index, graph: &Hierarchy<'_>, out: &mut Out<impl Write>) -> Result<()> {
    // Faiss nests up to three indexes, each with its own tag: the map of ids, the graph, and the flat store of rows.
    let [map_tag, graph_tag, rows_tag] = match index.metric() {
        Metric::Hamming => [b"IBMp", b"IBHf", b"IBxF"],
        Metric::L2 => [b"IxMp", b"IHNf", b"IxF2"],
        _ => [b"IxMp", b"IHNf", b"IxFI"],
    };
    let rows = 0..index.len() as u32;
    let ids: Vec<u64> = rows.clone().map(|row| graph.view.id(row)).collect();
    if let Some(id) = ids.iter().find(|&&id| i64::try_from(id).is_err()) {
        refuse!("id {id} is too large for Faiss, whose ids are signed");
    }
    let has_ids = !ids.iter().copied().eq(0..ids.len() as u64);
    if has_ids {
        out.header(map_tag, index)?;
    }
    out.header(graph_tag, index)?;

    let level_count = LEAST_LEVELS.max(graph.level(graph.entry) + 1);
    // These are `assign_probas`, `cum_nneighbor_per_level`, `levels`, `offsets` and `neighbors` of Faiss's `HNSW`. The
    // first gives the chance that a row which Faiss adds later has the top level `l`, which is `(1 - 1/M) / M^l`.
    let chances = std::iter::successors(Some(1.0 - 1.0 / M as f64), |chance| Some(chance / M as f64));
    out.vector(&chances.take(level_count).collect::<Vec<_>>())?;
    out.vector(&(0..=level_count).map(|level| (level * graph.capacity) as i32).collect::<Vec<_>>())?;
    let levels: Vec<i32> = rows.clone().map(|row| graph.level(row) as i32 + 1).collect();
    out.vector(&levels)?;
    let mut offsets = vec![0];
    levels.iter().for_each(|&levels| offsets.push(offsets[offsets.len() - 1] + levels as u64 * graph.capacity as u64));
    out.vector(&offsets)?;
    out.put(&offsets[levels.len()..])?;
    for (row, &levels) in rows.clone().zip(&levels) {
        for level in 0..levels as usize {
            let mut links = graph.links(row, level);
            links.resize(graph.capacity, (-1i32).cast_unsigned());
            out.put(&links)?;
        }
    }
    // The graph ends with `entry_point`, `max_level`, `efConstruction`, `efSearch`, and an unused field that is
    // always 1.
    out.put(&[graph.entry as i32, graph.level(graph.entry) as i32, EF_CONSTRUCTION as i32, EF_SEARCH, 1])?;

    out.header(rows_tag, index)?;
    out.put(&[index.len() as u64 * index.dim() as u64])?;
    let mut scratch = Vec::new();
    for row in rows {
        if index.metric().is_for_bits() {
            out.put(graph.view.bytes(row))
        } else {
            out.put(graph.view.point(row, &mut scratch))
        }?;
    }
    if has_ids {
        out.vector(&ids)?;
    }
    Ok(())
}
