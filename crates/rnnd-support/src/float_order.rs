//! Floats as whole numbers, for sort keys and buckets.

/// Orders as [`f32::total_cmp`] does.
#[inline(always)]
pub fn ordered_bits(value: f32) -> u32 {
    let bits = value.to_bits();
    bits ^ ((bits.cast_signed() >> 31).cast_unsigned() | 1 << 31)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bits_order_as_the_floats_do() {
        let rising = [f32::NEG_INFINITY, -2.5, -1e-44, -0.0, 0.0, 1e-44, 1.0, f32::MAX, f32::INFINITY];
        assert!(rising.map(ordered_bits).is_sorted_by(|a, b| a < b));
    }
}
