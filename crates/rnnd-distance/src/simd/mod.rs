//! The vector operations that the kernels are written in.
//!
//! [`Simd`] names each operation by what it computes, and each back end chooses the instructions. A kernel is written
//! once over the trait, and picks its register blocking from [`Simd::REGISTERS`]. Every operation gives the same bits
//! on every back end: integer arithmetic is exact or wraps, and float arithmetic rounds as IEEE 754 says.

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

/// A back end. A value of the type is proof that the CPU has the back end's instructions.
///
/// All register types have [`Self::BYTES`] bytes, and `bytemuck::cast` reads one as another at no cost. A *quarter*
/// is 16 bytes of a register, whatever the register's width.
pub trait Simd: Copy {
    /// Bytes. Each operation says whether it reads them as signed.
    type U8s: Pod;
    /// 16-bit integers, which wrap.
    type U16s: Pod;
    /// 32-bit integers, which wrap.
    type I32s: Pod;
    type F32s: Pod;
    /// A truth value for each byte.
    type ByteMask: Copy;
    /// What [`Self::add_ones`] needs to know of the CPU's optional instructions.
    type BitCounter: Copy;

    /// The size of a register: 16, 32 or 64.
    const BYTES: usize = size_of::<Self::U8s>();
    /// The 32-bit lanes of a register.
    const LANES: usize = Self::BYTES / 4;
    /// How many vector registers the CPU has.
    const REGISTERS: usize;
    /// Whether [`Self::add_dot4_u7_i8`] is one instruction. If it is not, 16-bit sums of [`Self::dot2_u7_i8`] are faster.
    const HAS_DOT4: bool;
    /// Whether [`Self::add_biased_dot4`] has a bias.
    const HAS_BIASED_DOT4: bool = false;

    /// The instruction set that dispatches to this back end.
    fn isa(self) -> Isa;

    /// The first of `bytes`, as many as a register holds, and zeros if there are fewer.
    fn load_prefix(self, bytes: &[u8]) -> Self::U8s;
    /// The first [`Self::LANES`] values of `bytes`, which hold the named type at any alignment, as `f32`.
    fn widen_f16(self, bytes: &[u8]) -> Self::F32s;
    fn widen_bf16(self, bytes: &[u8]) -> Self::F32s;
    fn widen_u8(self, bytes: &[u8]) -> Self::F32s;
    fn widen_i8(self, bytes: &[u8]) -> Self::F32s;
    /// The first bytes of `bytes`, each in a 16-bit lane.
    fn widen_u8_to_u16(self, bytes: &[u8]) -> Self::U16s;

    fn add_f32(self, a: Self::F32s, b: Self::F32s) -> Self::F32s;
    fn sub_f32(self, a: Self::F32s, b: Self::F32s) -> Self::F32s;
    fn mul_f32(self, a: Self::F32s, b: Self::F32s) -> Self::F32s;
    /// `sum + a × b`, rounded once.
    fn add_product_f32(self, sum: Self::F32s, a: Self::F32s, b: Self::F32s) -> Self::F32s;
    /// A bit for each lane in which `a < b`. NaN is less than nothing, and nothing is less than NaN.
    fn less_f32(self, a: Self::F32s, b: Self::F32s) -> u32;
    /// The sum of the lanes, by adding the upper half to the lower until one lane is left.
    fn total_f32(self, a: Self::F32s) -> f32;
    /// [`Self::total_f32`] of four registers.
    fn totals_f32(self, sums: [Self::F32s; 4]) -> [f32; 4];
    /// `a` raised to `low`, and then lowered to `high`. No lane may be NaN.
    fn clamp_f32(self, a: Self::F32s, low: Self::F32s, high: Self::F32s) -> Self::F32s;

    fn splat_i32(self, value: i32) -> Self::I32s;
    fn add_i32(self, a: Self::I32s, b: Self::I32s) -> Self::I32s;
    fn sub_i32(self, a: Self::I32s, b: Self::I32s) -> Self::I32s;
    /// The smaller of each two lanes, read as unsigned.
    fn min_u32(self, a: Self::I32s, b: Self::I32s) -> Self::I32s;
    /// The nearest `f32` to each lane.
    fn i32_to_f32(self, a: Self::I32s) -> Self::F32s;
    /// The low 16 bits of each lane of both registers, in order.
    fn narrow_i32(self, halves: [Self::I32s; 2]) -> Self::U16s;
    /// In each quarter: `a0 b0 a1 b1`, and `a2 b2 a3 b3`.
    fn interleave_i32(self, a: Self::I32s, b: Self::I32s) -> [Self::I32s; 2];
    /// The lanes whose bits are set in `lanes`, in order, and then any values. No bit past the last lane is set.
    fn compress_i32(self, lanes: u32, a: Self::I32s) -> Self::I32s;
    /// A bit for each lane in which `a` equals `b`.
    fn equal_i32(self, a: Self::I32s, b: Self::I32s) -> u32;
    /// The sum of each register's lanes.
    fn totals_i32(self, sums: [Self::I32s; 4]) -> [i32; 4];

