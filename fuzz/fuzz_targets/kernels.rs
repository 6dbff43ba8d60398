//! Each kernel against its oracle, on every instruction set that this machine has.

#![no_main]

#[path = "../../crates/rnnd-distance/tests/oracles/mod.rs"]
mod oracles;

use oracles::ROWS;
use rnnd_distance::Isa;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[kernel, a, b], bytes @ [_, ..])) = data.split_first_chunk() else { return };
    let (len, small) = (usize::from(a) + usize::from(b % 64), usize::from(b % 8) + 1);
    let noise = || bytes.iter().copied().cycle();
    // Any sign and mantissa, with exponents whose squares stay within f32.
    let float = |(high, low)| f32::from_bits(u32::from_be_bytes([high & 0x8f | 0x30, low, high, low]) + (8 << 24));
    let floats =
        |skip, count| noise().skip(skip).zip(noise().skip(skip + 1)).map(float).take(count).collect::<Vec<f32>>();
    let check = |isa| {
        let (query, scales) = (floats(0, len), (b & 64 != 0).then_some(&[0.3, 1.0, 2.0, 9.0, 0.01, 5.5, 1.1][..]));
        match kernel % 14 {
            0 => return oracles::floats(isa, &query, &floats(7, ROWS * len), scales),
            1 => return oracles::floats(isa, &query, &noise().take(ROWS * len).collect::<Vec<u8>>(), scales),
            2 => {
                return oracles::floats(
                    isa,
                    &query,
                    &noise().take(ROWS * len).map(u8::cast_signed).collect::<Vec<_>>(),
                    scales,
                );
            }
            3 => {
                let halves =
                    noise().zip(noise().skip(1)).map(|(high, low)| half::f16::from_be_bytes([high & 0xfb, low]));
                return oracles::floats(isa, &query, &halves.take(ROWS * len).collect::<Vec<_>>(), scales);
            }
            4 => oracles::bytes(isa, len + 1, &mut noise()),
            5 => oracles::nibbles(isa, small, &mut noise()),
            6 => oracles::shorts(isa, &floats(0, small * (len + 1)), len + 1),
            7 => oracles::insertion(isa, small, &query.into_iter().map(f64::from).collect::<Vec<_>>()),
            8 => return oracles::blocks::edges(isa, [1 + len % small, small], b & 64 != 0, &mut noise()),
            9 => return oracles::blocks::byte_matrix(isa, &floats(0, (64 + small) * (len + 1)), small, len + 1),
            10 => oracles::blocks::panels(isa, &floats(0, oracles::blocks::PANEL_ROWS * (len + 1)), len + 1),
            11 => {
                let whole = Vec::from_iter(noise().take(len + 1).map(f32::from));
                oracles::whole(isa, &whole, &Vec::from_iter(noise().skip(7).take(ROWS * whole.len())));
            }
            12 => return oracles::blocks::rotation(isa, &floats(0, 64 * small)),
            _ => oracles::tiles(isa, 1 + len % 70, 16 * small, &mut noise()),
        }
        Vec::new()
    };
    let results: Vec<_> = Isa::available().into_iter().map(check).collect();
    assert!(results.iter().all(|bits| *bits == results[0]));
});
