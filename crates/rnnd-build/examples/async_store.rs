//! Serves searches on tokio, from rows that are read asynchronously.
//!
//! Run it with `cargo run --release -p rnnd-build --example async_store`.
//!
//! Only the graph is in memory. Each search walks the graph without reading a row, and then waits for the few rows
//! whose exact distances it needs. The rows here are synthetic and lie in a file, but they could as well be in an
//! object store.

use std::io::SeekFrom;
use std::path::PathBuf;
use std::sync::Arc;

use rnnd_build::Builder;
use rnnd_graph::{Candidate, Graph, Matrix, Neighbor, Scope, Scratch, Search};
use tokio::io::{AsyncReadExt, AsyncSeekExt};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error + Send + Sync>>;

const DIM: usize = 48;
const ROW_BYTES: usize = DIM * size_of::<f32>();

struct Store {
    graph: Graph,
    rows_path: PathBuf,
}

impl Store {
    /// Reads the `wanted` rows from the file, and returns their values back to back.
    async fn fetch(&self, wanted: &[Candidate]) -> Result<Vec<f32>> {
        let (mut file, mut values) = (tokio::fs::File::open(&self.rows_path).await?, vec![0.0; wanted.len() * DIM]);
        for (candidate, row) in wanted.iter().zip(values.chunks_exact_mut(DIM)) {
            file.seek(SeekFrom::Start(u64::from(candidate.row) * ROW_BYTES as u64)).await?;
            file.read_exact(bytemuck::cast_slice_mut(row)).await?;
        }
        Ok(values)
    }

    /// Returns the ten rows nearest to a `query`, and the number of times that the search waited for rows.
    async fn search(&self, query: &[f32]) -> Result<(Vec<Neighbor>, usize)> {
        // A busy server would keep a pool of `Scratch` values, since a fresh one has to allocate.
        let (mut scratch, mut rounds) = (Scratch::default(), 0);
        let mut queries = scratch.start(self.graph.metric(), Matrix::new(query, DIM)?, &Search::nearest(10))?;
        let mut steps = queries.begin(&self.graph, &Scope::default(), ROW_BYTES)?;
        while !steps.wanted().is_empty() {
            let rows = self.fetch(steps.wanted()).await?;
            steps.measure(Matrix::new(&rows, DIM)?, &Scope::default())?;
            rounds += 1;
        }
        Ok((queries.found().flat_map(|found| found.neighbors()).collect(), rounds))
    }
}

/// A synthetic row: a point on a smooth surface of six dimensions.
fn synthetic_row(number: usize) -> [f32; DIM] {
    let coordinates = [2.0f64, 3.0, 5.0, 7.0, 11.0, 13.0].map(|prime| (number as f64 * prime.sqrt()).fract());
    std::array::from_fn(|at| (coordinates[at % 6] * 3.0 + coordinates[at / 8] + at as f64).sin() as f32)
}

fn main() -> Result<()> {
    const ROWS: usize = 20_000;
    const QUERIES: usize = 100;
    let (values, file) = (Vec::from_iter((0..ROWS).flat_map(synthetic_row)), tempfile::NamedTempFile::new()?);
    std::fs::write(&file, bytemuck::cast_slice(&values))?;
    let rows = Matrix::new(&values, DIM)?;
    let store = Arc::new(Store { graph: Builder::new().build(rows)?, rows_path: file.path().into() });

    let runtime = tokio::runtime::Builder::new_multi_thread().build()?;
    let serve = |number: usize| {
        let store = Arc::clone(&store);
        runtime.spawn(async move { store.search(&synthetic_row(number)).await })
    };
    let (tasks, mut scratch, mut all_rounds) =
        (Vec::from_iter((ROWS..ROWS + QUERIES).map(serve)), Scratch::default(), 0);
    for (number, task) in (ROWS..).zip(tasks) {
        let (neighbors, rounds) = runtime.block_on(task)??;
        let from_slice = store.graph.search(rows, &synthetic_row(number), &Search::nearest(10), &mut scratch)?;
        assert!(neighbors.len() == 10 && from_slice.neighbors().eq(neighbors));
        all_rounds += rounds;
    }
    println!("{QUERIES} searches waited for rows {all_rounds} times, and gave the answers of searches in memory");
    Ok(())
}

#[test]
fn runs() {
    main().unwrap();
}
