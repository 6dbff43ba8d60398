//! Checks of the kernels against plain scalar versions. Each function runs one kernel on the given instruction set, and
//! panics if the two disagree. The tests and the fuzzer both call them, with `noise` as a source of arbitrary bytes. A
//! *probe* is the query that a kernel compares with stored codes.

pub mod blocks;

use rnnd_codes::Points;
use rnnd_codes::codes::{Batch, Codes, Quantizer};
use rnnd_codes::kernels::shorts::Shorts;
use rnnd_codes::kernels::{codes, sorted};
use rnnd_codes::tile::{BitScale, Columns, FAR, Group, MAX_COMPONENT, MAX_SQUARED_LENGTH, Tile};
use rnnd_distance::{Isa, Matrix, Metric, dispatch};
use rnnd_support::LINE;

/// The number of codes in a check. Kernels take codes in fours, so this makes one whole group and a partial one.
pub const ROWS: usize = 7;
const IDS: [u32; ROWS] = [6, 0, 3, 3, 5, 1, 2];

fn squared_gaps(a: impl Iterator<Item = i32>, b: impl Iterator<Item = i32>) -> f32 {
    a.zip(b).map(|(a, b)| i64::from(a - b).pow(2)).sum::<i64>() as f32
}

fn product(code: impl Iterator<Item = i32>, signed_probe: &[u8]) -> f32 {
    code.zip(signed_probe).map(|(value, &byte)| i64::from(value) * i64::from(byte as i8)).sum::<i64>() as f32
}

/// Checks distances and dot products for seven-bit codes of `len` bytes. The codes lie back to back, and if they fill
/// whole cache lines they are also checked with gaps between them.
pub fn bytes(isa: Isa, len: usize, noise: &mut impl Iterator<Item = u8>) {
    let mut probe: Vec<u8> = noise.take(len).map(|byte| byte & 127).collect();
    probe.resize(len.next_multiple_of(LINE), 0);
    for stride in [len, len + 3 * LINE].into_iter().take(1 + usize::from(len == probe.len())) {
        let stored: Vec<u8> = noise.take(ROWS * stride + LINE).map(|byte| byte & 127).collect();
        let mut out = [0.0; 8];
        codes::bytes(isa, &probe, &stored, stride, Batch { ids: &IDS, ahead: &IDS[2..] }, &mut out);
        for (id, found) in IDS.into_iter().zip(out) {
            let code = stored[id as usize * stride..][..len].iter().map(|&byte| byte.into());
            assert_eq!(found, squared_gaps(code, probe.iter().map(|&byte| byte.into())), "{isa:?}: {len}, {stride}");
        }
        let mut signed: Vec<u8> = noise.take(len).collect();
        signed.resize(probe.len(), 0);
        codes::byte_products(isa, &signed, &stored, stride, Batch { ids: &IDS, ahead: &IDS[2..] }, &mut out);
        for (id, found) in IDS.into_iter().zip(out) {
            let code = stored[id as usize * stride..][..len].iter().map(|&byte| byte.into());
            assert_eq!(found, product(code, &signed), "{isa:?}: {len}, {stride}");
        }
    }
}

/// Checks distances and dot products for four-bit codes of `lines` cache lines. One probe is made from `noise`, and
/// another from a stored code.
pub fn nibbles(isa: Isa, lines: usize, noise: &mut impl Iterator<Item = u8>) {
    let stride = lines * LINE;
    let stored: Vec<u8> = noise.take(ROWS * stride).collect();
    let units = |id: u32| {
        let code = &stored[id as usize * stride..][..stride];
        code.iter().map(|byte| byte & 15).chain(code.iter().map(|byte| byte >> 4)).map(|nibble| 4 * i32::from(nibble))
    };
    let given: Vec<u8> = noise.take(2 * stride).map(|byte| (byte as i8).clamp(-64, 124) as u8).collect();
    let mut unpacked = vec![0; 2 * stride];
    let unpacked_square = codes::nibbles_as_probe(isa, &stored[..stride], &mut unpacked);
    assert!(unpacked.iter().map(|&byte| i32::from(byte)).eq(units(0)));
    let given_square = given.iter().map(|&byte| i32::from(byte as i8).pow(2)).sum();
    for (probe, square) in [(given, given_square), (unpacked, unpacked_square)] {
        let mut out = [0.0; 8];
        codes::nibbles(isa, (&probe, square), &stored, stride, Batch { ids: &IDS, ahead: &[] }, &mut out);
        for (id, found) in IDS.into_iter().zip(out) {
            assert_eq!(
                found,
                squared_gaps(units(id), probe.iter().map(|&byte| (byte as i8).into())),
                "{isa:?} at {lines}"
            );
        }
        codes::nibble_products(isa, &probe, &stored, stride, Batch { ids: &IDS, ahead: &[] }, &mut out);
        assert_eq!(out[..ROWS], IDS.map(|id| product(units(id), &probe)), "{isa:?} at {lines}");
    }
}

