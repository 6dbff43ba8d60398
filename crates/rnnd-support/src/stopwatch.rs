//! [`Stopwatch`], a timer that can be used even on targets that have no clock.

use std::time::{Duration, Instant};

/// Measures elapsed time. On a target without a clock, every reading is zero.
#[derive(Clone, Copy, Debug)]
pub struct Stopwatch(Option<Instant>);

impl Stopwatch {
    /// Starts a stopwatch.
    pub fn start() -> Self {
        // On bare WebAssembly `Instant::now` panics.
        Self(cfg!(not(all(target_family = "wasm", target_os = "unknown"))).then(Instant::now))
    }

    /// Returns the time since the start, and restarts the stopwatch.
    pub fn lap(&mut self) -> Duration {
        let before = std::mem::replace(self, Self::start());
        self.0.zip(before.0).map_or(Duration::ZERO, |(now, before)| now - before)
    }

    /// The time since the start.
    pub fn elapsed(&self) -> Duration {
        self.0.map_or(Duration::ZERO, |start| start.elapsed())
    }
}
