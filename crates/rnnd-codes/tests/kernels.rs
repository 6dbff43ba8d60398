//! Checks every kernel against its *oracle*, a plain scalar version in `oracles`, on every instruction set that the CPU
//! has.

mod oracles;

use oracles::ROWS;
use rnnd_distance::{Isa, MAX_DIM, Metric};
use rnnd_support::{LINE, random};

/// An endless stream of pseudo-random bytes.
fn noise(seed: usize) -> impl Iterator<Item = u8> {
    (0..).map(move |at| random::mix(seed as u64, at) as u8)
}

fn normals(seed: usize, count: usize) -> Vec<f32> {
    (0..count as u64).map(|at| random::normal(seed as u64, at)).collect()
}

#[test]
fn codes_are_exact_at_every_length() {
    for isa in Isa::with_variants() {
        (1..=300).for_each(|stride| oracles::bytes(isa, stride, &mut noise(stride)));
        (1..=8).for_each(|lines| oracles::nibbles(isa, lines, &mut noise(lines)));
    }
}

#[test]
fn codes_do_not_overflow_at_the_largest_dimension() {
    let then = |first, count, rest| std::iter::repeat_n(first, count).chain(std::iter::repeat(rest));
    for isa in Isa::with_variants() {
        oracles::bytes(isa, MAX_DIM, &mut then(127, MAX_DIM, 0));
        for (code, probe) in [(0xff, 0x80), (0xff, 0x7f), (0, 0x7f)] {
            oracles::nibbles(isa, MAX_DIM / 2 / LINE, &mut then(code, ROWS * MAX_DIM / 2, probe));
        }
    }
}

#[test]
fn fixed_point_products_match_float64() {
    for isa in Isa::with_variants() {
        (1..=300).for_each(|dim| oracles::shorts(isa, &normals(dim, (1 + dim % 6) * dim), dim));
        oracles::shorts(isa, &vec![1.0; 2 * MAX_DIM], MAX_DIM);
    }
}

#[test]
fn insertion_matches_sorting() {
    let keys = normals(1, 200);
    for isa in Isa::with_variants() {
        (1..=7).for_each(|blocks| oracles::insertion(isa, blocks, &keys));
    }
}

#[test]
fn tiles_are_exact() {
    for isa in Isa::with_variants() {
        for (count, components) in [(1, 16), (2, 16), (31, 32), (32, 128), (33, 48), (100, 16), (70, 400)] {
            oracles::tiles(isa, count, components, &mut noise(count));
        }
        // Opposite points of the greatest length give the largest distance that a tile holds.
        oracles::tiles(isa, 2, 16, &mut [[63; 16], [-63i8 as u8; 16]].into_iter().flatten());
    }
}

#[test]
fn tiles_and_codes_of_bits_match_a_plain_count() {
    for (isa, metric) in
        Isa::with_variants().into_iter().flat_map(|isa| [(isa, Metric::Hamming), (isa, Metric::Jaccard)])
    {
        (1..=70)
            .chain([96, 255, 256])
            .for_each(|dim| oracles::bit_rows(isa, metric, 1 + dim % 37, dim, &mut noise(dim)));
        // Two empty rows and a full one differ in more bits than a tile's 16-bit entry can count.
        oracles::bit_rows(isa, metric, 3, 9000, &mut [0, 0, 0xff].into_iter().flat_map(|byte| [byte; 9000]));
    }
}

/// Runs `check` on every instruction set, and asserts that it returns the same bits on all of them.
#[track_caller]
fn same_everywhere(check: impl Fn(Isa) -> Vec<u32>) {
    let bits = Vec::from_iter(Isa::with_variants().into_iter().map(check));
    assert!(bits.iter().all(|other| *other == bits[0]), "instruction sets round differently");
}

#[test]
fn edge_codes_match_their_definition() {
    for (seed, lines) in
        [[1, 1], [1, 2], [2, 2], [3, 4], [4, 5], [4, 8], [64, 64]].into_iter().cycle().take(28).enumerate()
    {
        same_everywhere(|isa| oracles::blocks::edges(isa, lines, seed % 2 == 0, &mut noise(seed)));
    }
    // A query of zeros is as far from the middle value as a code can be, so its table gives the largest sums.
    same_everywhere(|isa| oracles::blocks::edges(isa, [64, 64], false, &mut std::iter::repeat(0)));
}

#[test]
fn byte_matrices_and_panels_match_plain_products() {
    for dim in (1..=70).chain([960]) {
        let count = 1 + dim % 19;
        same_everywhere(|isa| oracles::blocks::byte_matrix(isa, &normals(dim, (128 + count) * dim), count, dim));
        Isa::with_variants()
            .into_iter()
            .for_each(|isa| oracles::blocks::panels(isa, &normals(dim, oracles::blocks::PANEL_ROWS * dim), dim));
    }
}

#[test]
fn a_byte_matrix_does_not_overflow_on_the_largest_products() {
    for sign in [1.0, -1.0] {
        same_everywhere(|isa| oracles::blocks::byte_matrix(isa, &[vec![sign; 100], vec![1.0; 6400]].concat(), 1, 100));
    }
}

#[test]
fn a_rotation_keeps_lengths_and_spreads_any_row() {
    for len in [64, 128, 192, 384, 768, 1536, 3072] {
        let one = |place: usize| Vec::from_iter((0..len).map(|at| f32::from(at == place)));
        for values in [normals(len, len), vec![1.0; len], one(0), one(len - 7)] {
            same_everywhere(|isa| oracles::blocks::rotation(isa, &values));
            // No component is over six times the typical size.
            let typical = values.iter().map(|value| value * value).sum::<f32>() / len as f32;
            let rotated = oracles::blocks::rotation(Isa::current().unwrap(), &values);
            assert!(rotated.into_iter().all(|bits| f32::from_bits(bits).powi(2) < 36.0 * typical), "{len}");
        }
    }
}
