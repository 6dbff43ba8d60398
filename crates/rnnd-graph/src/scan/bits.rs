//! An exact scan of rows of packed bits for many queries at once, which `Scan` feeds with blocks of rows.
//!
//! A *row* is one stored vector. A *tile* is the matrix of distances, scaled to 16-bit integers, between a block's rows
//! and the queries, with a column for each query. A query's *bound* is the largest distance that could still enter its
//! answer. The pairs whose entry may be within that bound are measured again, unless the entry is the exact distance.

use rnnd_codes::Space;
use rnnd_codes::tile::{BitScale, COLUMNS, Columns, Group, Line, Tile};
use rnnd_distance::dispatch;
use rnnd_distance::internal::with_bytes;
use rnnd_support::{OutOfMemory, collect, filled};

use super::{BLOCK, Scan};
use crate::search::Query;

pub(super) struct BitTiles {
    scale: BitScale,
    /// For each column of the tile, the position of its query in the caller's slice.
    positions: Vec<usize>,
    queries: Columns,
    /// For each column, the smallest entry that is certainly beyond its query's bound.
    ends: Vec<Line>,
    rows: Group,
    tile: Tile,
}

impl BitTiles {
    /// Prepares a scan for those `queries` that `open` accepts.
    pub fn new(space: Space<'_>, queries: &[Query], open: impl Fn(&Query) -> bool) -> Result<Self, OutOfMemory> {
        let (dim, positions) = (space.rows.dim(), collect((0..queries.len()).filter(|&at| open(&queries[at])))?);
        let (scale, padded) = (BitScale::new(space.metric, dim), dim.next_multiple_of(size_of::<u32>()));
        let (mut rows, mut columns, mut tile) = (Group::default(), Columns::default(), Tile::default());
        let mut ends = filled(positions.len().div_ceil(COLUMNS), Line([0; COLUMNS]))?;
        rows.reserve(positions.len().max(BLOCK), padded)?;
        columns.reserve(positions.len(), padded)?;
        tile.reserve(BLOCK, positions.len())?;
        rows.reset_for_bits(positions.len(), dim, scale);
        for (column, query) in positions.iter().map(|&at| &queries[at]).enumerate() {
            with_bytes(query.point.values(), |bytes| rows.set_bits(column, bytes));
            ends[column / COLUMNS].0[column % COLUMNS] = scale.limit(query.best.bound()) + 1;
        }
        columns.pack(space.isa, &rows);
        Ok(Self { scale, positions, queries: columns, ends, rows, tile })
    }

    /// Computes the tile for the rows in `block`, and adds the rows that are near enough to the queries' answers.
    pub fn scan(&mut self, scan: &Scan<'_>, queries: &mut [Query], block: &[u32]) {
        let (Self { scale, positions, queries: columns, ends, rows, tile }, space) = (&mut *self, scan.space);
        rows.reset_for_bits(block.len(), space.rows.dim(), *scale);
        match space.rows.in_place() {
            Some(all) => (0..).zip(block).for_each(|(at, &row)| rows.set_bits(at, all.row_bytes(row as usize))),
            None => {
                space.raw().for_each(block, &mut Vec::new(), |at, row| with_bytes(row, |row| rows.set_bits(at, row)))
            }
        }
        tile.fill(space.isa, rows, columns);
        dispatch!(space.isa, |_| {
            for (line, (Line(ends), positions)) in ends.iter_mut().zip(positions.chunks(COLUMNS)).enumerate() {
                for (at, &row) in block.iter().enumerate() {
                    let Line(entries) = &tile.lines_of(at)[line];
                    if !(0..COLUMNS).fold(false, |any, lane| any | (entries[lane] < ends[lane])) {
                        continue;
                    }
                    for (lane, &position) in positions.iter().enumerate() {
                        if entries[lane] < ends[lane] {
                            match scale.exact_distance(entries[lane]) {
                                Some(distance) => _ = scan.offer(&mut queries[position].best, row, distance),
                                None => _ = scan.measure_one(&mut queries[position], row),
                            }
                            ends[lane] = scale.limit(queries[position].best.bound()) + 1;
                        }
                    }
                }
            }
        });
    }
}
