//! Squared distances and dot products of one probe with several stored codes, exact in integers.
//!
//! An id past the last code gets a meaningless distance. `out` has room for a multiple of four distances, and the
//! spare ones repeat the last. The kernels for distances return the least of them.

use bytemuck::cast;
use rnnd_support::{LINE, prefetch, prefetch_line};

use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;

/// The codes to measure.
#[derive(Clone, Copy, Debug)]
pub struct Batch<'a> {
    /// Their numbers.
    pub ids: &'a [u32],
    /// Codes to ask for meanwhile. Asked for all at once, they would stall the processor until most had come.
    pub ahead: &'a [u32],
}

/// A window of 64 on this keeps the first few bytes of a cache line.
static HEAD: [[u8; LINE]; 2] = [[0xff; LINE], [0; LINE]];

/// Distances to the listed codes, which start every `stride` bytes, each byte in 0..=127.
///
/// `probe` is padded with zeros to whole cache lines, and `codes` has that many bytes from each code on. A code ends
/// with the probe or at the next code, whichever comes first.
#[inline(always)]
pub fn bytes(isa: Isa, probe: &[u8], codes: &[u8], stride: usize, batch: Batch<'_>, out: &mut [f32]) -> f32 {
    match (probe.len() / LINE, stride >= probe.len()) {
        // A known trip count unrolls, and keeps the probe in registers.
        (2, true) if stride == 2 * LINE => dispatch!(isa, |simd| several::<_, false, false, false>(
            simd,
            (&probe[..2 * LINE], 0),
            codes,
            2 * LINE,
            batch,
            out
        )),
        (_, true) => {
            dispatch!(isa, |simd| several::<_, false, false, false>(simd, (probe, 0), codes, stride, batch, out))
        }
        (_, false) => {
            dispatch!(isa, |simd| several::<_, false, true, false>(simd, (probe, 0), codes, stride, batch, out))
        }
    }
}

/// [`bytes`] from one stored code to others, where all are whole cache lines. Returns the least of the distances.
///
/// It is compiled into its caller, since a descent measures so few codes at a time that a call would cost as much.
#[inline(always)]
pub fn between_whole_lines<S: Simd>(
    simd: S,
    codes: &[u8],
    stride: usize,
    from: u32,
    to: &[u32],
    out: &mut [f32],
) -> f32 {
    let (probe, batch) = (&codes[from as usize * stride..][..stride], Batch { ids: to, ahead: &[] });
    if stride == 2 * LINE {
        several::<_, false, false, false>(simd, (&probe[..2 * LINE], 0), codes, 2 * LINE, batch, out)
    } else {
        several::<_, false, false, false>(simd, (probe, 0), codes, stride, batch, out)
    }
}

/// Distances to the listed codes of `stride` bytes, a whole number of cache lines, each nibble standing
/// for four times its value.
///
/// `probe` holds `stride` signed bytes for the low nibbles, then as many for the high ones, in -97..=127, and
/// `square` is the sum of their squares. Then `Σ(4n - p)² = 4 Σ 2n(2n - p) + Σp²`, which needs no absolute value.
#[inline(always)]
pub fn nibbles(
    isa: Isa,
    (probe, square): (&[u8], i32),
    codes: &[u8],
    stride: usize,
    batch: Batch<'_>,
    out: &mut [f32],
) -> f32 {
    // The usual sizes unroll.
    match stride {
        LINE => dispatch!(isa, |simd| several::<_, true, false, false>(
            simd,
            (&probe[..2 * LINE], square),
            codes,
            LINE,
            batch,
            out
        )),
        128 => dispatch!(isa, |simd| several::<_, true, false, false>(
            simd,
            (&probe[..256], square),
            codes,
            128,
            batch,
            out
        )),
        192 => dispatch!(isa, |simd| several::<_, true, false, false>(
            simd,
            (&probe[..384], square),
            codes,
            192,
            batch,
            out
        )),
        _ => dispatch!(isa, |simd| several::<_, true, false, false>(
            simd,
            (&probe[..2 * stride], square),
            codes,
            stride,
            batch,
            out
        )),
    }
}

/// Dot products of the listed codes, which lie as for [`bytes`], with a `probe` of signed bytes.
pub fn byte_products(isa: Isa, probe: &[u8], codes: &[u8], stride: usize, batch: Batch<'_>, out: &mut [f32]) {
    // The zeros that pad the probe cancel whatever follows a code.
    dispatch!(isa, |simd| several::<_, false, false, true>(simd, (probe, 0), codes, stride, batch, out));
}

/// Dot products of the listed codes, which lie as for [`nibbles`], with a `probe` of signed bytes.
pub fn nibble_products(isa: Isa, probe: &[u8], codes: &[u8], stride: usize, batch: Batch<'_>, out: &mut [f32]) {
    let probe = &probe[..2 * stride];
    dispatch!(isa, |simd| several::<_, true, false, true>(simd, (probe, 0), codes, stride, batch, out));
}

