//! Rows that are on a disk and not in memory.

use std::path::Path;

/// Zeros in a nameless file in `folder`, which the system can write out and drop from memory.
pub(crate) fn spill(folder: &Path, bytes: usize) -> Option<Box<dyn AsMut<[u8]> + Send + Sync>> {
    let map = || -> std::io::Result<_> {
        let file = tempfile::tempfile_in(folder)?;
        file.set_len(bytes as u64)?;
        // A full disk must show now. Under a mapping it would be a signal.
        #[cfg(target_os = "linux")]
        // SAFETY: the file is open, and the call touches no memory.
        match unsafe { libc::posix_fallocate(std::os::fd::AsRawFd::as_raw_fd(&file), 0, bytes as libc::off_t) } {
            0 | libc::EOPNOTSUPP | libc::EINVAL | libc::ENOSYS => {}
            number => return Err(std::io::Error::from_raw_os_error(number)),
        }
        // SAFETY: the file has no name, so nothing else can change it.
        unsafe { memmap2::MmapMut::map_mut(&file) }
    };
    Some(Box::new(map().ok()?))
}

/// Whether arrays can be kept in files in `folder`. Some mounts cannot map a file for writing.
pub fn can_spill(folder: &Path) -> bool {
    spill(folder, 1).is_some()
}

#[cfg(target_os = "linux")]
pub(crate) use self::linux::MappedRows;

#[cfg(target_os = "linux")]
mod linux {
    use std::cell::Cell;
    use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

    use crate::store::Values;

    /// Pages that are looked at to tell whether the rows are in memory, and searches between such looks.
    const SAMPLED_PAGES: usize = 32;
    const SEARCHES_PER_LOOK: u32 = 2048;

    /// Asking for rows ahead lets the disk fetch them together, and keeps the system from reading around each. But
    /// it costs a system call a row, so it is done only while many are not in memory.
    #[derive(Debug)]
    pub(crate) struct MappedRows {
        page: usize,
        are_cold: AtomicBool,
    }

    impl MappedRows {
        pub fn new(rows: &[u8]) -> Self {
            // SAFETY: it only reads a setting.
            let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) }.max(1) as usize;
            let mapped = Self { page, are_cold: false.into() };
            mapped.look(rows);
            mapped
        }

        fn page_of(&self, byte: *const u8) -> *mut libc::c_void {
            byte.wrapping_sub(byte.addr() % self.page).cast_mut().cast()
        }

        fn look(&self, bytes: &[u8]) {
            let is_absent = |at: usize| {
                let mut state = 1;
                // SAFETY: the page is mapped, and one byte is written for it.
                unsafe { libc::mincore(self.page_of(&bytes[at]), 1, &mut state) };
                state & 1 == 0
            };
            self.are_cold.store(rnnd_support::random::sample(0, bytes.len(), SAMPLED_PAGES).any(is_absent), Relaxed);
        }

        /// Whether a rerank should [fetch](Self::fetch) rows. `rows` are the main segment's.
        pub fn are_cold(&self, rows: &[u8]) -> bool {
            thread_local!(static SEARCHES: Cell<u64> = const { Cell::new(0) });
            // At random, or a thread that takes turns among shards might always look at the same one.
            let search = SEARCHES.replace(SEARCHES.get() + 1);
            if rnnd_support::random::below(0, search, SEARCHES_PER_LOOK as usize) == 0 {
                self.look(rows);
            }
            self.are_cold.load(Relaxed)
        }

        pub fn fetch(&self, values: &Values, rows: &[u32]) {
            for bytes in rows.iter().map(|&row| values.row_bytes(row)) {
                // SAFETY: the advice changes no contents.
                unsafe {
                    libc::madvise(
                        self.page_of(bytes.as_ptr()),
                        bytes.as_ptr().addr() % self.page + bytes.len(),
                        libc::MADV_WILLNEED,
                    )
                };
            }
        }
    }
}
