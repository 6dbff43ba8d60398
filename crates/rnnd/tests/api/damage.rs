//! Helpers for testing index files whose checksums are right although their contents are damaged. The tests in `files`
//! and the fuzzer both use them.

use rnnd::{Index, Rows, Search};

/// Recomputes every checksum in `file`, so that damage gets past those checks. Returns `None` if the file's table of
/// sections cannot be read.
pub fn repair_checksums(file: &mut [u8]) -> Option<()> {
    repair(file, true)
}

fn repair(file: &mut [u8], is_outermost: bool) -> Option<()> {
    let number = |file: &[u8], at: usize| Some(u64::from_le_bytes(*file.get(at..)?.first_chunk()?) as usize);
    // The table starts at byte 16, and has 24 bytes for each section: a tag, a checksum, a start and a length. The
    // table's own checksum follows it.
    let table_end = 16 + 24 * (number(file, 8)? >> 32);
    file.get(table_end + 3)?;
    for entry in (16..table_end).step_by(24) {
        let (start, len) = (number(file, entry + 8)?, number(file, entry + 16)?);
        // A graph's section has a table and checksums of its own, in the same format as the file's.
        if is_outermost && file[entry..].starts_with(b"GRPH") && start > table_end {
            file.get_mut(start..).and_then(|rest| rest.get_mut(..len)).and_then(|graph| repair(graph, false));
        }
        if let Some(checksum) = file.get(start..).and_then(|rest| rest.get(..len)).map(crc32fast::hash) {
            file[entry + 4..entry + 8].copy_from_slice(&checksum.to_le_bytes());
        }
    }
    let checksum = crc32fast::hash(&file[..table_end]);
    file[table_end..table_end + 4].copy_from_slice(&checksum.to_le_bytes());
    Some(())
}

/// Opens `file` both by mapping and by loading, and searches and changes whichever index opens. Nothing may panic.
/// Returns whether the file is sound, on which loading and verifying the mapped index must agree.
pub fn open_and_use(file: &[u8]) -> bool {
    let path = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&path, file).unwrap();
    let loaded = Index::from_bytes(file);
    // SAFETY: a mapped file must not be modified, and nothing else knows of this temporary file.
    let mapped = unsafe { Index::map(&path) };
    let is_sound = loaded.is_ok();
    assert_eq!(mapped.as_ref().is_ok_and(|index| index.verify().is_ok()), is_sound);
    for mut index in [loaded, mapped].into_iter().flatten() {
        let query: Vec<f32> = (0..2 * index.dim()).map(|at| (at % 7) as f32).collect();
        let queries = Rows::new(&query, index.dim()).unwrap();
        for search in
            [Search::nearest(3).beam(4), Search::within(9.0).beam(8), Search::nearest(2).filter(&|id| id % 2 == 0)]
        {
            for hit in index.search_batch(&queries, &search).unwrap().iter().flatten() {
                std::hint::black_box((index.get(hit.id), index.label(hit.id)));
            }
        }
        assert!(index.stats().unreachable == 0 || !is_sound);
        let first: Vec<u64> = index.ids().take(1).collect();
        assert_eq!(index.remove(first).is_ok(), is_sound);
        if index.add(queries).is_ok() {
            index.verify().unwrap();
        }
    }
    is_sound
}
