//! Serves filtered queries from several threads, while another thread changes the index and rebuilds it.

use std::thread;

use rnnd::{Index, Metric, Result, Rows, Search, SharedIndex};

const DIM: usize = 32;
const TENANTS: u64 = 4;

/// Returns a made-up embedding for `id`, in place of a real model's.
fn embed(id: u64) -> Vec<f32> {
    (1..=DIM).map(|axis| (id as f32 * (axis as f32).sqrt()).sin()).collect()
}

/// Runs searches that are restricted to one tenant's rows. No search waits for a change, and each search sees either
/// the whole of a change or none of it.
fn serve(index: &SharedIndex, tenant: u64) -> Result<()> {
    let is_ours = |id: u64| id % TENANTS == tenant;
    let (search, mut hits) = (Search::nearest(3).filter(&is_ours), Vec::new());
    for request in 0..1000 {
        index.search_with(&embed(request), &search, &mut hits)?;
    }
    println!("tenant {tenant}, last answer: {hits:?}");
    Ok(())
}

fn main() -> Result<()> {
    let values: Vec<f32> = (0..50_000).flat_map(embed).collect();
    let index = &SharedIndex::new(Index::builder().metric(Metric::Cosine).build(Rows::owned(values, DIM)?)?);
    thread::scope(|scope| {
        let servers: Vec<_> = (0..TENANTS).map(|tenant| scope.spawn(move || serve(index, tenant))).collect();
        for id in 49_950..50_050 {
            index.change(|index| index.upsert(Rows::new(&embed(id), DIM)?.ids([id])?))?;
        }
        index.change(|index| index.changes().threads(1).rebuild())?;
        servers.into_iter().try_for_each(|server| server.join().expect("no server panics"))
    })
}
