//! The vector operations that all of rnnd's kernels, or inner loops, are written in.
//!
//! [`Simd`] names each operation by what it computes. A *back end* implements the trait with the instructions of one
//! kind of CPU. A kernel is written once over the trait, picks its register blocking from [`Simd::REGISTERS`], and is
//! compiled for each back end by the `dispatch!` macro. Every kernel gives the same bits on every back end: integer
//! arithmetic is exact or wraps, and float arithmetic rounds as IEEE 754 says.

#[cfg(target_arch = "x86_64")]
pub mod avx2;
#[cfg(target_arch = "x86_64")]
pub mod avx512;
#[cfg(target_arch = "aarch64")]
pub mod neon;
pub mod portable;
mod prefix;

use bytemuck::{Pod, cast, cast_slice, cast_slice_mut};

use crate::Isa;

/// A back end. A value of an implementing type is a zero-sized *token*, which proves that the CPU has the back end's
/// instructions.
///
/// All register types have [`Self::BYTES`] bytes, and `bytemuck::cast` reads one as another at no cost. Operations work
/// lane by lane unless their comments say otherwise. Two terms recur:
///
/// - A *quarter* is a group of 16 bytes, whatever the register's width. A register has one, two or four quarters.
/// - An operation that adds to the *total* of `sum` may spread its terms over the lanes in any way. Only the sum of all
///   lanes is the same on every back end.
#[allow(missing_docs, reason = "the trait is internal, and names such as `add_f32` say all there is to say")]
pub trait Simd: Copy {
    /// A register of bytes. Each operation says whether it reads them as signed.
    type U8s: Pod;
    /// A register of 16-bit integers, whose arithmetic wraps.
    type U16s: Pod;
    /// A register of 32-bit integers, whose arithmetic wraps.
    type I32s: Pod;
    /// A register of `f32`.
    type F32s: Pod;
    /// The result of a comparison of bytes: a truth value for each byte.
    type ByteMask: Copy;
    /// Records whether the CPU has an optional population-count instruction. [`Self::with_bit_counter`] makes one.
    type BitCounter: Copy + Default;

    /// The size of a register in bytes: 16, 32 or 64.
    const BYTES: usize = size_of::<Self::U8s>();
    /// The number of 32-bit lanes in a register.
    const LANES: usize = Self::BYTES / 4;
    /// How many vector registers the CPU has.
    const REGISTERS: usize;
    /// Whether [`Self::add_dot4_u7_i8`] is one instruction. If it is not, a kernel is faster if it keeps 16-bit sums of
    /// [`Self::dot2_u7_i8`].
    const HAS_DOT4: bool;
    /// Whether the results of [`Self::add_biased_dot4`] include a bias that must be subtracted.
    const HAS_BIASED_DOT4: bool = false;

    /// Returns the [`Isa`] that dispatches to this back end.
    fn isa(self) -> Isa;

    /// Loads a register from the start of `bytes`, and pads it with zeros if `bytes` is too short.
    fn load_prefix(self, bytes: &[u8]) -> Self::U8s;
    /// Converts the first [`Self::LANES`] `f16` values in `bytes` to `f32`. `bytes` may have any alignment. The next
    /// three methods do the same for the types in their names.
    fn widen_f16(self, bytes: &[u8]) -> Self::F32s;
    fn widen_bf16(self, bytes: &[u8]) -> Self::F32s;
    fn widen_u8(self, bytes: &[u8]) -> Self::F32s;
    fn widen_i8(self, bytes: &[u8]) -> Self::F32s;
    /// Zero-extends the first `BYTES / 2` of `bytes` to 16-bit lanes.
    fn widen_u8_to_u16(self, bytes: &[u8]) -> Self::U16s;

