//! Uses the core crates (`rnnd-distance`, `rnnd-graph` and `rnnd-build`) in a program that keeps its own rows, keys and
//! threads. It builds a graph, runs a filtered search, and exports and restores the edges.
//!
//! Run it with `cargo run --release -p rnnd-build --example embed`.

use rnnd_build::Builder;
use rnnd_distance::{Isa, Matrix, Metric};
use rnnd_graph::{Graph, Layout, Scratch, Search};

const DIM: usize = 48;

/// A synthetic embedding.
fn embed(number: usize) -> impl Iterator<Item = f32> {
    (1..=DIM).map(move |axis| (number as f32 * (axis as f32).sqrt()).sin())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    // The program stores the rows and keys itself. Builds and searches borrow the rows, and answer in row numbers.
    let keys: Vec<String> = (0..50_000).map(|number| format!("note-{number}")).collect();
    let values: Vec<f32> = (0..keys.len()).flat_map(embed).collect();
    let rows = Matrix::new(&values, DIM)?;

    let pool = rayon::ThreadPoolBuilder::new().num_threads(2).build()?;
    let graph = pool.install(|| Builder::new().metric(Metric::Cosine).build(rows))?;
    println!("{graph:?} takes {} bytes beside the rows", graph.bytes());

    // Keep one `Scratch` for each thread. Once it has served a few searches, similar ones allocate nothing.
    let (query, mut scratch) = (Vec::from_iter(embed(1234)), Scratch::default());
    let is_even = |row: u32| row.is_multiple_of(2);
    let search = Search::nearest(3).filter(&is_even).budget(100_000);
    let found = graph.search(rows, &query, &search, &mut scratch)?;
    for neighbor in found.neighbors() {
        let row = &values[neighbor.row as usize * DIM..][..DIM];
        let checked = Isa::current()?.distance(Metric::Cosine, &query, row)?;
        println!("{} at {:.4}, measured again {checked:.4}", keys[neighbor.row as usize], neighbor.distance);
    }
    println!("{} distances; out of budget: {}", found.distance_evals(), found.ran_out());

    // The edges can be exported as flat slices in compressed sparse row (CSR) form, to be stored in any way.
    // `Graph::from_csr` validates them.
    let csr = graph.to_csr()?;
    println!("{} edges in the bottom layer", csr.layers()[0].targets.len());
    let restored = Graph::from_csr(rows, Metric::Cosine, Layout::Auto, &csr.layers(), csr.copies())?;
    let nearest = restored.search(rows, &query, &Search::nearest(1), &mut scratch)?.neighbors().next();
    println!("the restored graph finds {:?}", nearest.map(|neighbor| &keys[neighbor.row as usize]));
    Ok(())
}
