//! Input for the metrics that measure bits, Hamming and Jaccard. Their rows are bytes with eight bits packed into each.
//! This module converts signed bytes to unsigned ones in queries and in the rows that an index is built from or given
//! later. It also detects rows that the caller forgot to pack.

use rnnd_distance::internal::Kind;
use rnnd_support::{Buffer, collect};

use crate::error::{bad_value, invalid};
use crate::{Hit, Index, Metric, Result, Rows};

/// The fewest values from which rows are judged to be unpacked. Fewer packed bytes could all be −1, 0 or 1 by chance.
const FEWEST_TELLING_VALUES: usize = 32;

impl Rows<'_> {
    /// If `metric` measures bits and the rows are `i8`, returns a `u8` copy of the values, in which `v` becomes
    /// `v + 128`, because sentence-transformers stores each packed byte minus 128. Otherwise returns `None`.
    ///
    /// Fails if the rows to convert hold at least [`FEWEST_TELLING_VALUES`] values in all and every one is −1, 0 or 1,
    /// since each value then probably stands for one bit instead of eight.
    pub(crate) fn unsigned_bits(&self, metric: Metric) -> Result<Option<Rows<'static>>> {
        let (matrix, is_tiny) = (self.matrix(), |byte: &u8| byte.cast_signed().unsigned_abs() <= 1);
        if !metric.is_for_bits() || matrix.kind() != Kind::I8 {
            return Ok(None);
        }
        if matrix.bytes().len() >= FEWEST_TELLING_VALUES && matrix.bytes().iter().all(is_tiny) {
            return Err(bad_value(format!(
                "under {metric} each int8 value holds eight bits, but these are all -1, 0 or 1; if each stands for one bit, pack them first, as numpy.packbits(rows > 0, axis=1) does"
            )));
        }
        let bytes = Buffer::sharing(collect(matrix.bytes().iter().map(|byte| byte ^ 0x80))?);
        Rows::of_buffer::<u8>(bytes, self.dim()).map(Some)
    }

    /// Returns these rows, with their keys and labels, in the element type that `metric` measures. That converts `i8`
    /// to `u8` under a metric for bits. Fails if such a metric is given floats, or `i8` rows that seem to use a whole
    /// value for each bit. Rows of `u8` are accepted even if they seem unpacked.
    #[doc(hidden)]
    pub fn for_metric(mut self, metric: Metric) -> Result<Self> {
        if let Some(mut bits) = self.unsigned_bits(metric)? {
            (bits.ids, bits.keys, bits.labels) = (self.ids.take(), self.keys.take(), std::mem::take(&mut self.labels));
            bits.has_number_labels = self.has_number_labels;
            return Ok(bits);
        }
        metric.core().check_kind(self.matrix().kind())?;
        Ok(self)
    }
}

impl Index {
    /// Returns the `k` rows nearest to a `query` of packed bits, from near to far, with ties in order of id.
    ///
    /// ```
    /// use rnnd::{Index, Metric, Rows};
    ///
    /// let hashes: [u8; 6] = [0b1111, 0, 0b0111, 1, 0, 0b1000_0000];
    /// let index = Index::builder().metric(Metric::Hamming).build(Rows::new(&hashes, 2)?)?;
    /// let hits = index.search_bits(&[0b0111, 0], 2)?;
    /// assert!(hits.iter().map(|hit| (hit.id, hit.distance)).eq([(0, 1.0), (1, 1.0)]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails if the index's metric is not for bits, and otherwise as [`search`](Self::search) does.
    pub fn search_bits(&self, query: &[u8], k: usize) -> Result<Vec<Hit>> {
        if !self.metric.is_for_bits() {
            return Err(invalid(format!("the index measures numbers under {}, and not bits", self.metric)));
        }
        self.search(&collect(query.iter().map(|&byte| f32::from(byte)))?, k)
    }

    /// Returns a warning if the metric is for bits and the first rows seem to use a whole byte for each bit. That only
    /// wastes space and time, since the distances are the same either way.
    pub(crate) fn warning_of_unpacked_bits(&self) -> Option<String> {
        /// The number of bytes to inspect: enough to tell, and few enough to check after every change.
        const SAMPLE: usize = 1 << 14;
        let bytes = self.segments.iter().flat_map(|segment| segment.table.values.bytes()).take(SAMPLE);
        let is_unpacked = self.metric.is_for_bits()
            && self.len() * self.dim() >= FEWEST_TELLING_VALUES
            && bytes.clone().all(|&byte| byte <= 1)
            && bytes.clone().any(|&byte| byte == 1);
        is_unpacked.then(|| {
            "the bytes are all 0 or 1, and were taken as packed, with eight bits in each. If each byte is one bit, the distances are still right, but the index is larger and slower than it need be; give booleans, or pack the bits first".into()
        })
    }
}