    fn add_f32(self, a: Self::F32s, b: Self::F32s) -> Self::F32s;
    fn sub_f32(self, a: Self::F32s, b: Self::F32s) -> Self::F32s;
    fn mul_f32(self, a: Self::F32s, b: Self::F32s) -> Self::F32s;
    /// Returns `sum + a × b`, rounded once.
    fn add_product_f32(self, sum: Self::F32s, a: Self::F32s, b: Self::F32s) -> Self::F32s;
    /// Returns a mask with bit `i` set if `a[i] < b[i]`. A comparison with NaN is false.
    fn less_f32(self, a: Self::F32s, b: Self::F32s) -> u32;
    /// Returns the sum of the lanes. The order is fixed: the upper half is added to the lower until one lane is left.
    fn total_f32(self, a: Self::F32s) -> f32;
    /// Returns the [`Self::total_f32`] of each of four registers.
    fn totals_f32(self, sums: [Self::F32s; 4]) -> [f32; 4];
    /// Returns `min(max(a, low), high)`. No lane may be NaN.
    fn clamp_f32(self, a: Self::F32s, low: Self::F32s, high: Self::F32s) -> Self::F32s;

    fn splat_i32(self, value: i32) -> Self::I32s;
    fn add_i32(self, a: Self::I32s, b: Self::I32s) -> Self::I32s;
    fn sub_i32(self, a: Self::I32s, b: Self::I32s) -> Self::I32s;
    /// Returns the minimum of `a` and `b`, with the lanes read as unsigned.
    fn min_u32(self, a: Self::I32s, b: Self::I32s) -> Self::I32s;
    /// Converts each lane to the nearest `f32`.
    fn i32_to_f32(self, a: Self::I32s) -> Self::F32s;
    /// Packs the low 16 bits of each lane of both registers into one register, in order.
    fn narrow_i32(self, halves: [Self::I32s; 2]) -> Self::U16s;
    /// Interleaves the lanes within each quarter. The first result has `a0 b0 a1 b1`, and the second `a2 b2 a3 b3`.
    fn interleave_i32(self, a: Self::I32s, b: Self::I32s) -> [Self::I32s; 2];
    /// Moves the lanes of `a` whose bits are set in the mask `lanes` to the front, in order. The remaining lanes of the
    /// result are unspecified. The mask must have no bit set past the last lane.
    fn compress_i32(self, lanes: u32, a: Self::I32s) -> Self::I32s;
    /// Returns a mask with bit `i` set if `a[i] == b[i]`.
    fn equal_i32(self, a: Self::I32s, b: Self::I32s) -> u32;
    /// Returns the sum of the lanes of each of four registers.
    fn totals_i32(self, sums: [Self::I32s; 4]) -> [i32; 4];

    /// Adds `a[2i] × b[2i] + a[2i+1] × b[2i+1]` to lane `i` of `sum`, with `a` and `b` read as `i16`.
    fn add_dot2_i16(self, sum: Self::I32s, a: Self::U16s, b: Self::U16s) -> Self::I32s;
    /// Returns `u[2i] × s[2i] + u[2i+1] × s[2i+1]` in 16-bit lane `i`. The bytes `u` of `unsigned` must be in
    /// `0..=127`, and the bytes `s` of `signed` are read as `i8`.
    fn dot2_u7_i8(self, unsigned: Self::U8s, signed: Self::U8s) -> Self::U16s;
    /// Adds the dot product of `a` and `b` to the total of `sum`. The bytes of both are `i8` if `SIGNED`, and otherwise
    /// `u8`. With [`Self::HAS_DOT4`], each lane gets the products of its own four bytes.
    ///
    /// With [`Self::HAS_BIASED_DOT4`], the result also includes a *bias*. VNNI multiplies only unsigned by signed
    /// bytes, so that back end flips the top bit of each byte of `a`. This adds `128 Σ b` if `SIGNED`, and `−128 Σ b`
    /// otherwise. The bias does not depend on `a`, so a call with `a` zero gives the bias alone.
    fn add_biased_dot4<const SIGNED: bool>(self, sum: Self::I32s, a: Self::U8s, b: Self::U8s) -> Self::I32s;
    /// Adds `Σ |a − b|` over unsigned bytes to the total of `sum`.
    fn add_absolute_differences_u8(self, sum: Self::I32s, a: Self::U8s, b: Self::U8s) -> Self::I32s;

