//! Tests that work which is confined to the calling thread, or to the caller's own pool, starts no other thread.
//!
//! The test counts the threads of its process, so it has a test binary to itself.

#![cfg(target_os = "linux")]

use std::sync::Mutex;

use rnnd::{Index, Rows, Search, Store, on_calling_thread};
use rnnd_graph::{Graph, Matrix, Metric};

fn threads() -> usize {
    std::fs::read_dir("/proc/self/task").unwrap().count()
}

/// Builds, changes and searches an index on one thread. Returns the index's bytes, or `None` if a callback ran on
/// another thread or the number of threads has changed.
fn work_alone(values: &[f32]) -> Option<Vec<u8>> {
    let (before, caller, calls_elsewhere) = (threads(), std::thread::current().id(), Mutex::new(0));
    let watch = || {
        *calls_elsewhere.lock().unwrap() += usize::from(std::thread::current().id() != caller);
        false
    };
    let (rows, matrix) =
        (|count: usize| Rows::new(&values[..16 * count], 16).unwrap(), Matrix::new(values, 16).unwrap());
    rnnd_build::Builder::new().threads(1).cancel(watch).build(matrix).unwrap();
    for count in [10, 9000] {
        Graph::without_edges(&matrix.rows(0..count).unwrap(), Metric::Cosine).unwrap();
    }
    let mut index = Index::builder().threads(1).store(Store::EightBit).cancel(watch).build(rows(6000)).unwrap();
    [1, 100, 3000].into_iter().for_each(|count| index.add(rows(count)).unwrap());
    index.remove(0..50).and(index.search(&values[..16], 10)).unwrap();
    let mut bytes = Vec::new();
    let store_and_search = || {
        index.write_to(&mut bytes)?;
        Index::from_bytes(&bytes)?.search_batch(&rows(200), &Search::nearest(10).cancel(&watch))
    };
    on_calling_thread(store_and_search).unwrap().unwrap();
    (threads() == before && *calls_elsewhere.lock().unwrap() == 0).then_some(bytes)
}

/// Returns whether a build that is called inside the caller's rayon pool runs on that pool, and starts no other.
fn uses_the_hosts_pool(values: &[f32]) -> bool {
    let pool = rayon::ThreadPoolBuilder::new().num_threads(2).build().unwrap();
    let (before, builder) = (threads(), Index::builder().cancel(|| pool.current_thread_index().is_none()));
    pool.install(|| builder.build(Rows::new(values, 16).unwrap())).is_ok() && threads() == before
}

fn holds_in_a_forked_child(check: impl FnOnce() -> bool) -> bool {
    let mut status = -1;
    // SAFETY: a child may only run Rust code if no other thread held a lock at the fork. This binary has one test, and
    // the pools' threads are idle. The child leaves through `_exit`, so it never unwinds into the test harness.
    // `waitpid` writes only to `status`.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::alarm(120);
            libc::_exit(i32::from(!std::panic::catch_unwind(std::panic::AssertUnwindSafe(check)).unwrap_or(false)));
        }
        libc::waitpid(child, &mut status, 0);
    }
    status == 0
}

#[test]
fn work_on_the_calling_thread_starts_no_other() {
    let values: Vec<f32> = (0..160_000u32).map(|at| (at as f32).powi(2).sin()).collect();
    let bytes = work_alone(&values).expect("no thread was started");
    // This build starts rayon's global pool. A forked child inherits that pool without its threads, and would hang if
    // it used it.
    Index::builder().build(Rows::new(&values, 16).unwrap()).unwrap();
    assert!(holds_in_a_forked_child(|| threads() == 1 && work_alone(&values) == Some(bytes)));
    assert!(holds_in_a_forked_child(|| uses_the_hosts_pool(&values)));
    assert!(std::panic::catch_unwind(|| on_calling_thread(|| panic!("the job's own"))).is_err());
    assert_eq!(rayon::current_thread_index(), None);
}
