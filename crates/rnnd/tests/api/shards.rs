//! Tests the two ways of indexing more rows than memory holds: building under a memory limit, and building in shards.

use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rnnd::{Error, Index, Key, Layout, Metric, Search, ShardedIndex};

use crate::support::{LAYOUTS, METRICS, Rng, build_as, build_shards, bytes, recall, recall_among, rows};

fn shard_files(folder: &Path) -> Vec<PathBuf> {
    let paths = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let mut files = Vec::from_iter(paths.filter(|path| path.extension().is_some_and(|extension| extension == "rnnd")));
    files.sort();
    files
}

#[test]
fn a_memory_limit_changes_no_byte_and_leaves_no_file() {
    let (mut base, folder) = (Rng(1).sheet(5000, 200), tempfile::tempdir().unwrap());
    base.iter_mut().for_each(|row| row[0] += 20.0);
    for (metric, layout) in METRICS.into_iter().flat_map(|metric| LAYOUTS.map(|layout| (metric, layout))) {
        let limited = Index::builder().metric(metric).layout(layout).memory(100 << 20, folder.path());
        assert!(bytes(&limited.build(rows(&base)).unwrap()) == bytes(&build_as(layout, metric, &base)));
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
    let refusal = Index::builder().memory(1 << 20, folder.path()).build(rows(&base)).unwrap_err().to_string();
    assert!(refusal.contains("MiB") && refusal.contains("shards"), "{refusal}");
}

#[test]
fn changes_keep_to_a_memory_limit_that_counts_text_keys() {
    let (base, folder) = (Rng(1).sheet(3000, 200), tempfile::tempdir().unwrap());
    let keyed = |range: std::ops::Range<usize>, width: usize| {
        rows(&base[range.clone()]).keys(range.map(|row| format!("{row:width$}"))).unwrap()
    };
    let builder = || Index::builder().layout(Layout::Lean);
    let [limited, free] = [builder().memory(24 << 20, folder.path()), builder()].map(|builder| {
        let mut index = builder.build(keyed(0..2000, 600)).unwrap();
        index.add(keyed(2000..2500, 600)).unwrap();
        index.merge(&Index::builder().build(keyed(2500..3000, 600)).unwrap()).unwrap();
        index.tune(0.9, 5, None).unwrap();
        index
    });
    assert!(bytes(&limited) == bytes(&free));
    for (mut index, fits) in [(limited, false), (free, true)] {
        let outcome = index.add(keyed(0..1000, 10_000));
        assert_eq!((outcome.is_ok(), index.len()), (fits, if fits { 4000 } else { 3000 }));
        assert!(outcome.err().is_none_or(|error| error.to_string().contains("keys")));
    }
}

#[test]
fn a_cancelled_tuning_of_shards_changes_nothing() {
    let (base, folder) = (Rng(1).sheet(3000, 16), tempfile::tempdir().unwrap());
    Index::builder().build_shards(rows(&base), 3, &folder).unwrap();
    let mut index = ShardedIndex::load(&folder).unwrap();
    let beam = index.default_beam(10);
    assert!(matches!(index.tune_unless(&|| true, 0.5, 10, None), Err(Error::Cancelled)));
    assert_eq!(ShardedIndex::load(&folder).unwrap().default_beam(10), beam);
}

#[test]
fn shards_answer_as_one_index_does() {
    let (base, queries) = (Rng(1).sheet(12_000, 32), Rng(2).sheet(50, 32));
    for metric in METRICS {
        let (index, whole) = (build_shards(metric, &base, 16), build_as(Layout::Lean, metric, &base));
        assert!(recall_among(&index, &base, &queries, 10, Search::nearest(10), |_| true) >= 0.97, "{metric}");
        assert!(recall(&index, &base, &queries[..5], 2000, 2000) >= 0.97, "{metric}");
        let rare = |id: u64| id.is_multiple_of(500);
        assert_eq!(recall_among(&index, &base, &queries, 10, Search::nearest(10).filter(&rare), rare), 1.0);
        let radius = whole.search(&queries[0], 30).unwrap()[29].distance;
        for search in [Search::nearest(10).exact(), Search::within(radius).exact()] {
            let [ours, theirs] =
                [index.search_batch(&rows(&queries), &search), whole.search_batch(&rows(&queries), &search)];
            assert!(ours.unwrap().iter().eq(theirs.unwrap().iter()), "{metric}");
        }
    }
}

#[test]
fn there_may_be_more_shards_than_rows() {
    let base = Rng(1).sheet(3, 8);
    assert_eq!(recall(&build_shards(Metric::L2, &base, 8), &base, &base, 10, 10), 1.0);
}

#[test]
fn tuning_is_saved_in_the_manifest() {
    let (base, unseen, folder) = (Rng(1).sheet(12_000, 32), Rng(2).sheet(300, 32), tempfile::tempdir().unwrap());
    Index::builder().build_shards(rows(&base), 8, &folder).unwrap();
    let tuning = ShardedIndex::load(&folder).unwrap().tune(0.9, 10, None).unwrap();
    let index = ShardedIndex::load(&folder).unwrap();
    assert!(index.default_beam(10) == tuning.beam && tuning.beam < 96);
    assert!(recall_among(&index, &base, &unseen, 10, Search::nearest(10), |_| true) >= 0.89);
}

#[test]
fn a_stopped_build_leaves_the_old_index_and_the_next_reuses_its_shards() {
    let (old, new, folder) = (Rng(1).sheet(500, 16), Rng(2).sheet(4000, 16), tempfile::tempdir().unwrap());
    assert_eq!(Index::builder().build_shards(rows(&old), 2, &folder).unwrap(), 0);
    let stop = AtomicBool::new(false);
    let stopping = Index::builder()
        .progress(|progress| stop.store(progress.fraction > 0.6, Relaxed))
        .cancel(|| stop.load(Relaxed));
    assert!(matches!(stopping.build_shards(rows(&new), 4, &folder), Err(Error::Cancelled)));
    assert_eq!(ShardedIndex::load(&folder).unwrap().len(), 500);
    assert_eq!(Index::builder().threads(1).build_shards(rows(&new), 4, &folder).unwrap(), 2);
    assert_eq!((ShardedIndex::load(&folder).unwrap().len(), shard_files(folder.path()).len()), (4000, 4));
    assert_eq!(Index::builder().seed(1).build_shards(rows(&new), 4, &folder).unwrap(), 0);
}

#[test]
fn a_missing_damaged_or_foreign_shard_is_named() {
    let folder = tempfile::tempdir().unwrap();
    Index::builder().build_shards(rows(&Rng(1).sheet(900, 16)), 3, &folder).unwrap();
    let files = shard_files(folder.path());
    let is_named = || {
        let message = ShardedIndex::load(&folder).unwrap_err().to_string();
        assert!(message.contains(files[1].file_name().unwrap().to_str().unwrap()), "{message}");
    };
    let mut damaged = std::fs::read(&files[1]).unwrap();
    damaged[5000] ^= 1;
    for content in [damaged, std::fs::read(&files[2]).unwrap()] {
        std::fs::write(&files[1], content).unwrap();
        is_named();
    }
    std::fs::remove_file(&files[1]).unwrap();
    is_named();
    assert!(Index::load(&folder).unwrap_err().to_string().contains("read-only"));
}

#[test]
fn a_folder_of_other_files_is_left_alone() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("notes.txt"), "mine").unwrap();
    let refusal = Index::builder().build_shards(rows(&Rng(1).sheet(9, 4)), 2, &folder).unwrap_err();
    assert!(refusal.to_string().contains("notes.txt") && folder.path().read_dir().unwrap().count() == 1);
}