    fn add_u16(self, a: Self::U16s, b: Self::U16s) -> Self::U16s;
    fn sub_u16(self, a: Self::U16s, b: Self::U16s) -> Self::U16s;
    fn min_u16(self, a: Self::U16s, b: Self::U16s) -> Self::U16s;
    fn shift_left_u16(self, a: Self::U16s, bits: u32) -> Self::U16s;
    fn shift_right_u16(self, a: Self::U16s, bits: u32) -> Self::U16s;
    /// Selects `then` in the lanes where `a < b`, and `otherwise` in the rest.
    fn where_less_u16(self, a: Self::U16s, b: Self::U16s, then: Self::U16s, otherwise: Self::U16s) -> Self::U16s;
    /// Interleaves the lanes within each quarter. The first result has `a0 b0 .. a3 b3`, and the second
    /// `a4 b4 .. a7 b7`.
    fn interleave_u16(self, a: Self::U16s, b: Self::U16s) -> [Self::U16s; 2];
    /// Adds the register's quarters to each other, lane by lane, which leaves eight sums.
    fn add_quarters_u16(self, a: Self::U16s) -> [u16; 8];

    fn and(self, a: Self::U8s, b: Self::U8s) -> Self::U8s;
    fn or(self, a: Self::U8s, b: Self::U8s) -> Self::U8s;
    fn xor(self, a: Self::U8s, b: Self::U8s) -> Self::U8s;
    fn sub_u8(self, a: Self::U8s, b: Self::U8s) -> Self::U8s;
    /// Returns `|a − b|` as unsigned bytes. The bytes of `a` and `b` are `i8` if `SIGNED`, and otherwise `u8`.
    fn absolute_difference<const SIGNED: bool>(self, a: Self::U8s, b: Self::U8s) -> Self::U8s;
    /// Returns the absolute value of each signed byte.
    fn abs_i8(self, a: Self::U8s) -> Self::U8s;
    /// Replaces each byte of `indices`, which must be in `0..=15`, by that entry of the same quarter of `table`.
    fn look_up_u8(self, table: Self::U8s, indices: Self::U8s) -> Self::U8s;
    fn greater_i8(self, a: Self::U8s, b: Self::U8s) -> Self::ByteMask;
    /// Returns the bytes of `a` where `mask` is true, and zero elsewhere.
    fn keep_where(self, mask: Self::ByteMask, a: Self::U8s) -> Self::U8s;
    /// Returns an integer with bit `i` set if `mask` is true for byte `i`.
    fn mask_bits(self, mask: Self::ByteMask) -> u64;

    /// Detects the optional population-count instruction, and runs `kernel` with the result. An inlined `kernel` is
    /// compiled once for each result, so its loop has no branch on it and can keep its sums in registers.
    #[inline(always)]
    fn with_bit_counter<R>(self, kernel: impl FnOnce(Self::BitCounter) -> R) -> R {
        kernel(Self::BitCounter::default())
    }

    /// Adds the number of one bits in `a` to the total of `sum`.
    fn add_ones(self, counter: Self::BitCounter, sum: Self::I32s, a: Self::U8s) -> Self::I32s;

    /// Adds to each lane of `sum` the number of one bits in the same lane of `a`.
    #[inline(always)]
    fn add_lane_ones(self, _counter: Self::BitCounter, sum: Self::I32s, a: Self::U8s) -> Self::I32s {
        self.add_dot4_u7_i8(sum, self.ones_in_bytes(a), self.splat_u8(1))
    }

    /// Implements [`Self::add_ones`] for a CPU that has no vector population count.
    #[inline(always)]
    fn add_ones_by_table(self, sum: Self::I32s, a: Self::U8s) -> Self::I32s {
        self.add_absolute_differences_u8(sum, self.ones_in_bytes(a), self.zero())
    }

