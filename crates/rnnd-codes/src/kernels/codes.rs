//! Squared distances and dot products between one *probe* and several stored codes, computed exactly in integers. A
//! code is a vector in 7 or 4 bits a component, and a probe is a query with one byte a component.
//! [`Codes`](crate::codes::Codes) calls these kernels for builds and searches.
//!
//! Codes are measured four at a time. So `out` must have room for the number of ids rounded up to a multiple of four,
//! and its spare entries repeat the last result. An id past the last code gets a meaningless result. The kernels for
//! distances also return the least distance.

use bytemuck::cast;
use rnnd_support::{LINE, prefetch, prefetch_line};

use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Simd;

/// The codes that one call of a kernel measures, and those that it prefetches for a later call.
#[derive(Clone, Copy, Debug)]
pub struct Batch<'a> {
    /// The numbers of the codes to measure.
    pub ids: &'a [u32],
    /// The numbers of the codes to prefetch. The prefetches are spread over the call, because issuing all at once would
    /// stall the processor until most of the codes had arrived.
    pub ahead: &'a [u32],
}

/// The 64 bytes from offset `n` of this array are a mask that clears the last `n` bytes of a cache line.
static TAIL_MASKS: [[u8; LINE]; 2] = [[0xff; LINE], [0; LINE]];

/// Computes squared distances to seven-bit codes, which start every `stride` bytes and have bytes in `0..=127`.
///
/// `probe` is padded with zeros to whole cache lines, and at least `probe.len()` bytes of `codes` must follow the start
/// of each code. Only the first `min(stride, probe.len())` of those count as the code.
#[inline(always)]
pub fn bytes(isa: Isa, probe: &[u8], codes: &[u8], stride: usize, batch: Batch<'_>, out: &mut [f32]) -> f32 {
    match (probe.len() / LINE, stride >= probe.len()) {
        // With a constant length, the loop unrolls and the probe stays in registers.
        (2, true) if stride == 2 * LINE => dispatch!(isa, |simd| measure_batch::<_, false, false, false>(
            simd,
            (&probe[..2 * LINE], 0),
            codes,
            2 * LINE,
            batch,
            out
        )),
        (_, true) => {
            dispatch!(isa, |simd| measure_batch::<_, false, false, false>(simd, (probe, 0), codes, stride, batch, out))
        }
        (_, false) => {
            dispatch!(isa, |simd| measure_batch::<_, false, true, false>(simd, (probe, 0), codes, stride, batch, out))
        }
    }
}

/// Like [`bytes`], from the stored code `from` to the codes `to`. `stride` must be a multiple of the cache line.
///
/// It is inlined into its caller, because a build measures so few codes at a time that a call would cost as much as the
/// work.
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
        measure_batch::<_, false, false, false>(simd, (&probe[..2 * LINE], 0), codes, 2 * LINE, batch, out)
    } else {
        measure_batch::<_, false, false, false>(simd, (probe, 0), codes, stride, batch, out)
    }
}

/// Computes squared distances to four-bit codes of `stride` bytes, which is a multiple of the cache line. A nibble `n`
/// stands for the value `4n`.
///
/// `probe` holds `stride` signed bytes `p` for the low nibbles, and then as many for the high ones, all in `-97..=127`.
/// `square` is `Σp²`. The kernel computes `Σ(4n - p)²` as `4 Σ 2n(2n - p) + Σp²`. That multiplies an unsigned byte by a
/// signed one, as the instructions do, and so needs no absolute value.
#[inline(always)]
pub fn nibbles(
    isa: Isa,
    (probe, square): (&[u8], i32),
    codes: &[u8],
    stride: usize,
    batch: Batch<'_>,
    out: &mut [f32],
) -> f32 {
    // The usual sizes are passed as constants, so that their loops unroll.
    match stride {
        LINE => dispatch!(isa, |simd| measure_batch::<_, true, false, false>(
            simd,
            (&probe[..2 * LINE], square),
            codes,
            LINE,
            batch,
            out
        )),
        128 => dispatch!(isa, |simd| measure_batch::<_, true, false, false>(
            simd,
            (&probe[..256], square),
            codes,
            128,
            batch,
            out
        )),
        192 => dispatch!(isa, |simd| measure_batch::<_, true, false, false>(
            simd,
            (&probe[..384], square),
            codes,
            192,
            batch,
            out
        )),
        _ => dispatch!(isa, |simd| measure_batch::<_, true, false, false>(
            simd,
            (&probe[..2 * stride], square),
            codes,
            stride,
            batch,
            out
        )),
    }
}

/// Computes the dot products of a `probe` of signed bytes with seven-bit codes, which are laid out as for [`bytes`].
pub fn byte_products(isa: Isa, probe: &[u8], codes: &[u8], stride: usize, batch: Batch<'_>, out: &mut [f32]) {
    // No mask is needed, since any bytes past a code's end are multiplied by the zeros that pad the probe.
    dispatch!(isa, |simd| measure_batch::<_, false, false, true>(simd, (probe, 0), codes, stride, batch, out));
}

/// Computes the dot products of a `probe` of signed bytes with four-bit codes, which are laid out as for [`nibbles`].
pub fn nibble_products(isa: Isa, probe: &[u8], codes: &[u8], stride: usize, batch: Batch<'_>, out: &mut [f32]) {
    let probe = &probe[..2 * stride];
    dispatch!(isa, |simd| measure_batch::<_, true, false, true>(simd, (probe, 0), codes, stride, batch, out));
}

/// Unpacks a four-bit `code` into the `probe` that [`nibbles`] takes, and returns the sum of the probe's squares.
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

/// Returns `[2 × low nibble, 2 × high nibble]` of each byte.
#[inline(always)]
fn doubled_nibbles<S: Simd>(simd: S, bytes: S::U8s) -> [S::U8s; 2] {
    let (words, mask) = (cast(bytes), simd.splat_u8(0x1e));
    [simd.and(cast(simd.add_u16(words, words)), mask), simd.and(cast(simd.shift_right_u16(words, 3)), mask)]
}

/// The loop behind every kernel above. `NIBBLES` selects four-bit codes, and `PRODUCT` selects dot products in place of
/// distances. `MASK_TAIL` is for codes that end within their last cache line, the rest of which must be ignored.
#[inline(always)]
fn measure_batch<S: Simd, const NIBBLES: bool, const MASK_TAIL: bool, const PRODUCT: bool>(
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
    let last_mask = &TAIL_MASKS.as_flattened()[bytes.saturating_sub(stride).min(LINE)..][..LINE];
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
            // SAFETY: `low.len()` lines are `bytes` bytes, and `start` is clamped to `codes.len() - bytes`, so the
            // slice lies within `codes`. A `[u8; LINE]` needs no alignment.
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
                    } else if MASK_TAIL && line + 1 == low.len() {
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
