//! Exact search, by a scan of all rows that the search's *filter* (a set of rows) and *predicate* (a function that is
//! called for each row) allow.
//!
//! A search comes here if it must be exact, if the graph has no edges, or if a scan is cheaper than a graph search.
//! Where it saves time, cheap arithmetic with a proven error bound first rules out most rows. The others are measured
//! *in full*, which means on their own values, so every way of scanning gives the same answer. The `coded` module does
//! this for one query, on the graph's compressed rows. The `tiled` and `bits` modules do it for many queries at once,
//! by computing *tiles*, or matrices, of approximate distances.
//!
//! To *offer* a row to a query is to add the row to the query's best rows if it is near enough. The query's *bound* is
//! the largest distance that is still near enough. A query has *no answer yet* until its search of this graph is
//! complete. It is *open* if it has no answer yet and is not a zero vector under cosine or inner product, which would
//! be equally far from all rows.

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
use crate::search::{Best, Query, QueryCoder, Selection};

/// Rows are scanned in blocks of this many. All queries measure one block before the next is read, so that the block
/// stays in cache meanwhile.
const BLOCK: usize = 64;
/// The least number of queries, and of rows, for a scan by tiles. With fewer, converting them for the matrix product
/// costs more than it saves.
const TILED_FROM: (usize, f64) = (12, 512.0);

/// The state of a scan for many queries at once, for rows of numbers or for rows of packed bits.
#[expect(clippy::large_enum_variant, reason = "a scan has only one")]
enum Tiles {
    OfNumbers(Tiled),
    OfBits(BitTiles),
}

impl Tiles {
    /// Prepares a scan for those `queries` that `open` accepts. There must be at least one.
    fn new(space: Space<'_>, queries: &[Query], open: impl Fn(&Query) -> bool) -> Result<Self, OutOfMemory> {
        if space.metric.is_for_bits() {
            return BitTiles::new(space, queries, open).map(Self::OfBits);
        }
        Tiled::new(space, queries, open).map(Self::OfNumbers)
    }
}

/// An exact scan of the rows of one graph that `selection` allows.
pub(crate) struct Scan<'a> {
    space: Space<'a>,
    /// The graph's vertices and compressed rows, or `None` if the scan must read only the rows.
    parts: Option<&'a Parts>,
    selection: &'a Selection<'a>,
    /// The approximate number of allowed rows.
    allowed: f64,
}

impl<'a> Scan<'a> {
    pub fn new(space: Space<'a>, parts: Option<&'a Parts>, selection: &'a Selection<'a>) -> Self {
        // Under a work budget, which limits the distances and predicate calls of a query, the scan simply measures the
        // rows in order. It has no choice of method to make, so it spends no calls of the filter's predicate on
        // estimating how many rows are allowed.
        let has_budget = selection.budget() < u64::MAX;
        let allowed =
            if has_budget { selection.listed(space.rows.len()) as f64 } else { selection.count(space.rows.len()) };
        Self { space, parts: parts.filter(|_| !has_budget), selection, allowed }
    }

    /// Does one step of a scan for a caller that fetches the rows itself.
    ///
    /// The step offers the `fetched` rows to `query`. It then fills `wanted` with up to `most` allowed rows, from row
    /// `first` on, for the caller to fetch next. Returns the `first` for the next step, or `None` if the scan has
    /// ended.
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

    /// Scans for the queries that have no answer yet, by the cheapest method. Under a work budget, `queries` must hold
    /// only one query. `block` is scratch memory.
    pub fn run(&self, queries: &mut [Query], coder: &mut QueryCoder, block: &mut Vec<u32>) -> Result<(), OutOfMemory> {
        let Self { space, selection, .. } = self;
        let open = |query: &Query| !query.answered && !query.is_zero(space.metric);
        let (count, rows) = (queries.iter().filter(|query| open(query)).count(), self.allowed);
        let mut tiled = None;
        if let Some(parts) = self.parts.filter(|parts| 4.0 * (parts.rows.len() as f64) < rows) {
            // Most rows are copies of other rows, or zero. Equal rows share a vertex, so measuring each vertex once is
            // cheaper than measuring each row.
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

    /// Offers the `listed` rows that the filter's predicate accepts to the queries that have no answer yet. With
    /// `tiles`, most pairs of a row and a query are ruled out without being measured in full.
    fn offer_rows(
        &self,
        queries: &mut [Query],
        mut tiles: Option<Tiles>,
        mut listed: impl Iterator<Item = u32>,
        block: &mut Vec<u32>,
    ) -> Result<(), OutOfMemory> {
        let Self { space, selection, .. } = self;
        // The CPU prefetches rows by itself only if most rows are read, so scattered rows are prefetched explicitly.
        let is_scattered = 2.0 * self.allowed < space.rows.len() as f64;
        while let Some(query) = queries.iter_mut().find(|query| !query.answered) {
            selection.take_allowed(&mut listed, BLOCK, selection.work_left(query.distance_evals), block);
            if block.is_empty() || space.rows.has_failed() {
                query.ran_out |= listed.next().is_some();
                break;
            }
            if is_scattered {
                space.rows.hint_prefetch(block);
                block.iter().for_each(|&row| space.points().prefetch(row));
            }
            self.offer_block(queries, tiles.as_mut(), block)?;
        }
        Ok(())
    }

    /// Offers the rows in `block`, which must all be allowed, to the queries that have no answer yet. Zero rows under
    /// cosine and inner product have a fixed distance, so they are offered first and removed from `block`.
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

    /// Measures each of `vertices` once, and offers all its allowed rows at that distance. `rows` is scratch memory.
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
        rows.extend(vertices.filter_map(|vertex| allowed(parts.first_row(vertex, space.rows.len())).next()));
        let Query { point, best, distance_evals, .. } = query;
        point.measure(*space, rows, |at, distance| {
            best.offer(distance, allowed(rows[at]).map(|row| selection.named(row)))
        });
        *distance_evals += rows.len() as u64;
    }

    /// Measures `row` in full and offers it to the query. Returns whether the row was within the query's bound.
    #[inline(never)]
    fn measure_one(&self, Query { point, best, .. }: &mut Query, row: u32) -> bool {
        let mut distance = 0.0;
        self.space.measure(point.values(), &[row], |_, measured| distance = measured);
        self.offer(best, row, distance)
    }

    /// Offers a `row` at this `distance` to a query's `best` rows. Returns whether it was within their bound.
    #[inline]
    fn offer(&self, best: &mut Best, row: u32, distance: f64) -> bool {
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
