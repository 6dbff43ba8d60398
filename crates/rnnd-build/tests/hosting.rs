//! Tests of what a *host*, such as a database, needs from the core crates: its own source of rows, its own storage of
//! graphs, searches over several graphs, and errors to match on.

use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use rnnd_build::{Builder, Error, ErrorKind, Schedule};
use rnnd_graph::{
    BorrowedGraph, Cursor, Graph, Layout, Matrix, Metric, Neighbor, Queries, Row, RowSet, RowSource, Scope, Scratch,
    Search,
};
use rnnd_support::{Buffer, random};

const DIM: usize = 10;
const KINDS: [(Metric, Layout); 4] = [
    (Metric::L2, Layout::Fast),
    (Metric::Cosine, Layout::Lean),
    (Metric::InnerProduct, Layout::Lean),
    (Metric::InnerProduct, Layout::Fast),
];

/// Returns synthetic rows, back to back. Row 1 is zero, and row 3 is a copy of row 2.
fn values(seed: u64, rows: usize) -> Vec<f32> {
    let value = |at: usize| match at / DIM {
        1 => 0.0,
        row => (random::mix(seed, (at - DIM * usize::from(row == 3)) as u64) % 101) as f32 - 40.0,
    };
    (0..rows * DIM).map(value).collect()
}

#[derive(Debug, PartialEq)]
enum Fault {
    Disk(usize),
    Core(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Core(error)
    }
}

/// A source that gives the rows of each read in reverse order, and can be set to fail or to give too little.
struct Awkward<'a> {
    values: &'a [f32],
    reads: AtomicUsize,
    rows_read: AtomicUsize,
    /// The number of the read that fails, counted from 0.
    failing: usize,
    /// How many values are left out of each row, and how many rows are left out of each read.
    shortfall: [usize; 2],
}

impl<'a> Awkward<'a> {
    fn new(values: &'a [f32]) -> Self {
        Self { values, reads: 0.into(), rows_read: 0.into(), failing: usize::MAX, shortfall: [0; 2] }
    }
}

impl RowSource for Awkward<'_> {
    type Error = Fault;

    fn len(&self) -> usize {
        self.values.len() / DIM
    }

    fn dim(&self) -> usize {
        DIM
    }

    fn read(&self, rows: &[u32], lend: &mut dyn FnMut(usize, Row<'_>)) -> Result<(), Fault> {
        if self.reads.fetch_add(1, Relaxed) == self.failing {
            return Err(Fault::Disk(self.failing));
        }
        self.rows_read.fetch_add(rows.len(), Relaxed);
        for (at, &row) in rows.iter().enumerate().rev().skip(self.shortfall[1]) {
            lend(at, Row::new(&self.values[row as usize * DIM..][..DIM - self.shortfall[0]]));
        }
        Ok(())
    }
}

fn bytes(graph: &Graph) -> Buffer<u8> {
    let mut bytes = Vec::new();
    graph.write_to(&mut bytes).unwrap();
    assert_eq!(bytes.len() as u64, graph.stored_size().total);
    Buffer::copied(&bytes).unwrap()
}

fn answers<S: RowSource>(
    graph: &Graph,
    rows: &S,
    search: Search<'_>,
    scope: Scope<'_>,
) -> Result<Vec<Neighbor>, S::Error> {
    let (queries, mut scratch) = (values(2, 30), Scratch::default());
    let mut queries = scratch.start(graph.metric(), Matrix::new(&queries, DIM)?, &search)?;
    queries.search(graph, rows, &scope)?;
    Ok(queries.found().flat_map(|found| found.neighbors()).collect())
}

#[test]
fn any_source_gives_the_graph_and_the_answers_of_a_slice() {
    let values = values(1, 5000);
    let (slice, source) = (Matrix::new(&values, DIM).unwrap(), Awkward::new(&values));
    let builders = KINDS.map(|(metric, layout)| Builder::new().metric(metric).layout(layout));
    let others = [
        Builder::new().paper(Schedule::new(8, 16, 2, 2).unwrap()),
        Builder::new().sample_queries(slice.rows(0..50).unwrap()),
    ];
    for builder in builders.into_iter().chain(others) {
        let graph = builder.build_from(&source).unwrap();
        assert!(*bytes(&graph) == *bytes(&builder.build(slice).unwrap()), "{builder:?}");
        graph.verify_with(&source, &[]).unwrap();
        for search in [Search::nearest(7).beam(12), Search::nearest(7).exact(), Search::within(0.05)] {
            for scope in [Scope::default(), Scope::default().filter(&|row| row % 30 == 3)] {
                assert_eq!(
                    answers(&graph, &source, search, scope).unwrap(),
                    answers(&graph, &slice, search, scope).unwrap()
                );
            }
        }
    }
    assert_eq!(Builder::new().knn_graph(&source, 4).unwrap(), Builder::new().knn_graph(&slice, 4).unwrap());
}