    /// Adds to each lane the dot product of its two `i16` in `a` and in `b`.
    fn add_dot2_i16(self, sum: Self::I32s, a: Self::U16s, b: Self::U16s) -> Self::I32s;
    /// In each 16-bit lane, the dot product of its two bytes in 0..=127 with its two signed bytes.
    fn dot2_u7_i8(self, unsigned: Self::U8s, signed: Self::U8s) -> Self::U16s;
    /// Adds the dot product of `a` and `b`, which are both `i8` if `SIGNED` and otherwise both `u8`, to any lanes.
    /// With [`Self::HAS_DOT4`], each lane gets the products of its own four bytes.
    ///
    /// VNNI multiplies only unsigned by signed bytes, so it flips the top bit of `a`. That adds a *bias*, which is
    /// linear in `b` and does not depend on `a`. The same operation with `a` zero gives the bias alone.
    fn add_biased_dot4<const SIGNED: bool>(self, sum: Self::I32s, a: Self::U8s, b: Self::U8s) -> Self::I32s;
    /// Adds `|a − b|` of unsigned bytes to any lanes.
    fn add_absolute_differences_u8(self, sum: Self::I32s, a: Self::U8s, b: Self::U8s) -> Self::I32s;

    fn add_u16(self, a: Self::U16s, b: Self::U16s) -> Self::U16s;
    fn sub_u16(self, a: Self::U16s, b: Self::U16s) -> Self::U16s;
    fn min_u16(self, a: Self::U16s, b: Self::U16s) -> Self::U16s;
    fn shift_left_u16(self, a: Self::U16s, bits: u32) -> Self::U16s;
    fn shift_right_u16(self, a: Self::U16s, bits: u32) -> Self::U16s;
    /// `then` in the lanes where `a < b`, and `otherwise` in the rest.
    fn where_less_u16(self, a: Self::U16s, b: Self::U16s, then: Self::U16s, otherwise: Self::U16s) -> Self::U16s;
    /// In each quarter: `a0 b0 .. a3 b3`, and `a4 b4 .. a7 b7`.
    fn interleave_u16(self, a: Self::U16s, b: Self::U16s) -> [Self::U16s; 2];
    /// The sum of the register's quarters.
    fn add_quarters_u16(self, a: Self::U16s) -> [u16; 8];

    fn and(self, a: Self::U8s, b: Self::U8s) -> Self::U8s;
    fn or(self, a: Self::U8s, b: Self::U8s) -> Self::U8s;
    fn xor(self, a: Self::U8s, b: Self::U8s) -> Self::U8s;
    fn sub_u8(self, a: Self::U8s, b: Self::U8s) -> Self::U8s;
    /// `|a − b|` as unsigned bytes, where `a` and `b` are both `i8` if `SIGNED` and otherwise both `u8`.
    fn absolute_difference<const SIGNED: bool>(self, a: Self::U8s, b: Self::U8s) -> Self::U8s;
    /// The magnitude of each signed byte.
    fn abs_i8(self, a: Self::U8s) -> Self::U8s;
    /// Each byte of `indices`, in 0..=15, picks a byte from the same quarter of `table`.
    fn look_up_u8(self, table: Self::U8s, indices: Self::U8s) -> Self::U8s;
    fn greater_i8(self, a: Self::U8s, b: Self::U8s) -> Self::ByteMask;
    /// The bytes of `a` where `mask` holds, and zero in the rest.
    fn keep_where(self, mask: Self::ByteMask, a: Self::U8s) -> Self::U8s;
    /// A bit for each byte where `mask` holds.
    fn mask_bits(self, mask: Self::ByteMask) -> u64;

    fn bit_counter(self) -> Self::BitCounter;
    /// Adds the number of one bits in `a` to any lanes.
    fn add_ones(self, counter: Self::BitCounter, sum: Self::I32s, a: Self::U8s) -> Self::I32s;

    /// Adds to each lane the number of one bits in its own four bytes of `a`.
    #[inline(always)]
    fn add_lane_ones(self, _counter: Self::BitCounter, sum: Self::I32s, a: Self::U8s) -> Self::I32s {
        self.add_dot4_u7_i8(sum, self.ones_in_bytes(a), self.splat_u8(1))
    }

    /// [`Self::add_ones`] for a CPU that has no instruction for it.
    #[inline(always)]
    fn add_ones_by_table(self, sum: Self::I32s, a: Self::U8s) -> Self::I32s {
        self.add_absolute_differences_u8(sum, self.ones_in_bytes(a), self.zero())
    }

