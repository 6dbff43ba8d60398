//! The one-byte spin lock that guards each vertex's edge list in `EdgeLists` while a graph is built.

use std::sync::atomic::AtomicUsize;
use std::time::Duration;

#[cfg(rnnd_loom)]
use loom::{
    hint::spin_loop,
    sync::atomic::{AtomicBool, Ordering},
    thread::yield_now,
};
#[cfg(not(rnnd_loom))]
use std::{
    hint::spin_loop,
    sync::atomic::{AtomicBool, Ordering},
    thread::yield_now,
};

/// A waiting thread spins this many times before it starts to yield. A build holds a lock for tens of nanoseconds, so a
/// longer wait suggests that the holder has been descheduled.
const SPINS: u32 = if cfg!(rnnd_loom) { 1 } else { 64 };

#[derive(Debug, Default)]
pub(crate) struct Lock(AtomicBool);

/// The total number of nanoseconds that threads have spent waiting for locks.
#[derive(Debug, Default)]
pub(crate) struct Waits(AtomicUsize);

impl Waits {
    /// Returns the total wait, and resets it to zero.
    pub fn take(&self) -> Duration {
        Duration::from_nanos(self.0.swap(0, Ordering::Relaxed) as u64)
    }
}

/// A guard that releases the lock when it is dropped. A panic releases the lock too, and does not poison it.
pub(crate) struct Held<'a>(&'a Lock);

impl Lock {
    #[inline(always)]
    pub fn hold(&self, waits: &Waits) -> Held<'_> {
        if !self.try_take() {
            self.wait(waits);
        }
        Held(self)
    }

    #[inline(always)]
    fn try_take(&self) -> bool {
        self.0.compare_exchange(false, true, Ordering::Acquire, Ordering::Relaxed).is_ok()
    }

    #[cold]
    fn wait(&self, waits: &Waits) {
        let (start, mut spins) = (rnnd_support::Stopwatch::start(), 0);
        while self.0.load(Ordering::Relaxed) || !self.try_take() {
            if spins < SPINS {
                spins += 1;
                spin_loop();
            } else {
                yield_now();
            }
        }
        waits.0.fetch_add(start.elapsed().as_nanos() as usize, Ordering::Relaxed);
    }
}

impl Drop for Held<'_> {
    #[inline(always)]
    fn drop(&mut self) {
        self.0.0.store(false, Ordering::Release);
    }
}

#[cfg(all(test, rnnd_loom))]
mod model {
    use loom::cell::UnsafeCell;
    use loom::sync::Arc;

    use super::{Lock, Waits};
    use crate::adjacency::{Edge, EdgeLists};

    /// Loom fails this test if, in any interleaving, the lock does not order two accesses to the cell.
    #[test]
    fn the_lock_excludes_and_publishes() {
        loom::model(|| {
            let shared = Arc::new((Lock::default(), UnsafeCell::new(0)));
            let count = |shared: &(Lock, UnsafeCell<u32>)| {
                let _held = shared.0.hold(&Waits::default());
                // SAFETY: no other thread may access the cell meanwhile. Every access holds the lock, and that the lock
                // excludes other threads is what loom checks here.
                shared.1.with_mut(|count| unsafe { std::mem::replace(&mut *count, *count + 1) })
            };
            let theirs = Arc::clone(&shared);
            let other = loom::thread::spawn(move || count(&theirs));
            count(&shared);
            count(&shared);
            other.join().unwrap();
            assert_eq!(count(&shared), 3);
        });
    }

    #[test]
    fn racing_posts_leave_the_same_list() {
        loom::model(|| {
            let lists = Arc::new(EdgeLists::new(1, 2).unwrap());
            let post = |lists: &EdgeLists, targets: [u32; 2]| {
                targets.into_iter().for_each(|target| _ = lists.lock(0).post(Edge::new(target, target as f32)));
            };
            let theirs = Arc::clone(&lists);
            let other = loom::thread::spawn(move || post(&theirs, [3, 1]));
            post(&lists, [2, 1]);
            other.join().unwrap();
            let mut targets: Vec<_> = lists.lock(0).edges().map(Edge::target).collect();
            targets.sort_unstable();
            assert_eq!(targets, [1, 2]);
        });
    }
}
