//! Serves filtered queries from several threads, while another thread changes the index.

use std::sync::RwLock;
use std::thread;

use rnnd::{Index, Metric, Result, Rows, Search};

const DIM: usize = 32;
const TENANTS: u64 = 4;

/// A synthetic embedding.
fn embed(id: u64) -> Vec<f32> {
    (1..=DIM).map(|axis| (id as f32 * (axis as f32).sqrt()).sin()).collect()
}

fn serve(index: &RwLock<Index>, tenant: u64) -> Result<()> {
    let is_ours = |id: u64| id % TENANTS == tenant;
    let (search, mut hits) = (Search::nearest(3).filter(&is_ours), Vec::new());
    for request in 0..1000 {
        index.read().expect("no writer panics").search_with(&embed(request), &search, &mut hits)?;
    }
    println!("tenant {tenant}, last answer: {hits:?}");
    Ok(())
}

fn main() -> Result<()> {
    let values: Vec<f32> = (0..50_000).flat_map(embed).collect();
    let index = &RwLock::new(Index::builder().metric(Metric::Cosine).build(Rows::owned(values, DIM)?)?);
    thread::scope(|scope| {
        let servers: Vec<_> = (0..TENANTS).map(|tenant| scope.spawn(move || serve(index, tenant))).collect();
        for id in 50_000..50_100 {
            index.write().expect("no writer panics").add(Rows::new(&embed(id), DIM)?.ids([id])?)?;
        }
        servers.into_iter().try_for_each(|server| server.join().expect("no server panics"))
    })
}