/// Checks the 16-bit products of the rows of `values` with each other. A row has `dim` numbers of moderate size.
pub fn shorts(isa: Isa, values: &[f32], dim: usize) {
    let (rows, count) = (Shorts::from_floats(isa, values, dim).unwrap(), values.len() / dim);
    let mut out = vec![0.0; count * count];
    rows.times(isa, count, &rows, &mut out);
    let dot = |a: usize, b: usize| {
        (0..dim).map(|at| f64::from(values[a * dim + at]) * f64::from(values[b * dim + at])).sum::<f64>()
    };
    for (at, &found) in out.iter().enumerate() {
        let (a, b) = (at / count, at % count);
        let tolerance = (dot(a, a) * dot(b, b)).sqrt() * ((dim as f64).sqrt() + 1.0) / 30_000.0;
        assert!((f64::from(found) - dot(a, b)).abs() <= tolerance, "{isa:?} at {dim}");
    }
}

/// Checks the insertion of each of `keys` into a sorted array of this many `blocks`.
pub fn insertion(isa: Isa, blocks: usize, keys: &[f32]) {
    let mut slots = [vec![f32::NEG_INFINITY], vec![f32::MAX; blocks * sorted::BLOCK]].concat();
    for &key in keys {
        let mut expected = [&slots[..], &[key]].concat();
        expected.sort_by(f32::total_cmp);
        dispatch!(isa, |simd| sorted::insert(simd, &mut slots, key));
        assert_eq!(slots, expected[..slots.len()]);
    }
}

/// Checks the distance matrix of `count` points, each of a multiple of 16 `components`.
pub fn tiles(isa: Isa, count: usize, components: usize, noise: &mut impl Iterator<Item = u8>) {
    let (mut group, mut points) = (Group::default(), Vec::new());
    group.reset(count, components);
    for at in 0..count {
        let mut point: Vec<i16> =
            noise.take(components).map(|byte| i16::from(byte as i8).clamp(-MAX_COMPONENT, MAX_COMPONENT)).collect();
        while group.set(at, &point) > MAX_SQUARED_LENGTH {
            point.iter_mut().for_each(|component| *component = *component * 7 / 8);
        }
        points.push(point);
    }
    let distance = |a: usize, b: usize| {
        squared_gaps(points[a].iter().map(|&c| c.into()), points[b].iter().map(|&c| c.into())) as u16
    };
    let (mut columns, mut tile) = (Columns::default(), Tile::default());
    columns.pack(isa, &group);
    for symmetric in [false, true] {
        let wanted = |a, b| if b >= count || symmetric && a == b { FAR } else { distance(a, b) };
        if symmetric {
            tile.fill_symmetric(isa, &group, &columns);
        } else {
            tile.fill(isa, &group, &columns);
        }
        for row in 0..count {
            assert!(tile.row(row).iter().enumerate().all(|(column, &found)| found == wanted(row, column)), "{isa:?}");
        }
    }
}

/// Checks the distances among `count` rows of bits, each of `dim` bytes, both in a distance matrix and as codes.
pub fn bit_rows(isa: Isa, metric: Metric, count: usize, dim: usize, noise: &mut impl Iterator<Item = u8>) {
    let bytes = Vec::from_iter(noise.take(count * dim));
    let row = |at: usize| &bytes[at * dim..][..dim];
    let distance = |a: usize, b: usize| {
        let ones = |join: fn(u8, u8) -> u8| {
            row(a).iter().zip(row(b)).map(|(&a, &b)| join(a, b).count_ones()).sum::<u32>() as f32
        };
        ones(|a, b| a ^ b) / if metric == Metric::Jaccard { ones(|a, b| a | b).max(1.0) } else { 1.0 }
    };
    let (scale, mut group, mut columns, mut tile) =
        (BitScale::new(metric, dim), Group::default(), Columns::default(), Tile::default());
    group.reset_for_bits(count, dim, scale);
    (0..count).for_each(|at| group.set_bits(at, row(at)));
    columns.pack(isa, &group);
    tile.fill(isa, &group, &columns);
    let (ids, points) = (Vec::from_iter(0..count as u32), Points::of(isa, Matrix::new(&bytes, dim).unwrap()));
    let codes = Codes::encode(&Quantizer::of_bits(metric, dim).unwrap(), points, &ids, &|| false).unwrap();
    let (mut scratch, mut coded) = (vec![0; codes.unpacked_len()], vec![0.0; count + 4]);
    for from in 0..count {
        let entry = |to: usize| if to < count { scale.limit(distance(from, to).into()) } else { FAR };
        assert!(
            tile.row(from).iter().enumerate().all(|(to, &found)| found == entry(to)),
            "{isa:?} {metric:?} at {dim}"
        );
        codes.distances(
            isa,
            codes.as_probe(isa, from as u32, &mut scratch),
            Batch { ids: &ids, ahead: &[] },
            &mut coded,
        );
        assert!((0..count).all(|to| coded[to] == distance(from, to)), "{isa:?} {metric:?} at {dim}");
    }
}
