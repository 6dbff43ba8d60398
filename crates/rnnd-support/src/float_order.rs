//! Maps floats to integers that have the same order, for use as sort keys and bucket numbers.

/// Returns an integer that compares with others as `value` does under [`f32::total_cmp`]. It is the float's bits, with
/// all of them flipped if the sign is negative, and otherwise only the sign bit.
#[inline(always)]
pub fn ordered_bits(value: f32) -> u32 {
    let bits = value.to_bits();
    bits ^ ((bits.cast_signed() >> 31).cast_unsigned() | 1 << 31)
}

/// The inverse of [`ordered_bits`].
#[inline(always)]
pub fn from_ordered_bits(bits: u32) -> f32 {
    f32::from_bits(bits ^ ((!bits.cast_signed() >> 31).cast_unsigned() | 1 << 31))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bits_order_as_the_floats_do() {
        let rising = [f32::NEG_INFINITY, -2.5, -1e-44, -0.0, 0.0, 1e-44, 1.0, f32::MAX, f32::INFINITY];
        assert!(rising.map(ordered_bits).is_sorted_by(|a, b| a < b));
        assert_eq!(rising.map(ordered_bits).map(from_ordered_bits).map(f32::to_bits), rising.map(f32::to_bits));
    }
}