#[test]
fn rows_that_codes_cannot_tell_apart_are_read_in_batches() {
    const ROWS: usize = 6000;
    // Clusters of 200 rows, each a thousandth as wide as the gaps between them.
    let (centers, noise) = (values(3, 34), values(4, ROWS));
    let value = |at: usize| centers[(4 + at / DIM % 30) * DIM + at % DIM] + noise[at] / 1000.0;
    let values = Vec::from_iter((0..ROWS * DIM).map(value));
    let (source, counts) = (Awkward::new(&values), Mutex::new(Vec::new()));
    let builder = Builder::new().layout(Layout::Lean);
    let expected = bytes(&builder.build(Matrix::new(&values, DIM).unwrap()).unwrap());
    let builder = builder.progress(|progress| {
        if progress.phase == "descent" {
            counts.lock().unwrap().push([&source.reads, &source.rows_read].map(|count| count.load(Relaxed)));
        }
    });
    assert!(*bytes(&builder.build_from(&source).unwrap()) == *expected);
    let counts = counts.lock().unwrap();
    let [reads, rows] = [0, 1].map(|kind| counts[counts.len() - 1][kind] - counts[0][kind]);
    assert!(rows > ROWS && rows > 12 * reads, "the descent read {rows} rows in {reads} calls");
}

#[test]
fn a_failed_read_comes_back_as_the_hosts_error_whenever_it_happens() {
    let values = values(1, 5000);
    for (metric, layout) in KINDS {
        let (builder, counting) = (Builder::new().metric(metric).layout(layout), Awkward::new(&values));
        let graph = builder.build_from(&counting).unwrap();
        let reads = counting.reads.load(Relaxed);
        for failing in (0..12).map(|step| step * step * (reads - 1) / 121) {
            assert_eq!(
                builder.build_from(&Awkward { failing, ..Awkward::new(&values) }).unwrap_err(),
                Fault::Disk(failing)
            );
        }
        for search in [Search::nearest(5), Search::nearest(5).exact()] {
            let source = Awkward { failing: 9, ..Awkward::new(&values) };
            assert_eq!(answers(&graph, &source, search, Scope::default()), Err(Fault::Disk(9)));
        }
    }
    for shortfall in [[1, 0], [0, 1]] {
        let outcome = Builder::new().build_from(&Awkward { shortfall, ..Awkward::new(&values) });
        assert!(matches!(outcome, Err(Fault::Core(error)) if error.kind() == ErrorKind::Mismatch));
    }
}

/// The format versions that have fixtures.
const VERSIONS: [u32; 2] = [3, 4];

fn fixture_path(version: u32, (metric, layout): (Metric, Layout)) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join(format!("tests/fixtures/v{version}-{layout:?}-{metric:?}.graph").to_lowercase())
}

/// The number of rows in each fixture. It is enough for the graph to be split into cells, which are the groups of near
/// vertices that a filtered search scans, so that the fixtures hold those too.
const FIXTURE_ROWS: usize = 720;

#[test]
#[ignore = "writes the fixtures of a new format version; those of a released one never change"]
fn write_fixtures() {
    let values = values(1, FIXTURE_ROWS);
    for kind @ (metric, layout) in KINDS.into_iter().take(3) {
        let graph = Builder::new().metric(metric).layout(layout).build(Matrix::new(&values, DIM).unwrap()).unwrap();
        graph.write_to(std::fs::File::create_new(fixture_path(VERSIONS[VERSIONS.len() - 1], kind)).unwrap()).unwrap();
    }
}

#[test]
fn stored_graphs_open_in_place_and_damage_is_found() {
    let values = values(1, FIXTURE_ROWS);
    let (rows, five, all) = (Matrix::new(&values, DIM).unwrap(), Search::nearest(5).beam(20), Scope::default());
    for (version, kind) in VERSIONS.into_iter().flat_map(|version| KINDS[..3].iter().map(move |&kind| (version, kind)))
    {
        let stored = Buffer::copied(&std::fs::read(fixture_path(version, kind)).unwrap()).unwrap();
        let graph = BorrowedGraph::new(&stored).unwrap();
        graph.verify(rows).unwrap();
        let (truth, found) =
            (answers(&graph, &rows, five.exact(), all).unwrap(), answers(&graph, &rows, five, all).unwrap());
        assert!(found.iter().zip(&truth).filter(|(ours, theirs)| ours == theirs).count() >= 135, "{kind:?}");
        assert!(*bytes(&graph) == *stored);

        for at in random::sample(0, stored.len(), 150) {
            let mut damaged = Buffer::copied(&stored).unwrap();
            damaged.as_mut().unwrap()[at] ^= 0x90;
            let opened = Graph::from_shared(damaged).inspect(|graph| _ = answers(graph, &rows, five, all).unwrap());
            let kind = opened.and_then(|graph| graph.verify(rows)).unwrap_err().kind();
            assert!([ErrorKind::Unsound, ErrorKind::NewerFormat].contains(&kind), "byte {at}");
        }
        assert_eq!(BorrowedGraph::new(&stored[..stored.len() - 1]).unwrap_err().kind(), ErrorKind::Unsound);
    }
}

