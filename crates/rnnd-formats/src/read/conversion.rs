//! From a file's values to those that are kept, on any thread.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::number::{Encoded, Number};
use super::options::Options;
use crate::Result;
use crate::error::refuse;

#[derive(Clone)]
pub(super) struct Conversion {
    pub kept: Number,
    shared: Arc<Shared>,
}

struct Shared {
    origin: Vec<f64>,
    has_rounded: AtomicBool,
    cancelled: Arc<AtomicBool>,
}

impl Conversion {
    pub fn new(options: &Options, kept: Number) -> Self {
        let (origin, cancelled) = (options.origin.clone(), Arc::clone(&options.cancelled));
        Self { kept, shared: Arc::new(Shared { origin, has_rounded: false.into(), cancelled }) }
    }

    /// Whether `f32` has changed any value.
    pub fn has_rounded(&self) -> bool {
        self.shared.has_rounded.load(Relaxed)
    }

    pub fn check_cancelled(&self) -> Result<()> {
        if self.shared.cancelled.load(Relaxed) { Err(rnnd::Error::Cancelled.into()) } else { Ok(()) }
    }

    /// Whether such values are kept byte for byte.
    pub fn copies(&self, encoded: Encoded) -> bool {
        encoded.is(self.kept) && self.shared.origin.is_empty()
    }

    /// Converts a row of bytes.
    pub fn row(&self, encoded: Encoded, from: &[u8], to: &mut [u8]) -> Result<()> {
        let may_round = encoded.number.size() >= 4 && encoded.number != Number::F32;
        if self.kept != Number::F32 || !may_round && self.shared.origin.is_empty() {
            encoded.convert(from, self.kept, to);
            return Ok(());
        }
        match encoded {
            Encoded { number: Number::F64, big_endian: false } => {
                self.wide_row(from.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)), to)
            }
            _ => self.wide_row(encoded.values(from), to),
        }
    }

    /// Rounds a row to `f32`. It refuses a finite one that would turn into infinities or zeros.
    pub fn wide_row(&self, values: impl Iterator<Item = f64>, to: &mut [u8]) -> Result<()> {
        let (mut largest, mut has_rounded) = (0.0, false);
        let put = |(value, slot): (f64, &mut [u8; 4])| {
            largest = value.abs().max(largest);
            has_rounded |= f64::from(value as f32) != value;
            *slot = (value as f32).to_le_bytes();
        };
        match &self.shared.origin[..] {
            [] => values.zip(to.as_chunks_mut().0).for_each(put),
            origin => values.zip(origin).map(|(value, origin)| value - origin).zip(to.as_chunks_mut().0).for_each(put),
        }
        if largest.is_finite() && largest > 0.0 && !(largest as f32).is_normal() {
            refuse!("its values reach {largest:e}, which is outside the range of f32; scale the data");
        }
        if has_rounded && !self.has_rounded() {
            self.shared.has_rounded.store(true, Relaxed);
        }
        Ok(())
    }
}
