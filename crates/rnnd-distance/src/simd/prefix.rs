//! Loads the last few bytes of a vector without reading past its end. AVX2, NEON and plain Rust have no masked loads of
//! bytes, so they build `Simd::load_prefix`, which loads a register that is padded with zeros, on this.

/// Returns the first 16 of `bytes` as two little-endian words, padded with zeros if there are fewer.
///
/// Two overlapping loads of 8 bytes cover a length from 8 to 16, and two of 4 bytes cover a length from 4 to 7. Copying
/// to a zeroed buffer instead would call `memcpy`, and the wide load from that buffer would stall on the narrow stores.
#[inline(always)]
pub fn zero_padded(bytes: &[u8]) -> [u64; 2] {
    let len = bytes.len().min(16);
    let bytes = &bytes[..len];
    if let (Some(&first), Some(&last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        return [u64::from_le_bytes(first), u64::from_le_bytes(last).unbounded_shr(8 * (16 - len) as u32)];
    }
    if let (Some(&first), Some(&last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        return [u64::from(u32::from_le_bytes(first)) | u64::from(u32::from_le_bytes(last)) << (8 * (len - 4)), 0];
    }
    let byte = |at: usize| bytes.get(at).map_or(0, |&byte| u64::from(byte) << (8 * at));
    [byte(0) | byte(1) | byte(2), 0]
}