    /// The number of one bits in each byte. Each nibble's count is looked up.
    #[inline(always)]
    fn ones_in_bytes(self, a: Self::U8s) -> Self::U8s {
        const ONES: [[u8; 16]; 4] = [[0, 1, 1, 2, 1, 2, 2, 3, 1, 2, 2, 3, 2, 3, 3, 4]; 4];
        let (table, [low, high]) = (self.load(&ONES), self.split_nibbles(a));
        cast(self.add_u16(cast(self.look_up_u8(table, low)), cast(self.look_up_u8(table, high))))
    }

    /// Adds to each lane the dot product of its four bytes in 0..=127 with its four signed bytes.
    #[inline(always)]
    fn add_dot4_u7_i8(self, sum: Self::I32s, unsigned: Self::U8s, signed: Self::U8s) -> Self::I32s {
        self.add_dot2_i16(sum, self.dot2_u7_i8(unsigned, signed), self.splat_u16(1))
    }

    /// [`Self::add_dot4_u7_i8`] twice, for bytes so small that any four of their products add up within an `i16`.
    #[inline(always)]
    fn add_two_small_dot4(self, sum: Self::I32s, unsigned: [Self::U8s; 2], signed: [Self::U8s; 2]) -> Self::I32s {
        if Self::HAS_DOT4 {
            return self.add_dot4_u7_i8(self.add_dot4_u7_i8(sum, unsigned[0], signed[0]), unsigned[1], signed[1]);
        }
        let both = self.add_u16(self.dot2_u7_i8(unsigned[0], signed[0]), self.dot2_u7_i8(unsigned[1], signed[1]));
        self.add_dot2_i16(sum, both, self.splat_u16(1))
    }

    /// Adds `(a − b)²` of signed bytes that differ by at most 127 to any lanes.
    #[inline(always)]
    fn add_squared_differences_i7(self, sum: Self::I32s, a: Self::U8s, b: Self::U8s) -> Self::I32s {
        let difference = self.abs_i8(self.sub_u8(a, b));
        self.add_dot4_u7_i8(sum, difference, difference)
    }

    /// The sum of the lanes. The compiler may take this loop apart lane by lane, so vector back ends have their own.
    #[inline(always)]
    fn total_i32(self, sum: Self::I32s) -> i32 {
        cast_slice::<_, i32>(&[sum]).iter().fold(0, |total, &lane| total.wrapping_add(lane))
    }

    /// The smallest lane of each of four registers, read as unsigned.
    #[inline(always)]
    fn least_u32(self, registers: [Self::I32s; 4]) -> [u32; 4] {
        let [a, b, c, d] = self.transpose_i32(registers);
        let mut quarters = [[u32::MAX; 4]; 4];
        self.store(&mut quarters, self.min_u32(self.min_u32(a, b), self.min_u32(c, d)));
        let [a, b, c, d] = quarters;
        std::array::from_fn(|at| a[at].min(c[at]).min(b[at].min(d[at])))
    }

    /// Each byte's low nibble, and its high nibble.
    #[inline(always)]
    fn split_nibbles(self, a: Self::U8s) -> [Self::U8s; 2] {
        let low = self.splat_u8(0x0f);
        [self.and(a, low), self.and(cast(self.shift_right_u16(cast(a), 4)), low)]
    }

    /// Transposes the 8 x 8 matrix in each quarter of eight registers.
    #[inline(always)]
    fn transpose_u16(self, mut rows: [Self::U16s; 8]) -> [Self::U16s; 8] {
        // Interleaving the upper rows with the lower ones three times over is a transpose.
        for _ in 0..3 {
            let before = rows;
            for at in 0..4 {
                [rows[2 * at], rows[2 * at + 1]] = self.interleave_u16(before[at], before[at + 4]);
            }
        }
        rows
    }

    /// Transposes the 4 x 4 matrix in each quarter of four registers.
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

    /// A register of any type, with all bits zero.
    #[inline(always)]
    fn zero<V: Pod>(self) -> V {
        V::zeroed()
    }

    /// One register from the start of `values`.
    #[inline(always)]
    fn load<V: Pod, T: Pod>(self, values: &[T]) -> V {
        bytemuck::pod_read_unaligned(&cast_slice(values)[..size_of::<V>()])
    }

    /// One register whose quarters come from the start of `values`, and from every `stride` values after that.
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

/// For each set of lanes, the indices that gather its members in order, `width` indices to a lane. It stands in for a compress instruction.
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

/// Implements [`Simd`] methods whose bodies call intrinsics of the implementing token's own features.
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
macro_rules! intrinsics {
    ($(fn $name:ident$(<const $flag:ident: bool>)?($this:ident $(, $arg:ident: $ty:ty)*) -> $out:ty $body:block)*) => {$(
        #[inline(always)]
        #[allow(unused_unsafe, reason = "some intrinsics are safe on targets that always have them")]
        fn $name$(<const $flag: bool>)?($this, $($arg: $ty),*) -> $out {
            // SAFETY: the token proves that the CPU has these instructions, and none of them touches memory.
            unsafe { $body }
        }
    )*};
}
#[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
use intrinsics;
