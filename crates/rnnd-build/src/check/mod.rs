//! The last step of a build, in which it tests the graph by searching for its own rows, and repairs what it can.
//!
//! A build fits its quantiser, and the clusters from which it takes the first edges, to a uniform sample. A few unusual
//! rows can therefore be hard to find without that showing in any average. So the build searches for its *suspects*:
//! the vertices that are most unusual in each of several ways. Each way makes a *group*, such as the vertices farthest
//! from the centre or the most isolated ones, and one more group is random. As in NSG, a vertex that is missed gets
//! edges from the vertices where the search ended, except in a build with `Builder::paper`. The graph records how many
//! of each group are still missed after that.

pub(crate) mod back_edges;
pub(crate) mod central;
pub(crate) mod suspects;

use std::collections::HashMap;

use rayon::prelude::*;
use rnnd_codes::RowAccess;
use rnnd_distance::{Matrix, Result};
use rnnd_graph::{Graph, GroupCheck, Scope, Scratch, Search};
use rnnd_support::{collect, reserve};

use self::suspects::Suspects;
use crate::scratch_pool::ScratchPool;
use crate::{Monitor, Phase};

/// A graph of fewer vertices is not checked, because a search with the default beam sees most of it.
pub(crate) const FEWEST_VERTICES: usize = 1024;
/// One vertex in this many is checked for each group at first, which takes about 2% of a build.
const FIRST_SHARE: usize = 1024;
/// At least this many vertices of each group are checked, so that a group's share of misses means something.
const FEWEST_CHECKED: usize = 16;
/// If at least one in this many of a group's latest batch is missed before any repair, the number checked in that group
/// is doubled.
const NOTABLE_SHARE: usize = 16;
/// The beam of a first, cheap search. A row that it finds passes. Any other row is searched for again with the default
/// beam before it counts as missed.
const NARROW_BEAM: usize = 20;
/// A missed row gets edges from up to this many of the rows that the search found instead.
const NEW_EDGES: usize = 2;
/// The number of rows that each search returns, from which the sources of those edges are chosen.
const CANDIDATES: usize = 8;
/// Rows in a parallel task.
const TASK: usize = 16;

/// A vertex that a search did not find, and the rows that it found instead.
struct Miss {
    vertex: u32,
    found: Vec<u32>,
}

/// Searches a freshly built `graph` of these `rows` for its `suspects`, and stores the results in the graph. Edges that
/// lead to missed vertices are added only if `may_repair` is set.
pub(crate) fn check(
    graph: &mut Graph,
    rows: RowAccess<'_>,
    suspects: &Suspects,
    may_repair: bool,
    monitor: &Monitor<'_>,
) -> Result<()> {
    monitor.enter(Phase::Check)?;
    // `sketches` is a hash table that lets a search start at the vertices whose quantised rows hash like the query.
    // That would find nearly every row however bad the edges to it are, so the table is taken out during the check.
    let sketches = graph.parts_mut().map(|parts| std::mem::take(&mut parts.coding.sketches));
    let (searcher, mut checks) = (Searcher { rows, monitor, scratch_pool: ScratchPool::default() }, Vec::new());
    for (group, vertices) in suspects {
        let (mut checked, mut missed) = (0, Vec::new());
        let mut end = FEWEST_CHECKED.max(graph.vertices() / FIRST_SHARE).min(vertices.len());
        while checked < end {
            let mut misses = searcher.misses(graph, &vertices[checked..end], Some(NARROW_BEAM))?;
            misses = searcher.misses(graph, &collect(misses.iter().map(|miss| miss.vertex))?, None)?;
            let is_notable = NOTABLE_SHARE * misses.len() >= end - checked;
            if may_repair && !misses.is_empty() {
                repair(graph, rows, &misses)?;
                misses = searcher.misses(graph, &collect(misses.iter().map(|miss| miss.vertex))?, None)?;
            }
            reserve(&mut missed, misses.len())?;
            missed.extend(misses.iter().map(|miss| first_row(graph, miss.vertex)));
            (checked, end) = (end, if is_notable { vertices.len().min(2 * end) } else { end });
        }
        checks.push(GroupCheck::new(*group, checked, &missed));
    }
    if let Some((parts, sketches)) = graph.parts_mut().zip(sketches) {
        (parts.checks, parts.coding.sketches) = (checks, sketches);
    }
    Ok(())
}

