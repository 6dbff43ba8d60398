//! Turns each vertex's list of leaders into each leader's list of vertices, by a parallel counting sort.
//!
//! A group of vertices is split around a few of them, its *leaders*. A leader's *part* is the vertices that have it
//! among their nearest leaders, so a vertex can be in several parts.

use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;
use rnnd_support::{Buffer, OutOfMemory, filled};

/// Vertices in a parallel task.
const TASK: usize = 1 << 15;

/// The vertices of each part.
pub(super) struct Members {
    /// All parts, back to back.
    all: Buffer<u32>,
    /// Where each part starts in `all`, followed by where the last part ends.
    starts: Vec<usize>,
}

impl Members {
    /// Sorts vertices into `count` parts. `nearest` holds `fanout` leader numbers for each vertex, and `id(i)` is the
    /// number of the `i`-th vertex. Leader numbers of `count` or more are padding, and are in no part.
    pub fn gather(
        count: usize,
        fanout: usize,
        nearest: &[u16],
        id: impl Fn(usize) -> u32 + Sync,
    ) -> Result<Self, OutOfMemory> {
        // `cursors` has an entry for each task and part, with one more part for the padding. An entry first counts the
        // task's vertices in that part, and then becomes the index at which the task writes them.
        let mut cursors = filled(nearest.len().div_ceil(TASK * fanout) * (count + 1), 0)?;
        nearest.par_chunks(TASK * fanout).zip(cursors.par_chunks_mut(count + 1)).for_each(|(leaders, sizes)| {
            leaders.iter().for_each(|&leader| sizes[count.min(leader.into())] += 1);
        });
        let (mut starts, mut total) = (Vec::with_capacity(count + 1), 0);
        for part in 0..=count {
            starts.push(total);
            for cursors in cursors.chunks_exact_mut(count + 1) {
                total += std::mem::replace(&mut cursors[part], total);
            }
        }
        let mut members = Buffer::zeroed(total)?;
        let slots = members.as_atomic()?;
        nearest.par_chunks(TASK * fanout).zip(cursors.par_chunks_mut(count + 1)).enumerate().for_each(
            |(task, (nearest, cursors))| {
                for (at, leaders) in (task * TASK..).zip(nearest.chunks_exact(fanout)) {
                    for &leader in leaders {
                        let cursor = &mut cursors[count.min(leader.into())];
                        slots[*cursor].store(id(at), Relaxed);
                        *cursor += 1;
                    }
                }
            },
        );
        Ok(Self { all: members, starts })
    }

    pub fn get(&self, part: usize) -> &[u32] {
        &self.all[self.starts[part]..self.starts[part + 1]]
    }
}
