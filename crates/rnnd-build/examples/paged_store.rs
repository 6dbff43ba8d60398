//! A small vector store that uses only `rnnd-build` and `rnnd-graph`. Its rows lie in the pages of a file, behind a
//! small cache, and are read through `RowSource`. Its graph is in a separate file, which is memory-mapped.
//!
//! Run it with `cargo run --release -p rnnd-build --example paged_store`.

use std::cell::Cell;
use std::fs::File;
use std::io::{self, BufWriter, Read, Seek, SeekFrom, Write};
use std::path::Path;
use std::sync::{Arc, Mutex};

use rnnd_build::Builder;
use rnnd_graph::{Graph, Matrix, Metric, Neighbor, Row, RowSource, Scope, Scratch, Search};

const PAGE_BYTES: usize = 64 << 10;
const CACHED_PAGES: usize = 8;
const DIM: usize = 96;
/// A page holds only whole rows, and is padded at its end.
const ROWS_PER_PAGE: usize = PAGE_BYTES / size_of::<[f32; DIM]>();

#[derive(Debug)]
enum StoreError {
    /// The number of a page that could not be read, and the cause.
    Page(usize, io::Error),
    Index(rnnd_graph::Error),
}

impl From<rnnd_graph::Error> for StoreError {
    fn from(error: rnnd_graph::Error) -> Self {
        Self::Index(error)
    }
}

impl std::fmt::Display for StoreError {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Page(page, cause) => write!(f, "page {page}: {cause}"),
            Self::Index(error) => error.fmt(f),
        }
    }
}

impl std::error::Error for StoreError {}

/// Reads pages through a direct-mapped cache: page `n` can only be in slot `n % CACHED_PAGES`.
struct Pager {
    file: File,
    cache: [Option<(usize, Arc<[f32]>)>; CACHED_PAGES],
}

impl Pager {
    fn page(&mut self, number: usize) -> io::Result<Arc<[f32]>> {
        let slot = &mut self.cache[number % CACHED_PAGES];
        if let Some((_, page)) = slot.as_ref().filter(|(cached, _)| *cached == number) {
            return Ok(Arc::clone(page));
        }
        let mut page = vec![0.0; PAGE_BYTES / size_of::<f32>()];
        self.file.seek(SeekFrom::Start((number * PAGE_BYTES) as u64))?;
        self.file.read_exact(bytemuck::cast_slice_mut(&mut page))?;
        Ok(Arc::clone(&slot.insert((number, page.into())).1))
    }
}

struct PagedRows {
    pager: Mutex<Pager>,
    len: usize,
}

impl PagedRows {
    fn create(path: &Path, rows: &[[f32; DIM]]) -> io::Result<Self> {
        let mut file = File::options().read(true).write(true).create_new(true).open(path)?;
        for rows in rows.chunks(ROWS_PER_PAGE) {
            file.write_all(bytemuck::cast_slice(rows))?;
            file.write_all(&vec![0; PAGE_BYTES - size_of_val(rows)])?;
        }
        Ok(Self { pager: Mutex::new(Pager { file, cache: Default::default() }), len: rows.len() })
    }
}

impl RowSource for PagedRows {
    type Error = StoreError;

    fn len(&self) -> usize {
        self.len
    }

    fn dim(&self) -> usize {
        DIM
    }

    fn read(&self, rows: &[u32], lend: &mut dyn FnMut(usize, Row<'_>)) -> Result<(), StoreError> {
        for (at, &row) in rows.iter().enumerate() {
            let (number, slot) = (row as usize / ROWS_PER_PAGE, row as usize % ROWS_PER_PAGE);
            let page = self.pager.lock().expect("no read panics").page(number);
            lend(at, Row::new(&page.map_err(|cause| StoreError::Page(number, cause))?[slot * DIM..][..DIM]));
        }
        Ok(())
    }
}

fn nearest(
    graph: &Graph,
    rows: &PagedRows,
    query: &[f32],
    allow: &dyn Fn(u32) -> bool,
    scratch: &mut Scratch,
) -> Result<Vec<Neighbor>, StoreError> {
    let mut queries = scratch.start(graph.metric(), Matrix::new(query, DIM)?, &Search::nearest(5))?;
    queries.search(graph, rows, &Scope::default().filter(allow))?;
    Ok(queries.found().flat_map(|found| found.neighbors()).collect())
}

/// A synthetic embedding.
fn embed(number: usize) -> [f32; DIM] {
    let traits: [f32; 8] = std::array::from_fn(|at| (number as f32 * (2.0 + at as f32).ln()).sin());
    std::array::from_fn(|axis| (1..).zip(traits).map(|(at, value)| value * ((at * at * axis) as f32).cos()).sum())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (folder, values) = (tempfile::tempdir()?, Vec::from_iter((0..20_000).map(embed)));
    let (rows_path, graph_path) = (folder.path().join("rows"), folder.path().join("graph"));
    let (rows, builder) = (PagedRows::create(&rows_path, &values)?, Builder::new().metric(Metric::Cosine));

    println!("{:?}", builder.estimate(&rows)?);
    builder.build_from(&rows)?.write_to(BufWriter::new(File::create_new(&graph_path)?))?;
    // SAFETY: mapping requires that the file does not change meanwhile. It is in this program's own temporary folder,
    // and is not written again.
    let graph = Graph::from_shared(unsafe { memmap2::Mmap::map(&File::open(&graph_path)?)? })?;
    graph.verify_with(&rows, &[])?;

    // A `Scope` accepts a filter that is not `Sync`, such as one that consults a database transaction.
    let (asked, mut scratch) = (Cell::new(0), Scratch::default());
    let is_visible = |row: u32| {
        asked.set(asked.get() + 1);
        !row.is_multiple_of(3)
    };
    // For comparison, the same rows are also given as one slice, which must give the same graph and the same answers.
    let slice = Matrix::new(values.as_flattened(), DIM)?;
    let (in_memory, search) = (builder.build(slice)?, Search::nearest(5).filter(&|row| !row.is_multiple_of(3)));
    for query in (20_000..20_100).map(embed) {
        let found = nearest(&graph, &rows, &query, &is_visible, &mut scratch)?;
        assert!(in_memory.search(slice, &query, &search, &mut scratch)?.neighbors().eq(found));
    }
    println!("{graph:?} answered 100 queries, and asked the filter {} times", asked.get());

    // Once the file of rows is emptied, searches and builds fail with the store's own error.
    File::options().write(true).open(&rows_path)?.set_len(0)?;
    let failures =
        [nearest(&graph, &rows, &embed(7), &is_visible, &mut scratch).err(), builder.build_from(&rows).err()];
    for failure in failures {
        assert!(matches!(&failure, Some(StoreError::Page(_, cause)) if cause.kind() == io::ErrorKind::UnexpectedEof));
        println!("with the file cut off: {failure:?}");
    }
    Ok(())
}

#[test]
fn the_store_works() {
    main().unwrap();
}
