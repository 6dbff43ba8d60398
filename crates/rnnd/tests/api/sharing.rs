//! Tests sharing one index among threads, and one index file among several writers.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{RwLock, mpsc};

use rayon::prelude::*;
use rnnd::{Error, Index, IndexLock, Metric, Rows, Search, SharedIndex};

use crate::support::{Rng, build, rows};

#[test]
fn a_search_goes_on_in_the_middle_of_a_rebuild() {
    let base = Rng(1).sheet(3000, 16);
    let shared = SharedIndex::new(build(Metric::L2, &base));
    let searched = AtomicBool::new(false);
    let search = |_| searched.store(shared.search(&base[9], 1).unwrap()[0].id == 9, Relaxed);
    shared.change(|index| index.remove([9]).and_then(|_| index.changes().progress(search).rebuild())).unwrap();
    assert!(searched.load(Relaxed) && !shared.snapshot().contains(9));
    assert!(
        shared.change(|index| index.remove([1]).and(Err::<(), _>(Error::Cancelled))).is_err()
            && shared.snapshot().contains(1)
    );
    assert!(shared.change(|_| shared.change(Index::rebuild)).is_err());
}

#[test]
fn readers_and_writers_on_one_pool_do_not_deadlock() {
    let (done, finished) = mpsc::channel();
    std::thread::spawn(move || {
        let base = Rng(1).sheet(3000, 16);
        let (locked, shared) = (RwLock::new(build(Metric::L2, &base)), SharedIndex::new(build(Metric::L2, &base)));
        let job = |at: usize| match at % 50 {
            0 => locked.write().unwrap().rebuild().unwrap(),
            25 => shared
                .change(|index| index.search_batch(&rows(&base), &Search::nearest(1)).and_then(|_| index.rebuild()))
                .unwrap(),
            _ => assert_eq!(locked.read().unwrap().search(&base[at], 1).unwrap(), shared.search(&base[at], 1).unwrap()),
        };
        rayon::ThreadPoolBuilder::new()
            .num_threads(2)
            .build()
            .unwrap()
            .install(|| (0..400).into_par_iter().with_max_len(1).for_each(job));
        done.send(()).unwrap();
    });
    finished.recv_timeout(std::time::Duration::from_secs(300)).unwrap();
}

#[test]
fn writers_of_one_file_take_turns() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.rnnd");
    build(Metric::L2, &Rng(1).sheet(500, 1)).save(&path).unwrap();
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                let mut lock = IndexLock::acquire(&path).unwrap();
                let mut index = lock.load().unwrap();
                index.add(Rows::new(&[1.0], 1).unwrap()).unwrap();
                lock.save(&index).unwrap();
            });
        }
    });
    assert_eq!(Index::load(&path).unwrap().len(), 508);
}
