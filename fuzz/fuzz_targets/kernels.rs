//! Fuzzes each SIMD kernel against its *oracle*, a plain reference implementation, on every instruction set that this
//! machine has. Where a check returns its results, they must also be the same bits on all instruction sets.

#![no_main]

#[path = "../../crates/rnnd-codes/tests/oracles/mod.rs"]
mod codes;
#[path = "../../crates/rnnd-distance/tests/oracles/mod.rs"]
mod distances;

use rnnd_distance::{Element, Isa, Metric, bf16, f16};

/// Checks the public distance functions, and the internal ones for listed rows, on `small` queries and `small + 1` rows
/// that are taken from `values`. Returns the bits of the public distances.
fn rows<T: Element>(isa: Isa, query: &[f32], small: usize, values: impl Iterator<Item = T>) -> Vec<u32> {
    let values = Vec::from_iter(values.take((2 * small + 1) * query.len()));
    let (queries, rows) = values.split_at(small * query.len());
    distances::listed(isa, query, rows);
    distances::METRICS.iter().flat_map(|&metric| distances::distance(isa, metric, query.len(), queries, rows)).collect()
}

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[kernel, a, b], bytes @ [_, ..])) = data.split_first_chunk() else { return };
    let (len, small) = (1 + usize::from(a) + usize::from(b % 64), usize::from(b % 8) + 1);
    let noise = || bytes.iter().copied().cycle();
    let pairs = || noise().zip(noise().skip(1));
    // The floats have any sign and mantissa, but only exponents at which their squares stay within the range of `f32`.
    let float = |(high, low)| f32::from_bits(u32::from_be_bytes([high & 0x8f | 0x30, low, high, low]) + (8 << 24));
    let floats = |count| Vec::from_iter(pairs().map(float).take(count));
    let check = |isa| {
        let (query, few) = (floats(len), small.min(4));
        match kernel % 16 {
            0 => return rows(isa, &query, few, pairs().skip(7).map(float)),
            1 => return rows(isa, &query, few, noise()),
            2 => return rows(isa, &query, few, noise().map(u8::cast_signed)),
            3 => return rows(isa, &query, few, pairs().map(|(high, low)| f16::from_be_bytes([high & 0xfb, low]))),
            4 => return rows(isa, &query, few, pairs().map(float).map(bf16::from_f32)),
            5 => codes::bytes(isa, len, &mut noise()),
            6 => codes::nibbles(isa, small, &mut noise()),
            7 => codes::shorts(isa, &floats(small * len), len),
            8 => codes::insertion(isa, small, &query),
            9 => return codes::blocks::edges(isa, [1 + len % small, small], b & 64 != 0, &mut noise()),
            10 => return codes::blocks::byte_matrix(isa, &floats((64 + small) * len), small, len),
            11 => codes::blocks::panels(isa, &floats(codes::blocks::PANEL_ROWS * len), len),
            12 => return codes::blocks::rotation(isa, &floats(64 * small)),
            13 => codes::bit_rows(isa, Metric::Hamming, 5 * small, len, &mut noise()),
            14 => codes::bit_rows(isa, Metric::Jaccard, 5 * small, len, &mut noise()),
            _ => codes::tiles(isa, 1 + len % 70, 16 * small, &mut noise()),
        }
        Vec::new()
    };
    let results: Vec<_> = Isa::with_variants().into_iter().map(check).collect();
    assert!(results.iter().all(|bits| *bits == results[0]));
});
