//! Exact search. Cheap arithmetic with a proven error bound rules rows out, and whatever it leaves open is measured
//! in full, so every way of scanning gives the same answer.

mod bits;
mod coded;
mod listed;
mod tiled;

use rnnd_codes::Space;
use rnnd_support::{OutOfMemory, reserve};

use self::bits::BitTiles;
pub use self::listed::ListScan;
use self::tiled::Tiled;
use crate::parts::Parts;
use crate::search::{Query, QueryCoder, Selection};

/// Rows that all queries measure before the next are read, so that they stay in cache meanwhile.
const BLOCK: usize = 64;
/// With fewer queries or rows than these, converting them for the tiled product costs more than it saves.
const TILED_FROM: (usize, f64) = (12, 512.0);

/// A way to scan for many queries at once.
#[expect(clippy::large_enum_variant, reason = "a scan has only one")]
enum Tiles {
    OfNumbers(Tiled),
    OfBits(BitTiles),
}

impl Tiles {
    /// Prepares for the `queries` that are `open`, of which there is at least one.
    fn new(space: Space<'_>, queries: &[Query], open: impl Fn(&Query) -> bool) -> Result<Self, OutOfMemory> {
        if space.metric.is_for_bits() {
            return BitTiles::new(space, queries, open).map(Self::OfBits);
        }
        Tiled::new(space, queries, open).map(Self::OfNumbers)
    }
}

pub(crate) struct Scan<'a> {
    space: Space<'a>,
    parts: Option<&'a Parts>,
    selection: &'a Selection<'a>,
    /// About how many rows are allowed.
    allowed: f64,
}

impl<'a> Scan<'a> {
    pub fn new(space: Space<'a>, parts: Option<&'a Parts>, selection: &'a Selection<'a>) -> Self {
        // Under a budget, rows are measured in their order and in no other way, so the predicate need not be sampled.
        let is_plain = selection.budget() < u64::MAX;
        let allowed =
            if is_plain { selection.listed(space.rows.len()) as f64 } else { selection.count(space.rows.len()) };
        Self { space, parts: parts.filter(|_| !is_plain), selection, allowed }
    }

    /// One step of a scan whose host fetches the rows. It offers the `fetched` rows to the `query`, and lists up to `most` of the
    /// allowed rows from `first` on in `wanted`. It returns the row to go on from, or `None` once the scan has ended.
    pub fn step(
        space: Space<'a>,
        selection: &'a Selection<'a>,
        query: &mut Query,
        fetched: &[u32],
        first: u32,
        most: usize,
        wanted: &mut Vec<u32>,
    ) -> Result<Option<u32>, OutOfMemory> {
        let (scan, end) =
            (Self { space, parts: None, selection, allowed: space.rows.len() as f64 }, space.rows.len() as u32);
        wanted.clear();
        reserve(wanted, most)?;
        wanted.extend(fetched);
        scan.offer_block(std::slice::from_mut(query), None, wanted)?;
        let mut listed = selection.listed_rows(first..end).peekable();
        selection.take_allowed(&mut listed, most, selection.work_left(query.distance_evals), wanted);
        let next = listed.peek().copied();
        query.ran_out |= wanted.is_empty() && next.is_some();
        Ok((!wanted.is_empty()).then_some(next.unwrap_or(end)))
    }

    /// Answers the queries that have no answer yet. Under a budget there is only one. `block` is memory to work in.
    pub fn run(&self, queries: &mut [Query], coder: &mut QueryCoder, block: &mut Vec<u32>) -> Result<(), OutOfMemory> {
        let Self { space, selection, .. } = self;
        let open = |query: &Query| !query.answered && !query.is_zero(space.metric);
        let (count, rows) = (queries.iter().filter(|query| open(query)).count(), self.allowed);
        let mut tiled = None;
        if let Some(parts) = self.parts.filter(|parts| 4.0 * (parts.rows.len() as f64) < rows) {
            // Most rows are copies or zeros, so each vertex is measured once.
            for query in queries.iter_mut().filter(|query| open(query)) {
                for first in (0..parts.rows.len() as u32).step_by(BLOCK).take_while(|_| !selection.is_cancelled()) {
                    self.measure_vertices(
                        parts,
                        query,
                        first..(first + BLOCK as u32).min(parts.rows.len() as u32),
                        block,
                    );
                }
                query.conclude(*space, parts, selection);
            }
        } else if count >= TILED_FROM.0 && rows >= TILED_FROM.1 {
            tiled = Some(Tiles::new(*space, queries, open)?);
        } else if let Some(parts) = self.parts.filter(|parts| self.codes_pay(parts)) {
            for query in queries.iter_mut().filter(|query| open(query)) {
                coder.code(space.isa, &parts.coding.codec, Some(&parts.coding.form), std::slice::from_mut(query))?;
                self.on_codes(parts, query, block)?;
            }
        }

        self.offer_rows(queries, tiled, selection.listed_rows(0..space.rows.len() as u32), block)
    }

