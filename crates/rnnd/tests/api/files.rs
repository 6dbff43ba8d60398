//! Tests saving and opening index files, including damaged files and those that earlier releases wrote.
//!
//! The files of earlier releases are the *fixtures* in `tests/fixtures`. The ignored tests show how they were made.

use std::path::{Path, PathBuf};

use rnnd::{ElementType, Error, Index, Key, Layout, Metric, Rows, Search, Store, bf16};
use rnnd_support::random;

use crate::damage::{open_and_use, repair_checksums};
use crate::support::{METRICS, Rng, build, bytes, distance, find, recall, rows};

const TYPES: [&str; 4] = ["f32", "f16", "u8", "i8"];

fn keyed_fixtures() -> impl Iterator<Item = (u32, &'static str)> {
    [2, 3].into_iter().flat_map(|version| ["fast-l2", "fast-cosine", "fast-ip", "lean-ip"].map(|name| (version, name)))
}

pub fn fixture_path(version: u32, name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("tests/fixtures/v{version}-{name}.rnnd"))
}

/// Returns the rows of most fixtures. Row 1 is zero, and row 3 is a copy of row 2. Row 4 was removed from each index
/// before it was saved.
fn fixture_rows() -> Vec<Vec<f32>> {
    let value = |row: usize, column: usize| {
        if row == 1 { 0 } else { (row.pow(2) * (column + 3) + 31 * column * row + column) % 101 }
    };
    (0..90).map(|row| (0..6).map(|column| value(if row == 3 { 2 } else { row }, column) as f32).collect()).collect()
}

/// From format version 2 on, the fixtures have text keys, a tuning and a removed row. Their last ten rows were added
/// after the build, and so are stored apart from the main graph.
#[test]
#[ignore = "writes the fixtures of a new format version; those of a released one never change"]
fn write_fixtures() {
    let base = fixture_rows();
    let keyed =
        |range: std::ops::Range<usize>| rows(&base[range.clone()]).keys(range.map(|row| format!("row {row}"))).unwrap();
    for (layout, metric) in
        METRICS.map(|metric| (Layout::Fast, metric)).into_iter().chain([(Layout::Lean, Metric::InnerProduct)])
    {
        let samples = rows(&base[..4]);
        let mut index =
            Index::builder().metric(metric).layout(layout).sample_queries(&samples).build(keyed(0..80)).unwrap();
        index.tune(0.99, 3, Some(&samples)).unwrap();
        index.add(keyed(80..90)).unwrap();
        index.remove_keys(["row 4"]).unwrap();
        index.write_to(std::fs::File::create_new(fixture_path(3, &format!("{layout}-{metric}"))).unwrap()).unwrap();
    }
}

/// Returns a row of the fixtures with compact stores. The first 720 rows lie around a common offset, and are enough for
/// the graph to be divided into cells (clusters of vertices). The later rows lie around another offset, and were added
/// after the build.
fn rounded_fixture_row(row: u64) -> Vec<f32> {
    let offset = |at: u64| 5.0 * random::normal(row / 720, at);
    (0..36).map(|at| offset(at) + random::normal(2 + row, at)).collect()
}

/// Each compact store, with the CRC-32 of all the values that its fixture must give back.
const ROUNDED_FIXTURES: [(Store, u32); 2] = [(Store::F16, 808_780_650), (Store::EightBit, 1_668_597_963)];

#[test]
#[ignore = "writes the fixtures of a new format version; those of a released one never change"]
fn write_rounded_fixtures() {
    let some = |range: std::ops::Range<u64>| rows(&Vec::from_iter(range.map(rounded_fixture_row)));
    for (store, _) in ROUNDED_FIXTURES {
        let mut index = Index::builder().store(store).build(some(0..720)).unwrap();
        index.add(some(720..790)).unwrap();
        index.write_to(std::fs::File::create_new(fixture_path(3, &format!("store-{store}"))).unwrap()).unwrap();
    }
}

#[test]
fn format_version_3_still_gives_the_same_bits_of_rounded_rows() {
    for (store, checksum) in ROUNDED_FIXTURES {
        let index = Index::load(fixture_path(3, &format!("store-{store}"))).unwrap();
        assert!(index.store() == store && (1e-4..1e-2).contains(&index.rounding().unwrap().relative_error()));
        let values = Vec::from_iter((0..790).flat_map(|id| index.get(id).unwrap()));
        assert_eq!(crc32fast::hash(bytemuck::cast_slice(&values)), checksum, "{store}");
        for row in (0..790).step_by(13) {
            let hit = index.search(&rounded_fixture_row(row), 1).unwrap()[0];
            assert!(hit.id == row && hit.distance < 0.01, "{store}: {hit:?}");
        }
    }
}

