//! Each kernel on each instruction set that this machine has, on data that is in cache.

use std::hint::black_box;
use std::time::Duration;

use criterion::{BenchmarkId, Criterion, Throughput, criterion_group, criterion_main};
use rnnd_distance::internal::Simd;
use rnnd_distance::internal::codes::Batch;
use rnnd_distance::internal::kernels::byte_matrix::{ByteMatrix, ByteVector};
use rnnd_distance::internal::kernels::edges::{self, GROUP, SignTable};
use rnnd_distance::internal::kernels::floats::{self, Measure};
use rnnd_distance::internal::kernels::panels::{BAND, PANEL, Panels};
use rnnd_distance::internal::kernels::rotation::Rotation;
use rnnd_distance::internal::kernels::shorts::Shorts;
use rnnd_distance::internal::kernels::whole::WholeQuery;
use rnnd_distance::internal::kernels::{codes, sorted};
use rnnd_distance::internal::tile::{Columns, Group, Tile};
use rnnd_distance::{Isa, Matrix, dispatch};
use rnnd_support::{LINE, random};

const DIMS: [usize; 6] = [96, 128, 384, 768, 960, 1536];
/// Rows in a one-to-several call: a vertex's worth.
const SEVERAL: usize = 32;
/// Points in a tile: about a leaf.
const LEAF: usize = 256;

fn normals(count: usize) -> Vec<f32> {
    (0..count as u64).map(|at| random::normal(1, at)).collect()
}

fn bytes(count: usize, mask: u8) -> Vec<u8> {
    (0..count as u64).map(|at| random::mix(2, at) as u8 & mask).collect()
}

/// Times what `prepare` returns, which handles `distances` pairs, for each ISA and size.
fn each<F: FnMut()>(
    criterion: &mut Criterion,
    name: &str,
    sizes: &[usize],
    distances: usize,
    prepare: impl Fn(Isa, usize) -> F,
) {
    let mut group = criterion.benchmark_group(name);
    group.throughput(Throughput::Elements(distances as u64));
    for isa in Isa::available().into_iter().filter(|isa| isa.name() != "model") {
        for &size in sizes {
            let mut run = prepare(isa, size);
            group.bench_function(BenchmarkId::new(isa.name(), size), |bencher| bencher.iter(&mut run));
        }
    }
}

fn in_floats(criterion: &mut Criterion) {
    type Pair = fn(Isa, &[f32], &[f32]) -> f32;
    for (name, pair, what) in
        [("l2", floats::squared_l2 as Pair, Measure::SquaredL2), ("dot", floats::dot, Measure::Dot)]
    {
        each(criterion, name, &DIMS, 1, |isa, dim| {
            let values = normals(2 * dim);
            move || _ = black_box(pair(isa, black_box(&values[..dim]), &values[dim..]))
        });
        each(criterion, &format!("{name}_to_several"), &DIMS, SEVERAL, |isa, dim| {
            let (values, ids, mut out) = (normals(SEVERAL * dim), Vec::from_iter(0..SEVERAL as u32), [0.0; SEVERAL]);
            move || floats::one_to_several(isa, what, &values[..dim], (&values, None), &ids, black_box(&mut out))
        });
    }
    each(criterion, "projection", &DIMS, 128, |isa, dim| {
        let (rows, mut out) = (Shorts::from_floats(isa, &normals(128 * dim), dim).unwrap(), [0.0; 128]);
        move || rows.times(isa, 1, &rows, black_box(&mut out))
    });
}

fn in_codes(criterion: &mut Criterion) {
    let ids = &Vec::from_iter(0..SEVERAL as u32);
    each(criterion, "seven_bits", &DIMS, SEVERAL, |isa, dim| {
        let (stored, mut probe, mut out) = (bytes(SEVERAL * dim + LINE, 127), bytes(dim, 127), [0.0; SEVERAL]);
        probe.resize(dim.next_multiple_of(LINE), 0);
        move || codes::bytes(isa, &probe, &stored, dim, Batch { ids, ahead: &[] }, black_box(&mut out))
    });
    each(criterion, "four_bits", &DIMS, SEVERAL, |isa, dim| {
        let stride = (dim / 2).next_multiple_of(LINE);
        let (stored, mut probe, mut out) = (bytes(SEVERAL * stride, 255), vec![0; 2 * stride], [0.0; SEVERAL]);
        let square = codes::nibbles_as_probe(isa, &stored[..stride], &mut probe);
        move || codes::nibbles(isa, (&probe, square), &stored, stride, Batch { ids, ahead: &[] }, black_box(&mut out))
    });
    each(criterion, "whole_query", &DIMS, SEVERAL, |isa, dim| {
        let (stored, mut query, mut out) = (bytes(SEVERAL * dim, 255), WholeQuery::default(), [0; SEVERAL]);
        query.set(isa, &vec![7.0; dim]);
        move || query.squared_l2(isa, Matrix::new(&stored, dim).unwrap(), ids, black_box(&mut out))
    });
    each(criterion, "pool_insert", &[16, 64, 256], 1, |isa, beam| {
        let mut slots = vec![0.0; 1 + beam];
        move || dispatch!(isa, |simd| Call::Insert(&mut slots).run(simd))
    });
}

