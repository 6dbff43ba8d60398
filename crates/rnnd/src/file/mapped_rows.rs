//! Prefetching the rows of a mapped index from the disk, on Linux. A search finds its candidates on compressed copies
//! of the rows, and then reads the best candidates' full rows to measure them exactly. Just before that, it uses the
//! `MappedRows` that `Index::map` has made.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::store::Values;

/// The number of pages that are sampled to tell whether the rows are in memory.
const SAMPLED_PAGES: usize = 32;
/// The mean number of searches between two such samples.
const SEARCHES_PER_SAMPLE: u32 = 2048;

/// Tracks whether the rows of a mapped index are *cold*, which means that some page of a small sample of their pages is
/// not in memory.
///
/// Announcing the rows that a search is about to read lets the disk fetch them together, and keeps the system from
/// reading ahead around each. But it costs a system call for each row, so it is done only while the rows are cold.
#[derive(Debug)]
pub(crate) struct MappedRows {
    /// The size of a page of memory, in bytes.
    page: usize,
    are_cold: AtomicBool,
}

impl MappedRows {
    pub fn new(rows: &[u8]) -> Self {
        // SAFETY: `sysconf` takes no pointers, and has no preconditions.
        let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) }.max(1) as usize;
        let mapped = Self { page, are_cold: false.into() };
        mapped.sample_pages(rows);
        mapped
    }

    fn page_of(&self, byte: *const u8) -> *mut libc::c_void {
        byte.wrapping_sub(byte.addr() % self.page).cast_mut().cast()
    }

    /// Sets `are_cold` to whether any of a sample of the pages of `bytes` is not in memory.
    fn sample_pages(&self, bytes: &[u8]) {
        let is_absent = |at: usize| {
            let mut state = 1;
            // SAFETY: `mincore` writes one byte for each page of the range. The range is one page, which is mapped
            // because it holds `bytes[at]`, and `state` has room for one byte.
            unsafe { libc::mincore(self.page_of(&bytes[at]), 1, &mut state) };
            state & 1 == 0
        };
        self.are_cold.store(rnnd_support::random::sample(0, bytes.len(), SAMPLED_PAGES).any(is_absent), Relaxed);
    }

    /// Returns whether a search should [fetch](Self::fetch) rows before it reads them, and now and then samples the
    /// pages again. `rows` are the bytes of all the rows of the index's last full build.
    pub fn are_cold(&self, rows: &[u8]) -> bool {
        thread_local!(static SEARCHES: Cell<u64> = const { Cell::new(0) });
        // The searches that sample are chosen at random. With a fixed period, a thread that visits several shards
        // in turn might always sample the same shard.
        let search = SEARCHES.replace(SEARCHES.get() + 1);
        if rnnd_support::random::below(0, search, SEARCHES_PER_SAMPLE as usize) == 0 {
            self.sample_pages(rows);
        }
        self.are_cold.load(Relaxed)
    }

    /// Asks the system to start reading these `rows` from the disk.
    pub fn fetch(&self, values: &Values, rows: &[u32]) {
        for bytes in rows.iter().map(|&row| values.row_bytes(row)) {
            // SAFETY: `MADV_WILLNEED` is only a hint, and changes no memory. The range is mapped, since it covers
            // only the pages that hold `bytes`.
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
