//! The binary writer and the HNSW settings that the hnswlib and Faiss exporters share.

use std::io::{self, Write};

use bytemuck::Pod;

/// hnswlib or Faiss uses this `M` (links per node) for rows that it adds after loading the file. 16 is the usual value.
pub(super) const M: usize = 16;
/// hnswlib or Faiss uses this `efConstruction` (beam width) for rows that it adds later. 200 is the usual value.
pub(super) const EF_CONSTRUCTION: usize = 200;

/// Writes values as their raw bytes in this machine's byte order, which is how both libraries write their files.
pub(super) struct Out<W>(pub W);

impl<W: Write> Out<W> {
    pub fn put<T: Pod>(&mut self, values: &[T]) -> io::Result<()> {
        self.0.write_all(bytemuck::cast_slice(values))
    }
}
