//! Fuzzes `Adjacency`: several threads insert edges and then prune them. Whatever order the threads run in, each list
//! must end up equal to a simple sequential model's.

#![no_main]

use std::collections::BTreeSet;

use rnnd_graph::Adjacency;
use rnnd_support::random;

const THREADS: usize = 3;

/// Returns a pseudo-random length that depends only on the seed and the edge, since `Adjacency` is independent of order
/// only if an edge always has the same length. There are just nine lengths, of either sign, so that many edges tie.
fn length_of(seed: u8, source: u32, target: u32) -> f32 {
    random::below(seed.into(), u64::from(source) << 32 | u64::from(target), 9) as f32 - 4.0
}

/// Calls `each` on all `items`, which are dealt out in turn to `THREADS` threads.
fn on_threads<T: Sync>(items: &[T], each: impl Fn(&T) + Sync) {
    std::thread::scope(|scope| {
        for thread in 0..THREADS {
            let each = &each;
            scope.spawn(move || items.iter().skip(thread).step_by(THREADS).for_each(each));
        }
    });
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[vertices, capacity, sources, seed], bytes)) = data.split_first_chunk() else { return };
    let (vertices, capacity) = (u32::from(vertices), usize::from(capacity % 70));
    let Ok(mut adjacency) = Adjacency::new(vertices as usize, capacity) else { return assert_eq!(capacity, 0) };
    // With few sources, the threads contend for the same locks and the lists fill up.
    let edge = |&[source, target]: &[u8; 2]| (u32::from(source % sources.max(1)), u32::from(target));
    let edges = Vec::from_iter(bytes.as_chunks().0.iter().map(edge));
    let is_valid = |(source, target): (u32, u32)| source != target && source.max(target) < vertices;

    on_threads(&edges, |&(source, target)| {
        let inserted = adjacency.insert(source, target, length_of(seed, source, target));
        assert_eq!(inserted.is_ok(), is_valid((source, target)));
    });
    on_threads(&edges, |&(source, target)| match adjacency.lock(source) {
        Ok(mut list) => list.retain(|other, _| target % 5 != 0 || other != target),
        Err(_) => assert!(source >= vertices),
    });

    let (csr, edges) = (adjacency.to_csr().unwrap(), BTreeSet::from_iter(edges));
    let layer = csr.layers()[0];
    for source in 0..vertices {
        let valid = edges.range((source, 0)..(source + 1, 0)).filter(|&&edge| is_valid(edge));
        let mut expected = Vec::from_iter(valid.map(|&(_, target)| target));
        expected.sort_by(|&a, &b| length_of(seed, source, a).total_cmp(&length_of(seed, source, b)));
        expected.truncate(capacity);
        expected.retain(|target| target % 5 != 0);
        let [start, end] = [source, source + 1].map(|vertex| layer.offsets[vertex as usize] as usize);
        assert_eq!(layer.targets[start..end], expected);
    }
});
