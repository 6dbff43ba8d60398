//! A pool of working memory that the parallel tasks of builds and joins reuse, since fresh memory would cost page
//! faults.

use std::sync::Mutex;

/// The scratch values that no task is using.
#[derive(Default)]
pub(crate) struct ScratchPool<T>(Mutex<Vec<T>>);

impl<T: Default> ScratchPool<T> {
    /// Runs `task` with an idle scratch value, or with a new one if none is idle.
    pub fn lend<R>(&self, task: impl FnOnce(&mut T) -> R) -> R {
        let mut scratch = self.0.lock().ok().and_then(|mut idle| idle.pop()).unwrap_or_default();
        let result = task(&mut scratch);
        if let Ok(mut idle) = self.0.lock() {
            idle.push(scratch);
        }
        result
    }
}