/// Returns the first of the equal rows that share this `vertex`.
fn first_row(graph: &Graph, vertex: u32) -> u32 {
    graph.parts().map_or(vertex, |parts| parts.rows[vertex as usize])
}

/// Gives each missed vertex up to `NEW_EDGES` edges, from the nearest rows that its search found and that have or can
/// make room for an edge.
fn repair(graph: &mut Graph, rows: RowAccess<'_>, misses: &[Miss]) -> Result<()> {
    let isa = graph.checked().space(rows)?.isa;
    let Some(parts) = graph.parts_mut() else { return Ok(()) };
    let mut vertex_of: HashMap<u32, Option<u32>> =
        misses.iter().flat_map(|miss| &miss.found).map(|&row| (row, None)).collect();
    // The graph could build a table from rows to vertices, but would keep it in memory for good. This pass over all
    // vertices finds the few that are needed. A bit set rules out most rows, at far less cost than the hash map.
    let mut is_wanted = rnnd_support::filled(rows.len().div_ceil(64), 0u64)?;
    vertex_of.keys().for_each(|&row| is_wanted[row as usize / 64] |= 1 << (row % 64));
    for (vertex, &row) in
        (0..).zip(&*parts.rows).filter(|&(_, &row)| is_wanted[row as usize / 64] >> (row % 64) & 1 == 1)
    {
        vertex_of.insert(row, Some(vertex));
    }
    for miss in misses {
        let mut added = 0;
        for from in miss.found.iter().filter_map(|row| vertex_of[row]) {
            added += usize::from(added < NEW_EDGES && parts.add_edge(isa, from, miss.vertex)?);
        }
    }
    Ok(())
}

struct Searcher<'a> {
    rows: RowAccess<'a>,
    monitor: &'a Monitor<'a>,
    scratch_pool: ScratchPool<Scratch>,
}

impl Searcher<'_> {
    /// Searches for the row of each of `vertices`, and returns those that are not found. A `beam` of `None` means the
    /// default beam.
    fn misses(&self, graph: &Graph, vertices: &[u32], beam: Option<usize>) -> Result<Vec<Miss>> {
        let search = beam.into_iter().fold(Search::nearest(CANDIDATES), Search::beam);
        let task = |vertices: &[u32]| {
            self.monitor.check()?;
            self.scratch_pool.lend(|scratch| self.search(graph, vertices, &search, scratch))
        };
        let parts: Vec<Vec<Miss>> = vertices.par_chunks(TASK).map(task).collect::<Result<_>>()?;
        Ok(collect(parts.into_iter().flatten())?)
    }

    fn search(&self, graph: &Graph, vertices: &[u32], search: &Search<'_>, scratch: &mut Scratch) -> Result<Vec<Miss>> {
        let (space, dim) = (graph.checked().space(self.rows)?, self.rows.dim());
        let own_rows = Vec::from_iter(vertices.iter().map(|&vertex| first_row(graph, vertex)));
        let mut values = rnnd_support::filled(own_rows.len() * dim, 0.0)?;
        space.raw().for_each(&own_rows, &mut Vec::new(), |at, row| values[at * dim..][..dim].copy_from_slice(row));
        let mut queries = scratch.start(space.metric, Matrix::new(&values, dim)?, search)?;
        queries.search_rows(graph, self.rows, &Scope::default())?;
        let mut misses = Vec::new();
        for ((found, &vertex), own) in queries.found().zip(vertices).zip(values.chunks_exact(dim)) {
            // Under inner product, other rows may be nearer to a row than the row itself is. If all results are at
            // least that near, the row's absence is not a miss.
            let (row, own_distance) = (first_row(graph, vertex), space.isa.distance(space.metric, own, own)?);
            let is_outdone = found.neighbors().last().is_some_and(|last| last.distance <= own_distance);
            if !is_outdone && found.neighbors().all(|neighbor| neighbor.row != row) {
                misses.push(Miss { vertex, found: found.neighbors().map(|neighbor| neighbor.row).collect() });
            }
        }
        Ok(misses)
    }
}
