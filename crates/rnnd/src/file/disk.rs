//! *Spilling*: allocating large arrays in mapped temporary files instead of on the heap. Work under a memory limit does
//! this, and so does the build of a sharded index.

use std::path::Path;

/// Maps a nameless file of this many zero `bytes` in `folder`. The system can write its pages out and drop them from
/// memory. Returns `None` if the file cannot be made or mapped.
pub(crate) fn spill(folder: &Path, bytes: usize) -> Option<Box<dyn AsMut<[u8]> + Send + Sync>> {
    let map = || -> std::io::Result<_> {
        let file = tempfile::tempfile_in(folder)?;
        file.set_len(bytes as u64)?;
        // Where the file system allows, the space is reserved up front, so that a full disk is an error here. During a
        // write to the mapping it would be a SIGBUS.
        #[cfg(target_os = "linux")]
        // SAFETY: `file` keeps the descriptor open during the call, and the call takes no pointers.
        match unsafe { libc::posix_fallocate(std::os::fd::AsRawFd::as_raw_fd(&file), 0, bytes as libc::off_t) } {
            0 | libc::EOPNOTSUPP | libc::EINVAL | libc::ENOSYS => {}
            number => return Err(std::io::Error::from_raw_os_error(number)),
        }
        // SAFETY: nothing else may change or shorten a mapped file. This file has no name, so no other program can open
        // it by path, and this process only maps it.
        unsafe { memmap2::MmapMut::map_mut(&file) }
    };
    Some(Box::new(map().ok()?))
}

/// Returns whether arrays can be kept in temporary files in `folder`. Some mounts cannot map a file for writing.
pub fn can_spill(folder: &Path) -> bool {
    spill(folder, 1).is_some()
}
