//! Tests that thread pools and locks on index files behave correctly across a `fork`.
//!
//! The test has a binary to itself, since a fork would copy any locks that other tests hold.

#![cfg(unix)]

use std::io::{Read, Write};

use rnnd::{Index, IndexLock, Rows, Search};
use rnnd_graph::{Graph, Layout, Matrix, Metric};

/// Runs `job` in a child process, and returns the child's process id. The child's exit status is zero if `job` returns
/// true.
fn fork(job: impl FnOnce() -> bool) -> libc::pid_t {
    // SAFETY: a child may only run Rust code if no other thread held a lock at the fork. This binary has one test, and
    // the pools' threads are idle. The child leaves through `_exit` once `job` returns.
    unsafe {
        let child = libc::fork();
        if child == 0 {
            libc::alarm(120);
            libc::_exit(i32::from(!job()));
        }
        child
    }
}

fn succeeds(child: libc::pid_t) -> bool {
    let mut status = -1;
    // SAFETY: `waitpid` writes only to `status`, which is a live local.
    unsafe { libc::waitpid(child, &mut status, 0) };
    status == 0
}

fn a_child_does_all_that_its_parent_did(values: &[f32]) {
    let work = || {
        let (rows, mut index) = (Rows::new(values, 16)?, Index::builder().build(Rows::new(values, 16)?)?);
        index.rebuild()?;
        let (folder, matrix) = (tempfile::tempdir()?, Matrix::new(values, 16)?);
        Index::builder().build_shards(Rows::new(values, 16)?, 2, &folder)?;
        let csr = rnnd_build::Builder::new().build(matrix)?.to_csr()?;
        let graph = Graph::from_csr(matrix, Metric::L2, Layout::Lean, &csr.layers(), csr.copies())?;
        graph.verify(matrix).and(graph.stats()).and(Graph::without_edges(&matrix, Metric::Cosine))?;
        index.search_batch(&rows, &Search::nearest(3))
    };
    let in_parent = work().unwrap();
    assert!(succeeds(fork(|| work().ok() == Some(in_parent))));
}

fn a_lock_ends_with_its_holder_although_that_has_a_child(values: &[f32]) {
    let (file, (mut from, mut to)) = (tempfile::NamedTempFile::new().unwrap(), std::io::pipe().unwrap());
    let (mut started, mut starting) = std::io::pipe().unwrap();
    let holder = fork(|| {
        let (mut lock, index) =
            (IndexLock::acquire(&file).unwrap(), Index::builder().build(Rows::new(values, 16).unwrap()));
        lock.save(index.as_ref().unwrap()).unwrap();
        // The holder's own child reports whether it was refused a save through the inherited lock, and then stays alive
        // until the test has checked that the lock is free.
        fork(|| {
            starting.write_all(&[u8::from(lock.save(&index.unwrap()).is_err())]).and(from.read_exact(&mut [0])).is_ok()
        });
        // The holder exits without releasing the lock, as if it had been killed.
        std::mem::forget(lock);
        true
    });
    let mut child_was_refused = [0];
    started.read_exact(&mut child_was_refused).unwrap();
    let is_free = succeeds(holder) && IndexLock::try_acquire(&file).unwrap().is_some();
    to.write_all(&[0]).unwrap();
    assert!(is_free && child_was_refused == [1]);
}

#[test]
fn no_pool_or_lock_outlives_a_fork() {
    let values: Vec<f32> = (0..160_000u32).map(|at| (at as f32).powi(2).sin()).collect();
    a_child_does_all_that_its_parent_did(&values);
    a_lock_ends_with_its_holder_although_that_has_a_child(&values[..160]);
}