fn bf16_fixture_rows() -> Vec<bf16> {
    fixture_rows().concat().into_iter().map(bf16::from_f32).collect()
}

#[test]
#[ignore = "writes the fixtures of a new format version; those of a released one never change"]
fn write_bf16_fixture() {
    let mut index = Index::builder().build(Rows::owned(bf16_fixture_rows(), 6).unwrap()).unwrap();
    index.remove([4]).unwrap();
    index.write_to(std::fs::File::create_new(fixture_path(4, "bf16")).unwrap()).unwrap();
}

#[test]
fn format_version_4_still_opens_and_answers() {
    let index = Index::load(fixture_path(4, "bf16")).unwrap();
    assert_eq!((index.element_type(), index.get(7).as_ref()), (ElementType::Bf16, Some(&fixture_rows()[7])));
    answers_as_a_fixture_should(&index);
}

/// Returns just enough rows for a build to check its own recall, and to store the result.
fn checked_fixture_rows() -> Vec<Vec<f32>> {
    (0..1030).map(|row| (0..4).map(|at| random::normal(row, at)).collect()).collect()
}

#[test]
#[ignore = "writes the fixtures of a new format version; those of a released one never change"]
fn write_checked_fixture() {
    let index = Index::builder().store(Store::F16).build(rows(&checked_fixture_rows())).unwrap();
    index.write_to(std::fs::File::create_new(fixture_path(4, "checked")).unwrap()).unwrap();
}

#[test]
fn format_version_4_still_tells_what_its_build_measured() {
    let index = Index::load(fixture_path(4, "checked")).unwrap();
    let (stats, rounding) = (index.stats(), index.rounding().unwrap());
    assert_eq!((stats.self_recall, stats.worst_group.map(|worst| worst.size)), (Some(1.0), Some(16)));
    assert!((1e-4..3e-4).contains(&rounding.relative_error()) && rounding.worst_recall_loss() < 0.02, "{rounding:?}");
    assert!((0..).zip(checked_fixture_rows()).all(|(id, row)| index.search(&row, 1).unwrap()[0].id == id));
}

#[track_caller]
fn answers_as_a_fixture_should(index: &Index) {
    let (base, metric) = (fixture_rows(), index.metric());
    for query in base.iter().step_by(2) {
        let mut truth: Vec<f64> =
            (0..90).filter(|&row| row != 4).map(|row| distance(metric, query, &base[row])).collect();
        truth.sort_by(f64::total_cmp);
        let hits = find(index, query, Search::nearest(3).beam(30));
        assert!(
            hits.len() == 3
                && hits.iter().zip(truth).all(|(hit, truth)| (f64::from(hit.distance) - truth).abs() < 1e-5)
        );
    }
}

#[test]
fn format_versions_2_and_3_still_open_and_answer() {
    for (version, name) in keyed_fixtures() {
        let index = Index::load(fixture_path(version, name)).unwrap();
        assert_eq!(format!("{}-{}", index.layout(), index.metric()), name);
        assert_eq!((index.len(), index.stats().recent, index.tuned_recall()), (89, 10, Some((0.99, 3))));
        assert_eq!((index.key(87), index.id_of("row 4").unwrap()), (Some(Key::Text("row 87")), None));
        assert_eq!(index.get_by_key("row 7").unwrap().as_ref(), Some(&fixture_rows()[7]));
        answers_as_a_fixture_should(&index);
    }
}

#[test]
fn format_version_1_still_opens_and_answers() {
    let base = fixture_rows();
    for (name, metric) in TYPES.into_iter().flat_map(|name| METRICS.map(|metric| (name, metric))) {
        let mut index = Index::load(fixture_path(1, &format!("{name}-{metric}"))).unwrap();
        assert_eq!((index.len(), index.metric(), index.element_type().to_string()), (89, metric, name.into()));
        assert_eq!(
            (index.label(1007), index.get(1007).as_ref(), index.contains(1004)),
            (Some("row 7"), Some(&base[7]), false)
        );
        answers_as_a_fixture_should(&index);
        answers_as_a_fixture_should(&Index::from_bytes(&bytes(&index)).unwrap());
        index.changes().layout(Layout::Fast).rebuild().unwrap();
        assert_eq!((index.layout(), index.label(1007)), (Layout::Fast, Some("row 7")));
        answers_as_a_fixture_should(&index);
    }
}