    /// Offers those of the `listed` rows that the predicate accepts to the queries that have no answer yet, through the `tiles`
    /// if there are any.
    fn offer_rows(
        &self,
        queries: &mut [Query],
        mut tiles: Option<Tiles>,
        mut listed: impl Iterator<Item = u32>,
        block: &mut Vec<u32>,
    ) -> Result<(), OutOfMemory> {
        let Self { space, selection, .. } = self;
        // The hardware prefetches rows only if most are read.
        let is_scattered = 2.0 * self.allowed < space.rows.len() as f64;
        while let Some(query) = queries.iter_mut().find(|query| !query.answered) {
            selection.take_allowed(&mut listed, BLOCK, selection.work_left(query.distance_evals), block);
            if block.is_empty() || space.rows.has_failed() {
                query.ran_out |= listed.next().is_some();
                break;
            }
            if is_scattered {
                space.rows.announce(block);
                block.iter().for_each(|&row| space.points().prefetch(row));
            }
            self.offer_block(queries, tiles.as_mut(), block)?;
        }
        Ok(())
    }

    /// Offers the allowed rows in `block` to the queries that have no answer yet.
    #[inline]
    fn offer_block(
        &self,
        queries: &mut [Query],
        tiles: Option<&mut Tiles>,
        block: &mut Vec<u32>,
    ) -> Result<(), OutOfMemory> {
        let Self { space, selection, .. } = self;
        for query in queries.iter_mut().filter(|query| !query.answered) {
            query.distance_evals += block.len() as u64;
            if !space.scales.is_empty() {
                let is_zero = query.is_zero(space.metric);
                for &row in block.iter().filter(|&&row| is_zero || space.is_zero(row)) {
                    query.best.offer(space.metric.distance_to_zero(), std::iter::once_with(|| selection.named(row)));
                }
            }
        }
        block.retain(|&row| !space.is_zero(row));
        let open = |query: &&mut Query| !query.answered && !query.is_zero(space.metric);
        match tiles {
            Some(Tiles::OfNumbers(tiles)) => tiles.scan(self, queries, block)?,
            Some(Tiles::OfBits(tiles)) => tiles.scan(self, queries, block),
            None => queries.iter_mut().filter(open).for_each(|query| self.measure(query, block)),
        }
        Ok(())
    }

    /// Offers the allowed rows of `vertices`. `rows` is memory to work in.
    fn measure_vertices(
        &self,
        parts: &Parts,
        query: &mut Query,
        vertices: impl Iterator<Item = u32>,
        rows: &mut Vec<u32>,
    ) {
        let Self { space, selection, .. } = self;
        let allowed = |row: u32| parts.copies(row).filter(|&row| selection.allows(row));
        rows.clear();
        rows.extend(vertices.filter_map(|vertex| allowed(parts.row(vertex, space.rows.len())).next()));
        let Query { point, best, distance_evals, .. } = query;
        point.measure(*space, rows, |at, distance| {
            best.offer(distance, allowed(rows[at]).map(|row| selection.named(row)))
        });
        *distance_evals += rows.len() as u64;
    }

    /// Offers one row to `query`, and returns whether the row was within its bound.
    #[inline(never)]
    fn measure_one(&self, Query { point, best, .. }: &mut Query, row: u32) -> bool {
        let mut distance = 0.0;
        self.space.measure(point.values(), &[row], |_, measured| distance = measured);
        let is_wanted = distance <= best.bound();
        best.offer(distance, std::iter::once_with(|| self.selection.named(row)));
        best.tighten();
        is_wanted
    }

    #[inline]
    fn measure(&self, Query { point, best, .. }: &mut Query, rows: &[u32]) {
        self.space.measure(point.values(), rows, |at, distance| {
            best.offer(distance, std::iter::once_with(|| self.selection.named(rows[at])))
        });
    }
}