const FIXTURE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures/manifest-v1");

fn fixture_row(row: u8) -> Vec<f32> {
    vec![f32::from(row), f32::from(row % 7)]
}

#[test]
#[ignore = "writes the fixture of a new manifest version; that of a released one never changes"]
fn write_fixture() {
    std::fs::create_dir(FIXTURE).unwrap();
    let keyed = rows(&Vec::from_iter((0..60).map(fixture_row))).keys((0..60).map(|row| format!("row {row}"))).unwrap();
    Index::builder().build_shards(keyed, 2, FIXTURE).unwrap();
    std::fs::remove_file(Path::new(FIXTURE).join(".lock")).unwrap();
}

#[test]
fn manifest_version_1_still_opens_and_answers() {
    let index = ShardedIndex::load(FIXTURE).unwrap();
    for row in 0..60 {
        let hit = index.search(&fixture_row(row), 1).unwrap()[0];
        assert_eq!(index.key(hit.id), Some(Key::Text(&format!("row {row}"))));
    }
}

#[test]
fn a_small_input_needs_only_a_small_memory_limit() {
    let (base, folder) = (Rng(1).sheet(1000, 64), tempfile::tempdir().unwrap());
    let build = |limit: u64| Index::builder().memory(limit, folder.path()).build(rows(&base));
    assert_eq!(build(6 << 20).unwrap().len(), 1000);
    assert_eq!(build(1 << 20).unwrap_err().kind(), rnnd::ErrorKind::Memory);
}
