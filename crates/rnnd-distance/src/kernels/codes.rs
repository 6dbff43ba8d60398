//! Squared distances from one probe to several stored codes, exact in integers.

use crate::isa::dispatch;
use crate::simd::Simd;
use crate::{Isa, LINE};

/// A window of 64 on this keeps the first few bytes of a cache line.
static HEAD: [[u8; LINE]; 2] = [[0xff; LINE], [0; LINE]];

/// Distances to the listed codes of `stride` bytes, each byte in 0..=127.
///
/// `probe` is padded with zeros to whole cache lines, and `codes` has that many bytes from each code on.
pub fn bytes(isa: Isa, probe: &[u8], codes: &[u8], stride: usize, ids: &[u32], out: &mut [f32]) {
    dispatch!(isa, |simd| match (probe.len() / LINE, stride == probe.len()) {
        // Two lines is the commonest size, and a known trip count unrolls.
        (2, true) => several::<_, false, false>(simd, &probe[..2 * LINE], codes, 2 * LINE, ids, out),
        (_, true) => several::<_, false, false>(simd, probe, codes, stride, ids, out),
        (_, false) => several::<_, false, true>(simd, probe, codes, stride, ids, out),
    });
}

/// Distances to the listed codes of `stride` bytes, a whole number of cache lines, each nibble standing
/// for four times its value.
///
/// `probe` holds `stride` signed bytes for the low nibbles, then as many for the high ones, in -30..=90.
pub fn nibbles(isa: Isa, probe: &[u8], codes: &[u8], stride: usize, ids: &[u32], out: &mut [f32]) {
    dispatch!(isa, |simd| match stride {
        LINE => several::<_, true, false>(simd, &probe[..2 * LINE], codes, LINE, ids, out),
        _ => several::<_, true, false>(simd, &probe[..2 * stride], codes, stride, ids, out),
    });
}

#[inline(always)]
fn several<S: Simd, const NIBBLES: bool, const RAGGED: bool>(
    simd: S,
    probe: &[u8],
    codes: &[u8],
    stride: usize,
    ids: &[u32],
    out: &mut [f32],
) {
    let lines = probe.as_chunks::<LINE>().0;
    let (low, high) = if NIBBLES { lines.split_at(lines.len() / 2) } else { (lines, lines) };
    let high = &high[..low.len()];
    let last_mask = &HEAD.as_flattened()[(low.len() * LINE - stride).min(LINE)..][..LINE];
    // The last group repeats its last code and spills into spare room, which is cheaper than a tail loop.
    let out = out[..ids.len().next_multiple_of(4)].as_chunks_mut::<4>().0;
    for (group, out) in out.iter_mut().enumerate() {
        let mut rows: [&[[u8; LINE]]; 4] = [&[]; 4];
        for (at, row) in rows.iter_mut().enumerate() {
            let id = ids[(4 * group + at).min(ids.len() - 1)] as usize;
            *row = &codes[id * stride..id * stride + low.len() * LINE].as_chunks().0[..low.len()];
        }
        let mut sums = [simd.zero(); 4];
        for line in 0..low.len() {
            for part in 0..LINE / S::BYTES {
                let part = part * S::BYTES;
                let probe = [simd.load(&low[line][part..]), simd.load(&high[line][part..])];
                for (sum, row) in sums.iter_mut().zip(rows) {
                    let code = simd.load(&row[line][part..]);
                    *sum = if NIBBLES {
                        simd.add_small_squares(*sum, probe, simd.nibbles(code))
                    } else if RAGGED && line + 1 == low.len() {
                        simd.add_squares(*sum, probe[0], simd.and(code, simd.load(&last_mask[part..])))
                    } else {
                        simd.add_squares(*sum, probe[0], code)
                    };
                }
            }
        }
        let [a, b, c, d] = simd.totals(sums);
        *out = [a as f32, b as f32, c as f32, d as f32];
    }
}