fn leaf(isa: Isa, dim: usize) -> (Group, Columns, Tile) {
    let (mut group, mut columns, mut tile) = <(Group, Columns, Tile)>::default();
    group.reset(LEAF, dim);
    for (at, point) in bytes(LEAF * dim, 3).chunks(dim).enumerate() {
        group.set(at, &point.iter().map(|&byte| i16::from(byte) - 1).collect::<Vec<_>>());
    }
    columns.pack(isa, &group);
    tile.fill_symmetric(isa, &group, &columns);
    (group, columns, tile)
}

fn in_tiles(criterion: &mut Criterion) {
    each(criterion, "tile", &DIMS, LEAF * LEAF / 2, |isa, dim| {
        let (group, columns, mut tile) = leaf(isa, dim);
        move || black_box(&mut tile).fill_symmetric(isa, &group, &columns)
    });
}

/// One call of a kernel that is written over the vector trait.
enum Call<'a> {
    Estimate(&'a SignTable, &'a [u8]),
    Encode(&'a [u8], &'a mut [u8]),
    Distance(&'a [u8]),
    Insert(&'a mut [f64]),
    Panel(&'a Panels, &'a Shorts),
}

impl Call<'_> {
    #[inline(always)]
    fn run<S: Simd>(self, simd: S) {
        match black_box(self) {
            Self::Estimate(table, signs) => {
                _ = black_box(table.estimate(
                    simd,
                    (signs, &[1 << 30; GROUP]),
                    [0.0; 3],
                    signs.as_ptr(),
                    &mut [0.0; GROUP],
                ))
            }
            Self::Encode(two, signs) => {
                _ = black_box(edges::encode(simd, &two[..two.len() / 2], &two[two.len() / 2..], 3, signs))
            }
            Self::Distance(two) => {
                _ = black_box(edges::code_distance(simd, &two[..two.len() / 2], &two[two.len() / 2..], two.as_ptr()))
            }
            Self::Insert(slots) => sorted::insert(simd, slots, 0.0),
            Self::Panel(panels, rows) => _ = black_box(panels.times(simd, 0, rows, 0)),
        }
    }
}

fn in_blocks(criterion: &mut Criterion) {
    const BITS: [usize; 3] = [128, 192, 256];
    each(criterion, "sign_table", &BITS, 1, |isa, bits| {
        let (mut table, code) = (SignTable::default(), bytes(bits, 127));
        move || table.fill(isa, black_box(&code), bits).unwrap()
    });
    each(criterion, "edge_estimates", &BITS, GROUP, |isa, bits| {
        let (mut table, signs) = (SignTable::default(), bytes(edges::group_bytes(bits), 255));
        table.fill(isa, &bytes(bits, 127), bits).unwrap();
        move || dispatch!(isa, |simd| Call::Estimate(&table, &signs).run(simd))
    });
    each(criterion, "edge_encode", &BITS, 1, |isa, bits| {
        let (two, mut signs) = (bytes(2 * bits, 127), vec![0; edges::group_bytes(bits)]);
        move || dispatch!(isa, |simd| Call::Encode(&two, &mut signs).run(simd))
    });
    each(criterion, "code_distance", &BITS, 1, |isa, bits| {
        let two = bytes(2 * bits, 127);
        move || dispatch!(isa, |simd| Call::Distance(&two).run(simd))
    });
    each(criterion, "byte_projection", &DIMS, 128, |isa, dim| {
        let (matrix, mut vector) =
            (ByteMatrix::from_floats(&normals(128 * dim), dim).unwrap(), [ByteVector::default()]);
        vector[0].round(isa, &mut normals(dim));
        move || matrix.add_products(isa, &vector, black_box(&mut [0.0; 128]))
    });
    each(criterion, "rotation", &DIMS[1..], 1, |isa, dim| {
        let (rotation, mut values, mut spare) = (Rotation::random(dim, 0).unwrap(), normals(dim), normals(dim));
        move || rotation.apply(isa, black_box(&mut values), &mut spare)
    });
    each(criterion, "scan_panel", &DIMS, PANEL * BAND, |isa, dim| {
        let rows = Shorts::from_floats(isa, &normals(PANEL * dim), dim).unwrap();
        let panels = Panels::new(&rows, dim).unwrap();
        move || dispatch!(isa, |simd| Call::Panel(&panels, &rows).run(simd))
    });
}

criterion_group! {
    name = kernels;
    config = Criterion::default().warm_up_time(Duration::from_millis(100)).measurement_time(Duration::from_millis(400)).nresamples(2000);
    targets = in_floats, in_codes, in_tiles, in_blocks
}
criterion_main!(kernels);