#[test]
fn format_version_1_still_walks_on_short_codes() {
    for (name, code_bytes) in [("four-bits", 64), ("projected", 128)] {
        let index = Index::load(fixture_path(1, name)).unwrap();
        assert_eq!(index.stats().code_bytes, code_bytes);
        let base: Vec<Vec<f32>> = index.ids().map(|id| index.get(id).unwrap()).collect();
        let between = |[a, b]: &[Vec<f32>; 2]| a.iter().zip(b).map(|(a, b)| a.midpoint(*b)).collect();
        let queries: Vec<Vec<f32>> = base.array_windows().map(between).collect();
        assert!(recall(&index, &base, &queries, 3, 24) >= 0.95, "{name}");
        // If the codes were misread, the search could still reach that recall, by distrusting them and measuring rows
        // instead. That would take twice the distances, which this limit rules out.
        let distances = index.search_batch(&rows(&queries), &Search::nearest(3).beam(24)).unwrap().distance_evals();
        assert!(distances < 160 * queries.len() as u64, "{name}: {distances}");
    }
}

#[test]
fn every_way_of_opening_gives_the_same_index() {
    let (base, folder) = (Rng(1).sheet(5000, 200), tempfile::tempdir().unwrap());
    let (index, path) = (build(Metric::Cosine, &base), folder.path().join("a.rnnd"));
    index.save(&path).unwrap();
    let saved = std::fs::read(&path).unwrap();
    assert_eq!(saved.len() as u64, index.stats().bytes);
    let mut stream = &[&saved[..], b"rest"].concat()[..];
    // SAFETY: a mapped file must not be modified, and this test does not write to its temporary file again.
    let mapped = unsafe { Index::map(&path) };
    for opened in [
        Index::load(&path),
        Index::from_bytes(&saved),
        Index::from_shared(saved.clone()),
        Index::read_from(&mut stream),
        mapped,
    ]
    .map(Result::unwrap)
    {
        assert!(bytes(&opened) == saved);
        assert_eq!(opened.search(&base[9], 10).unwrap(), index.search(&base[9], 10).unwrap());
    }
    assert_eq!(stream, b"rest");
}

#[test]
fn a_mapped_index_outlives_a_save_over_its_file_and_never_writes_to_it() {
    let (base, folder) = (Rng(1).sheet(2000, 16), tempfile::tempdir().unwrap());
    let path = folder.path().join("a.rnnd");
    build(Metric::L2, &base).save(&path).unwrap();
    // SAFETY: a mapped file must not be modified. The save below replaces the file with a new one, and leaves the
    // mapped one as it is.
    let [mut changed, reader] = [(); 2].map(|()| unsafe { Index::map(&path) }.unwrap());
    changed.replace(rows(&base[..1]).ids([1500]).unwrap()).unwrap();
    changed.save(&path).unwrap();
    reader.verify().unwrap();
    assert_eq!(
        (reader.get(1500).unwrap(), Index::load(&path).unwrap().get(1500).unwrap()),
        (base[1500].clone(), base[0].clone())
    );
    assert_eq!(folder.path().read_dir().unwrap().count(), 1);
}

#[cfg(unix)]
#[test]
fn saving_follows_a_link_and_keeps_permissions() {
    use std::os::unix::fs::{PermissionsExt, symlink};
    let folder = tempfile::tempdir().unwrap();
    let (file, link) = (folder.path().join("file"), folder.path().join("link"));
    std::fs::write(&file, "old").unwrap();
    std::fs::set_permissions(&file, PermissionsExt::from_mode(0o640)).unwrap();
    symlink("file", &link).unwrap();
    build(Metric::L2, &fixture_rows()).save(&link).unwrap();
    assert!(
        link.is_symlink()
            && Index::load(&file).is_ok()
            && file.metadata().unwrap().permissions().mode() & 0o777 == 0o640
    );
}

#[test]
fn any_cut_or_flipped_byte_is_refused() {
    let whole = std::fs::read(fixture_path(1, "f32-ip")).unwrap();
    for at in 0..whole.len() {
        assert!(matches!(Index::from_bytes(&whole[..at]), Err(Error::Damaged(_))), "cut at {at}");
        let mut flipped = whole.clone();
        flipped[at] ^= 1 << (at % 8);
        assert!(Index::read_from(&flipped[..]).is_err(), "flipped at {at}");
    }
}

