//! A process of its own, since a fork copies whatever locks other tests hold.

#![cfg(unix)]

use rnnd::{Index, Rows, Search};

#[test]
fn a_forked_child_builds_and_searches() {
    let values: Vec<f32> = (0..48_000u32).map(|at| (at as f32).powi(2).sin()).collect();
    let work = || {
        let (rows, mut index) = (Rows::new(&values, 16)?, Index::builder().build(Rows::new(&values, 16)?)?);
        index.rebuild()?;
        index.search_batch(&rows, &Search::nearest(3))
    };
    let in_parent = work().unwrap();
    // SAFETY: the pool's threads are idle, so the child inherits no lock that is held. It ends without unwinding.
    let status = unsafe {
        let (child, mut status) = (libc::fork(), -1);
        if child == 0 {
            libc::alarm(120);
            libc::_exit(i32::from(work().ok() != Some(in_parent)));
        }
        libc::waitpid(child, &mut status, 0);
        status
    };
    assert_eq!(status, 0);
}