    /// Returns the number of one bits in each byte, by looking up the count for each nibble in a table.
    #[inline(always)]
    fn ones_in_bytes(self, a: Self::U8s) -> Self::U8s {
        const ONES: [[u8; 16]; 4] = [[0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4]; 4];
        let (table, [low, high]) = (self.load(&ONES), self.split_nibbles(a));
        cast(self.add_u16(cast(self.look_up_u8(table, low)), cast(self.look_up_u8(table, high))))
    }

    /// Adds `Σ unsigned[j] × signed[j]`, over the four bytes `j` of each lane, to that lane of `sum`. The bytes of
    /// `unsigned` must be in `0..=127`, and those of `signed` are read as `i8`.
    #[inline(always)]
    fn add_dot4_u7_i8(self, sum: Self::I32s, unsigned: Self::U8s, signed: Self::U8s) -> Self::I32s {
        self.add_dot2_i16(sum, self.dot2_u7_i8(unsigned, signed), self.splat_u16(1))
    }

    /// Applies [`Self::add_dot4_u7_i8`] to two pairs of registers. The bytes must be so small that the sum of any four
    /// products fits an `i16`, which lets a back end without [`Self::HAS_DOT4`] widen to 32 bits only once.
    #[inline(always)]
    fn add_two_small_dot4(self, sum: Self::I32s, unsigned: [Self::U8s; 2], signed: [Self::U8s; 2]) -> Self::I32s {
        if Self::HAS_DOT4 {
            return self.add_dot4_u7_i8(self.add_dot4_u7_i8(sum, unsigned[0], signed[0]), unsigned[1], signed[1]);
        }
        let both = self.add_u16(self.dot2_u7_i8(unsigned[0], signed[0]), self.dot2_u7_i8(unsigned[1], signed[1]));
        self.add_dot2_i16(sum, both, self.splat_u16(1))
    }

    /// Adds `Σ (a − b)²` to the total of `sum`. The bytes are signed, and each pair must differ by at most 127.
    #[inline(always)]
    fn add_squared_differences_i7(self, sum: Self::I32s, a: Self::U8s, b: Self::U8s) -> Self::I32s {
        let difference = self.abs_i8(self.sub_u8(a, b));
        self.add_dot4_u7_i8(sum, difference, difference)
    }

    /// Returns the sum of the lanes. The compiler may turn this default into scalar code, so vector back ends override
    /// it.
    #[inline(always)]
    fn total_i32(self, sum: Self::I32s) -> i32 {
        cast_slice::<_, i32>(&[sum]).iter().fold(0, |total, &lane| total.wrapping_add(lane))
    }

    /// Returns the smallest lane of each of four registers, with the lanes read as unsigned.
    #[inline(always)]
    fn least_u32(self, registers: [Self::I32s; 4]) -> [u32; 4] {
        let [a, b, c, d] = self.transpose_i32(registers);
        let mut quarters = [[u32::MAX; 4]; 4];
        self.store(&mut quarters, self.min_u32(self.min_u32(a, b), self.min_u32(c, d)));
        let [a, b, c, d] = quarters;
        std::array::from_fn(|at| a[at].min(c[at]).min(b[at].min(d[at])))
    }

    /// Returns `[a & 0x0f, a >> 4]` for each byte: the low nibbles and the high nibbles.
    #[inline(always)]
    fn split_nibbles(self, a: Self::U8s) -> [Self::U8s; 2] {
        let low = self.splat_u8(0x0f);
        [self.and(a, low), self.and(cast(self.shift_right_u16(cast(a), 4)), low)]
    }

    /// Transposes 8 × 8 matrices. Quarter `q` of the eight registers holds the eight rows of matrix `q`.
    #[inline(always)]
    fn transpose_u16(self, mut rows: [Self::U16s; 8]) -> [Self::U16s; 8] {
        // Three rounds of interleaving the first four rows with the last four make a transpose.
        for _ in 0..3 {
            let before = rows;
            for at in 0..4 {
                [rows[2 * at], rows[2 * at + 1]] = self.interleave_u16(before[at], before[at + 4]);
            }
        }
        rows
    }

