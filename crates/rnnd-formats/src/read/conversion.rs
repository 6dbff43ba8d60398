//! Converts values from the numeric type that a file stores to the type in which the rows are kept.
//!
//! The sink, which collects the rows of all files, gives each parser a [`Conversion`]. The conversion also subtracts
//! the origin (a point that the caller may give, to centre the rows), and records whether rounding to `f32` has lost
//! precision.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::number::{Encoded, Number};
use super::options::Options;
use crate::Result;
use crate::error::refuse;

/// A converter of rows. Clones share their state, and may be used on several threads.
#[derive(Clone)]
pub(super) struct Conversion {
    /// The type that values are converted to.
    pub kept: Number,
    shared: Arc<Shared>,
}

struct Shared {
    /// The point to subtract from every row. It is empty if there is none.
    origin: Vec<f64>,
    has_rounded: AtomicBool,
    cancelled: Arc<AtomicBool>,
}

impl Conversion {
    pub fn new(options: &Options, kept: Number) -> Self {
        let (origin, cancelled) = (options.origin.clone(), Arc::clone(&options.cancelled));
        Self { kept, shared: Arc::new(Shared { origin, has_rounded: false.into(), cancelled }) }
    }

    /// Returns whether rounding to `f32` has changed any value so far.
    pub fn has_rounded(&self) -> bool {
        self.shared.has_rounded.load(Relaxed)
    }

    pub fn check_cancelled(&self) -> Result<()> {
        if self.shared.cancelled.load(Relaxed) { Err(rnnd::Error::Cancelled.into()) } else { Ok(()) }
    }

    /// Returns whether values stored as `encoded` need no conversion, so that their bytes can be copied.
    pub fn copies(&self, encoded: Encoded) -> bool {
        encoded.is(self.kept) && self.shared.origin.is_empty()
    }

    /// Converts one row from the bytes `from`, whose values are stored as `encoded`, into the bytes `to`.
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

    /// Subtracts the origin from one row of `values`, and writes the row to `to` as `f32`. It fails if the row's
    /// largest magnitude is finite and not zero but is outside the normal range of `f32`, since the row would then
    /// overflow or vanish.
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