#[test]
fn a_newer_format_says_so() {
    let mut file = std::fs::read(fixture_path(1, "f32-l2")).unwrap();
    file[8] = 5;
    assert!(matches!(Index::from_bytes(&file), Err(Error::NewerFormat { found: 5, supported: 4, .. })));
}

#[test]
fn impossible_contents_under_right_checksums_do_no_harm() {
    let (mut rng, mut refused) = (Rng(1), 0);
    let old = METRICS.map(|metric| fixture_path(1, &format!("f32-{metric}")));
    let later = keyed_fixtures().chain([(3, "store-8bit")]).map(|(version, name)| fixture_path(version, name));
    for path in old.into_iter().chain(later) {
        let whole = std::fs::read(path).unwrap();
        for trial in 0..500 {
            // Half the trials damage the start of the file, which holds the table of sections and the settings.
            let (mut file, at) = (whole.clone(), rng.below(if trial % 2 == 0 { 1536 } else { whole.len() } / 4) * 4);
            let value = [0, 1, 2, 88, 90, 1 << 20, f32::NAN.to_bits(), u32::MAX - 1, u32::MAX][rng.below(9)];
            file[at..at + 4].copy_from_slice(&value.to_le_bytes());
            repair_checksums(&mut file);
            refused += usize::from(!open_and_use(&file));
        }
    }
    assert!((800..5500).contains(&refused), "{refused}");
}

#[test]
fn a_stream_that_claims_terabytes_is_cut_off_without_allocating_them() {
    let mut file = std::fs::read(fixture_path(1, "f32-l2")).unwrap();
    file[12..16].copy_from_slice(&1u32.to_le_bytes());
    file[24..40].copy_from_slice(bytemuck::bytes_of(&[128u64, 1 << 50]));
    file[40..128].fill(0);
    repair_checksums(&mut file);
    assert!(Index::read_from(&file[..]).unwrap_err().to_string().contains("cut off"));
}

/// Untouched pages of an anonymous mapping take no memory, so this test needs only address space for its 4 GiB.
#[cfg(all(target_os = "linux", target_pointer_width = "64"))]
#[test]
fn offsets_are_right_past_four_billion_elements() {
    use rnnd_distance::{Isa, Matrix, Metric};
    let (dim, last) = (1 << 16, (1 << 16) + 3);
    let mut values = memmap2::MmapOptions::new().len((last + 1) * dim).no_reserve_swap().map_anon().unwrap();
    values[last * dim + 5] = 7;
    let (matrix, mut found) = (Matrix::new(&values[..], dim).unwrap(), [1.0; 2]);
    Isa::current().unwrap().distances(Metric::L2, &vec![0.0; dim], matrix, &[3, last as u32], &mut found).unwrap();
    assert_eq!(found, [0.0, 49.0]);
}

#[test]
fn zeroed_links_between_copies_do_not_multiply_results() {
    let distinct = Rng(1).sheet(1500, 8);
    let mut file = bytes(&build(Metric::L2, &[&distinct[..]; 16].concat()));
    let number = |file: &[u8], at: usize| u64::from_le_bytes(*file[at..].first_chunk().unwrap()) as usize;
    let section = |file: &[u8], tag: &[u8]| {
        let entry = (16..).step_by(24).find(|&entry| file[entry..].starts_with(tag)).unwrap();
        number(file, entry + 8)..number(file, entry + 8) + number(file, entry + 16)
    };
    let graph = section(&file, b"GRPH").start;
    let links = section(&file[graph..], b"COPY");
    // Each row links to its next copy, so a zeroed link leads to row 0. The first pass leaves the link of row 0 itself
    // intact, and the second zeroes it too.
    for zeroed in [links.start + 4..links.end, links] {
        file[graph..][zeroed].fill(0);
        let path = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&path, &file).unwrap();
        // SAFETY: a mapped file must not be modified, and nothing writes to this temporary file again.
        let index = unsafe { Index::map(&path) }.unwrap();
        for search in [Search::nearest(50), Search::within(1e9), Search::within(1e9).exact()] {
            let mut hits = Vec::new();
            index.search_with(&distinct[3], &search, &mut hits).unwrap();
            assert_eq!(std::collections::BTreeSet::from_iter(hits.iter().map(|hit| hit.id)).len(), hits.len());
        }
        assert!(index.verify().is_err());
    }
}