    /// Transposes 4 × 4 matrices. Quarter `q` of the four registers holds the four rows of matrix `q`.
    #[inline(always)]
    fn transpose_i32(self, [a, b, c, d]: [Self::I32s; 4]) -> [Self::I32s; 4] {
        let (even, odd) = (self.interleave_i32(a, c), self.interleave_i32(b, d));
        cast([self.interleave_i32(even[0], odd[0]), self.interleave_i32(even[1], odd[1])])
    }

    #[inline(always)]
    fn splat_u8(self, value: u8) -> Self::U8s {
        cast(self.splat_i32(i32::from_ne_bytes([value; 4])))
    }

    #[inline(always)]
    fn splat_u16(self, value: u16) -> Self::U16s {
        cast(self.splat_i32(cast([value; 2])))
    }

    #[inline(always)]
    fn splat_f32(self, value: f32) -> Self::F32s {
        cast(self.splat_i32(cast(value)))
    }

    /// Returns a register of any type, with all bits zero.
    #[inline(always)]
    fn zero<V: Pod>(self) -> V {
        V::zeroed()
    }

    /// Loads a register of any type from the start of `values`, at any alignment. Panics if `values` is too short.
    #[inline(always)]
    fn load<V: Pod, T: Pod>(self, values: &[T]) -> V {
        bytemuck::pod_read_unaligned(&cast_slice(values)[..size_of::<V>()])
    }

    /// Loads a register whose quarter `q` is the 16 bytes that start at `values[q × stride]`.
    #[inline(always)]
    fn load_quarters<V: Pod, T: Pod>(self, values: &[T], stride: usize) -> V {
        let mut quarters = [[0u32; 4]; 4];
        for (at, quarter) in quarters[..Self::BYTES / 16].iter_mut().enumerate() {
            *quarter = self.load(&values[at * stride..]);
        }
        self.load(&quarters)
    }

    /// Writes one register to the start of `values`.
    #[inline(always)]
    fn store<V: Pod, T: Pod>(self, values: &mut [T], register: V) {
        cast_slice_mut(values)[..size_of::<V>()].copy_from_slice(bytemuck::bytes_of(&register));
    }
}

/// Builds the shuffle table for [`Simd::compress_i32`] on a CPU that has no compress instruction. Entry `mask` lists
/// the indices of the lanes whose bits are set in `mask`, in order. `width` is the number of indices for each lane: 1
/// for a shuffle of lanes, and 4 for a shuffle of bytes.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
const fn compress_table<const SETS: usize, const BYTES: usize>(width: usize) -> [[u8; BYTES]; SETS] {
    let (mut table, mut set) = ([[0; BYTES]; SETS], 0);
    while set < SETS {
        let (mut index, mut count) = (0, 0);
        while index < BYTES {
            if set >> (index / width) & 1 == 1 {
                table[set][count] = index as u8;
                count += 1;
            }
            index += 1;
        }
        set += 1;
    }
    table
}

/// Implements [`Simd`] methods whose bodies call intrinsics, by inlining each and wrapping its body in `unsafe`. A body
/// may use only instructions that the implementing token proves, and no intrinsic that takes a pointer.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! intrinsics {
    ($(fn $name:ident$(<const $flag:ident: bool>)?($this:ident $(, $arg:ident: $ty:ty)*) -> $out:ty $body:block)*) => {$(
        #[inline(always)]
        #[allow(unused_unsafe, reason = "some intrinsics are safe on targets that always have them")]
        fn $name$(<const $flag: bool>)?($this, $($arg: $ty),*) -> $out {
            // SAFETY: the intrinsics need their CPU features, which the token `self` proves. They work only on
            // registers, and memory is read through bounds-checked slices.
            unsafe { $body }
        }
    )*};
}
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
use intrinsics;
