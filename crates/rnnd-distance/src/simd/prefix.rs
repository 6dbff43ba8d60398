//! Loading the last few bytes of a row, on back ends that have no masked loads.

/// Up to 16 `bytes`, and then zeros.
///
/// Two overlapping loads cover any length. Copying to a zeroed buffer would call `memcpy`, and the wide load after it
/// would then wait for the narrow stores.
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
