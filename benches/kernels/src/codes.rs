//! Times the kernels of `rnnd-codes`, which builds and searches use internally. Most of them work on *codes*: vectors
//! that have been quantised to a few bits for each component.
//!
//! Speeds are in *terms* a nanosecond. A term is one component of one pair of vectors, or of the one vector if a kernel
//! takes no pairs.

use std::hint::black_box;

use rnnd_codes::kernels::byte_matrix::{ByteMatrix, ByteVector};
use rnnd_codes::kernels::codes::{self, Batch};
use rnnd_codes::kernels::edges::{self, GROUP, GroupEncoder, SignTable};
use rnnd_codes::kernels::panels::{BAND, PANEL, Panels, Precision, Rounded};
use rnnd_codes::kernels::rotation::Rotation;
use rnnd_codes::tile::{Columns, Group, Tile};
use rnnd_distance::{Isa, dispatch};
use rnnd_support::{Buffer, LINE, random};

use crate::peak::Peak;
use crate::table::{Table, Work};

/// The number of codes that one call compares with a query, which is about the number of a vertex's neighbours.
const SEVERAL: usize = 32;
/// The number of points in a *tile*, which is a matrix of their pairwise distances. A build partitions its points into
/// *leaves* of about this size, and picks their first edges from each leaf's tile.
const LEAF: usize = 256;
/// The number of components that a vector is projected onto.
const COMPONENTS: usize = 256;
/// The number of vectors that are projected in one call.
const PROJECTED: usize = 16;

fn normals(count: usize) -> Vec<f32> {
    (0..count as u64).map(|at| random::normal(1, at)).collect()
}

fn bytes(count: usize, mask: u8) -> Buffer<u8> {
    Buffer::from_fn(count, |at| random::mix(2, at as u64) as u8 & mask).unwrap()
}

/// Prints the lines of the results table for vectors of `dim` components.
#[derive(Clone, Copy)]
struct Lines<'a> {
    table: &'a Table,
    dim: usize,
}

impl Lines<'_> {
    /// Times one kernel and prints its line. `prepare` takes an instruction set and the dimension, and returns the
    /// closure to time. One call of that closure must process `pairs` pairs of vectors.
    fn time<F: FnMut()>(self, name: &str, peak: Option<Peak>, pairs: usize, prepare: impl Fn(Isa, usize) -> F) {
        let Self { table, dim } = self;
        table.line(&format!("{name}, {dim} wide"), peak, |isa| Work::new(pairs * dim, prepare(isa, dim)), None);
    }
}

pub fn time_all(table: &Table, dims: &[usize]) {
    for &dim in dims {
        let lines = Lines { table, dim };
        code_distances(lines);
        matrix_products(lines);
        edge_signs(lines);
    }
}

fn code_distances(lines: Lines<'_>) {
    let batch = Batch { ids: &Vec::from_iter(0..SEVERAL as u32), ahead: &[] };
    lines.time("7-bit codes", Some(Peak::Bytes), SEVERAL, |isa, dim| {
        let (stored, probe, mut out) = (bytes(SEVERAL * dim + LINE, 127), bytes(dim, 127), [0.0; SEVERAL]);
        move || _ = codes::bytes(isa, &probe, &stored, dim, batch, black_box(&mut out))
    });
    lines.time("4-bit codes", Some(Peak::Bytes), SEVERAL, |isa, dim| {
        let (stored, probe, mut out) = (bytes(SEVERAL * dim / 2, 255), bytes(dim, 63), [0.0; SEVERAL]);
        move || _ = codes::nibbles(isa, (&probe, 0), &stored, dim / 2, batch, black_box(&mut out))
    });
}

fn matrix_products(lines: Lines<'_>) {
    lines.time("seeding tile", Some(Peak::Bytes), LEAF * LEAF, |isa, dim| {
        let (mut group, mut columns, mut tile) = <(Group, Columns, Tile)>::default();
        group.reset(LEAF, dim);
        for (at, point) in bytes(LEAF * dim, 3).chunks(dim).enumerate() {
            group.set(at, &Vec::from_iter(point.iter().map(|&byte| i16::from(byte) - 1)));
        }
        columns.pack(isa, &group);
        move || black_box(&mut tile).fill(isa, &group, &columns)
    });
    lines.time("projection", Some(Peak::Bytes), COMPONENTS * PROJECTED, |isa, dim| {
        let matrix = ByteMatrix::from_floats(&normals(COMPONENTS * dim), dim).unwrap();
        let (mut vectors, mut out) = (<[ByteVector; PROJECTED]>::default(), [0.0; COMPONENTS * PROJECTED]);
        vectors.iter_mut().for_each(|vector| vector.round(isa, &normals(dim)));
        move || matrix.add_products(isa, &vectors, black_box(&mut out))
    });
    for (name, precision) in [("exact scan in 8 bits", Precision::Bytes), ("exact scan in 16 bits", Precision::Shorts)]
    {
        lines.time(name, Some(Peak::Bytes), PANEL * BAND, |isa, dim| {
            let (mut rows, mut out) = (Rounded::zeroed(precision, PANEL, dim).unwrap(), [[0; PANEL]; BAND]);
            (0..PANEL).for_each(|at| _ = rows.set(isa, at, &mut normals(dim)));
            let panels = Panels::new(isa, &rows).unwrap();
            move || dispatch!(isa, |simd| panels.times(simd, 0, &rows, 0, black_box(&mut out)))
        });
    }
    lines.time("rotation", None, 1, |isa, dim| {
        let (rotation, mut values, mut spare) = (Rotation::random(dim, 0).unwrap(), normals(dim), normals(dim));
        move || rotation.apply(isa, black_box(&mut values), &mut spare)
    });
}

/// Times the kernels that estimate a query's distances to a vertex's neighbours from sign bits, of which an edge has
/// one for each of its first `bits` components. They make the query's lookup table, estimate a group of edges with that
/// table, and encode a group's signs.
fn edge_signs(lines: Lines<'_>) {
    lines.time("table of signs", None, 1, |isa, bits| {
        let (mut table, code) = (SignTable::default(), bytes(bits, 127));
        move || table.fill(isa, black_box(&code), bits).unwrap()
    });
    lines.time("edge estimates", None, GROUP, |isa, bits| {
        let (mut table, signs, mut out) = (SignTable::default(), bytes(edges::group_bytes(bits), 255), [0.0; GROUP]);
        table.fill(isa, &bytes(bits, 127), bits).unwrap();
        move || {
            let (group, out) = ((&*signs, &[1 << 30; GROUP]), black_box(&mut out));
            dispatch!(isa, |simd| table.estimate(simd, group, [0.0; 3], signs.as_ptr(), out));
        }
    });
    lines.time("edge encoding", None, GROUP, |isa, bits| {
        let (codes, mut signs) = (bytes(GROUP * bits, 127), vec![0; edges::group_bytes(bits)]);
        let mut group = GroupEncoder::new(bits);
        move || {
            dispatch!(isa, |simd| {
                for (lane, target) in codes.chunks(bits).enumerate() {
                    black_box(group.encode(simd, &codes[..bits], target, lane));
                }
                group.finish(simd, black_box(&mut signs));
            })
        }
    });
}