/// Writes a code of nibbles as a probe, and returns the sum of its squares.
#[inline(always)]
pub fn nibbles_as_probe(isa: Isa, code: &[u8], probe: &mut [u8]) -> i32 {
    dispatch!(isa, |simd| unpack(simd, code, probe))
}

#[inline(always)]
fn unpack<S: Simd>(simd: S, code: &[u8], probe: &mut [u8]) -> i32 {
    let ((low, high), mut sum) = (probe.split_at_mut(code.len()), simd.zero());
    for ((code, low), high) in
        code.chunks_exact(S::BYTES).zip(low.chunks_exact_mut(S::BYTES)).zip(high.chunks_exact_mut(S::BYTES))
    {
        let doubled = doubled_nibbles(simd, simd.load(code));
        simd.store(low, simd.add_u16(cast(doubled[0]), cast(doubled[0])));
        simd.store(high, simd.add_u16(cast(doubled[1]), cast(doubled[1])));
        sum = simd.add_two_small_dot4(sum, doubled, doubled);
    }
    4 * simd.total_i32(sum)
}

/// Twice each byte's low nibble, and twice its high nibble.
#[inline(always)]
fn doubled_nibbles<S: Simd>(simd: S, bytes: S::U8s) -> [S::U8s; 2] {
    let (words, mask) = (cast(bytes), simd.splat_u8(0x1e));
    [simd.and(cast(simd.add_u16(words, words)), mask), simd.and(cast(simd.shift_right_u16(words, 3)), mask)]
}

#[inline(always)]
fn several<S: Simd, const NIBBLES: bool, const RAGGED: bool, const PRODUCT: bool>(
    simd: S,
    (probe, square): (&[u8], i32),
    codes: &[u8],
    stride: usize,
    Batch { ids, ahead }: Batch<'_>,
    out: &mut [f32],
) -> f32 {
    let lines = probe.as_chunks::<LINE>().0;
    let (low, high) = if NIBBLES { lines.split_at(lines.len() / 2) } else { (lines, lines) };
    let (high, bytes) = (&high[..low.len()], low.len() * LINE);
    let last_mask = &HEAD.as_flattened()[bytes.saturating_sub(stride).min(LINE)..][..LINE];
    let last_start = codes.len().checked_sub(bytes).expect("there is at least one code");
    let code_at = |id: u32| codes.as_ptr().wrapping_add((id as usize).wrapping_mul(stride));
    // Repeating the last code in the last group is cheaper than a tail loop.
    let (whole, out) = (ids.as_chunks::<4>().0, out[..ids.len().next_multiple_of(4)].as_chunks_mut::<4>().0);
    let last_group = || std::array::from_fn(|at| ids[(4 * whole.len() + at).min(ids.len() - 1)]);
    let mut least = [i32::MAX; 4];
    for (group, out) in out.iter_mut().enumerate() {
        let coming = ahead.as_chunks::<4>().0.get(group).map(|ids| ids.map(code_at));
        let mut rows: [&[[u8; LINE]]; 4] = [&[]; 4];
        for (row, id) in rows.iter_mut().zip(whole.get(group).copied().unwrap_or_else(last_group)) {
            let start = (id as usize).wrapping_mul(stride).min(last_start);
            // SAFETY: `start + bytes` is at most the length of `codes`, and a line needs no alignment.
            *row = unsafe { std::slice::from_raw_parts(codes.as_ptr().add(start).cast(), low.len()) };
        }
        let mut sums = [simd.zero(); 4];
        for line in 0..low.len() {
            if let Some(coming) = coming {
                coming.iter().for_each(|code| prefetch_line(code.wrapping_add(line * LINE)));
            }
            for part in 0..LINE / S::BYTES {
                let part = part * S::BYTES;
                let probe = [simd.load(&low[line][part..]), simd.load(&high[line][part..])];
                for (sum, row) in sums.iter_mut().zip(rows) {
                    let code = simd.load(&row[line][part..]);
                    *sum = if PRODUCT && NIBBLES {
                        simd.add_two_small_dot4(*sum, simd.split_nibbles(code), probe)
                    } else if PRODUCT {
                        simd.add_dot4_u7_i8(*sum, code, probe[0])
                    } else if NIBBLES {
                        let [low, high] = doubled_nibbles(simd, code);
                        simd.add_two_small_dot4(
                            *sum,
                            [low, high],
                            [simd.sub_u8(low, probe[0]), simd.sub_u8(high, probe[1])],
                        )
                    } else if RAGGED && line + 1 == low.len() {
                        simd.add_squared_differences_i7(*sum, probe[0], simd.and(code, simd.load(&last_mask[part..])))
                    } else {
                        simd.add_squared_differences_i7(*sum, probe[0], code)
                    };
                }
            }
        }
        let totals =
            simd.totals_i32(sums).map(|total| if NIBBLES { total.wrapping_mul(4).wrapping_add(square) } else { total });
        *out = totals.map(|total| total as f32);
        least = std::array::from_fn(|at| least[at].min(totals[at]));
    }
    ahead[4 * out.len().min(ahead.len() / 4)..].iter().for_each(|&id| prefetch(code_at(id), bytes));
    least[0].min(least[2]).min(least[1].min(least[3])) as f32
}