#[test]
fn what_a_borrowed_graph_hands_out_outlives_its_bytes() {
    let values = values(1, 800);
    let (rows, builder) = (Matrix::new(&values, DIM).unwrap(), Builder::new().metric(Metric::Cosine));
    let original = builder.build(rows).unwrap();
    let mut stored = bytes(&original);
    let borrowed = BorrowedGraph::new(&stored).unwrap();
    let (codec, rebuilt) = (borrowed.codec().unwrap(), builder.rebuild(&borrowed, &rows).unwrap());
    drop(borrowed);
    stored.as_mut().unwrap().fill(0);
    assert!(Some(codec) == original.codec() && *bytes(&rebuilt) == *bytes(&original));
}

#[test]
fn several_graphs_share_a_codec_and_give_one_answer() {
    let values = values(1, 9000);
    let (all, ten) = (Matrix::new(&values, DIM).unwrap(), Search::nearest(10));
    let parts = [0..6000, 6000..8990, 8990..9000].map(|part| all.rows(part).unwrap());
    let main = Builder::new().build(parts[0]).unwrap();
    let codec = main.codec().unwrap();
    let mut recent = Graph::from_shared(bytes(&Builder::new().codec(&codec).build(parts[1]).unwrap())).unwrap();
    assert!(recent.share_codec(&codec) && !Builder::new().build(parts[1]).unwrap().share_codec(&codec));
    assert_ne!(
        Builder::new().metric(Metric::Cosine).codec(&codec).build(parts[1]).unwrap().codec().as_ref(),
        Some(&codec)
    );

    let (queries, mut scratch) = (self::values(2, 30), Scratch::default());
    let mut queries = scratch.start(Metric::L2, Matrix::new(&queries, DIM).unwrap(), &ten).unwrap();
    for (graph, rows) in [main, recent, Graph::without_edges(&parts[2], Metric::L2).unwrap()].iter().zip(&parts) {
        queries.search(graph, rows, &Scope::default()).unwrap();
    }
    let truth = answers(&Graph::without_edges(&all, Metric::L2).unwrap(), &all, ten, Scope::default()).unwrap();
    let found = queries.found().flat_map(|found| found.neighbors());
    assert!(found.zip(truth).filter(|(ours, theirs)| ours.key == theirs.key).count() >= 295);
}

#[test]
fn a_cursor_fails_if_its_graphs_become_more_or_fewer() {
    let values = values(1, 100);
    let rows = Matrix::new(&values, DIM).unwrap();
    let graph = Graph::without_edges(&rows, Metric::L2).unwrap();
    for later in [0, 1, 3] {
        let mut count = 2;
        let search_graphs = |queries: &mut Queries<'_>| {
            (0..std::mem::replace(&mut count, later)).try_for_each(|_| queries.search(&graph, &rows, &Scope::default()))
        };
        let mut cursor = Cursor::new(Metric::L2, &[0.0; DIM], &Search::nearest(5), search_graphs).unwrap();
        assert_eq!(cursor.next_page(5).unwrap().len(), 5);
        assert_eq!(cursor.next_page(5).unwrap_err().kind(), ErrorKind::Mismatch);
    }
}

#[test]
fn errors_have_kinds_and_keep_their_variants() {
    let values = values(1, 100);
    let rows = Matrix::new(&values, DIM).unwrap();
    let (graph, one) = (Builder::new().build(rows).unwrap(), Search::nearest(1));
    let cosine = Graph::without_edges(&rows, Metric::Cosine).unwrap();
    let mut scratch = Scratch::default();
    let other_metric = scratch.start(Metric::L2, rows, &one).unwrap().search(&cosine, &rows, &Scope::default());
    let loop_layer = rnnd_graph::CsrLayer::new(&[0], &[0, 1], &[0]);
    for (error, kind) in [
        (answers(&graph, &rows, Search::nearest(0), Scope::default()).err(), ErrorKind::OutOfRange),
        (answers(&graph, &rows, one, Scope::default().weight(f64::NAN)).err(), ErrorKind::OutOfRange),
        (Builder::new().threads(0).build(rows).err(), ErrorKind::OutOfRange),
        (answers(&graph, &rows.rows(0..99).unwrap(), one, Scope::default()).err(), ErrorKind::Mismatch),
        (answers(&graph, &rows, one, Scope::default().keys(&[1])).err(), ErrorKind::Mismatch),
        (graph.filter(RowSet::new(5, []).unwrap()).err(), ErrorKind::Mismatch),
        (other_metric.err(), ErrorKind::Mismatch),
        (Graph::from_csr(rows, Metric::L2, Layout::Lean, &[loop_layer], &[]).err(), ErrorKind::Unsound),
    ] {
        assert!(matches!(&error, Some(error @ Error::Invalid(_)) if error.kind() == kind), "{error:?}");
    }
    assert_eq!(Search::nearest(0).check().unwrap_err().to_string(), "k must be from 1 to 16777216, but is 0");
    let limited = Builder::new().memory(1000, |_| None::<Vec<u8>>).build(rows).unwrap_err();
    assert!(matches!(limited, Error::MemoryLimit { needed, limit: 1000 } if needed >= Builder::least_memory(100)));
}
