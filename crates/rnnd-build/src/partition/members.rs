//! From each vertex's leaders to each leader's vertices: a counting sort.

use std::sync::atomic::Ordering::Relaxed;

use rayon::prelude::*;
use rnnd_support::{Buffer, OutOfMemory, filled};

/// Vertices in a parallel task.
const TASK: usize = 1 << 15;

pub(super) struct Members {
    all: Buffer<u32>,
    /// Where each part starts, and where the last ends.
    starts: Vec<usize>,
}

impl Members {
    /// `nearest` holds `fan` leaders per position, and `id` names each position. Leaders from `count` up are padding.
    pub fn gather(
        count: usize,
        fan: usize,
        nearest: &[u16],
        id: impl Fn(usize) -> u32 + Sync,
    ) -> Result<Self, OutOfMemory> {
        // For each task, the size of each part, and then where its share of that goes.
        let mut cursors = filled(nearest.len().div_ceil(TASK * fan) * (count + 1), 0)?;
        nearest.par_chunks(TASK * fan).zip(cursors.par_chunks_mut(count + 1)).for_each(|(leaders, sizes)| {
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
        nearest.par_chunks(TASK * fan).zip(cursors.par_chunks_mut(count + 1)).enumerate().for_each(
            |(task, (nearest, cursors))| {
                for (at, leaders) in (task * TASK..).zip(nearest.chunks_exact(fan)) {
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
