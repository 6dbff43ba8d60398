//! What both engines' files share.

use std::io::{self, Write};

use bytemuck::Pod;

/// The settings that an engine uses if it adds rows later: the usual M and efConstruction.
pub(super) const M: usize = 16;
pub(super) const EF_CONSTRUCTION: usize = 200;

/// Both engines write their fields as they lie in memory.
pub(super) struct Out<W>(pub W);

impl<W: Write> Out<W> {
    pub fn put<T: Pod>(&mut self, values: &[T]) -> io::Result<()> {
        self.0.write_all(bytemuck::cast_slice(values))
    }
}
