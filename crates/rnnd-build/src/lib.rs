//! Builds proximity graphs by Relative NN-Descent (Ono and Matsui, 2023).
//!
//! This is an internal crate of `rnnd`, with no stable interface. Everything here runs on the current rayon
//! pool, and gives the same result on any number of threads.

mod copies;
mod descent;
mod freeze;
mod insert;
mod knn;
mod landmarks;
mod monitor;
mod ruler;
mod seeding;
pub mod threads;

pub use copies::Copies;
pub use descent::Schedule;
pub use insert::Inserter;
pub use knn::nearest_neighbors;
pub use monitor::{Cost, Monitor, Phase, Stopped, Tally};
use rnnd_distance::codes::{self, Codes, Quantizer, Training};
use rnnd_distance::tile::Source;
use rnnd_distance::{Buffer, Matrix, Points};
use rnnd_graph::{Adjacency, Graph, Layer, Violation};

use crate::descent::Descent;
use crate::ruler::{Precision, Ruler};
use crate::seeding::{Partition, Picks};

/// The most edges that a vertex keeps in the fast build: two cache lines.
pub const FAST_DEGREE: usize = 32;
/// Room for those and the edges handed on in one round.
const FAST_CAPACITY: u16 = 48;
/// What an upper layer of the fast build gets on top; see [`link`].
const UPPER_RANDOM_EDGES: usize = 12;
const UPPER_REPEATS: usize = 2;

/// Which build to run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Method {
    /// A few rounds on codes, from a start that is already good.
    Fast,
    /// As published: many rounds in `f32`, from a random start.
    Paper(Schedule),
}

impl Method {
    fn precision(self) -> Precision {
        if self == Self::Fast { Precision::Codes } else { Precision::Full }
    }
}

/// Rows with their codes, numbered so that near ones have near numbers.
#[derive(Debug)]
pub struct Vertices {
    /// Each vertex's row.
    pub rows: Buffer<u32>,
    /// What made the codes.
    pub quantizer: Quantizer,
    /// Each vertex's code.
    pub codes: Codes,
}

impl Vertices {
    /// Codes `rows`, partitions them, and numbers them by part.
    fn arrange(
        points: Points<'_>,
        rows: &[u32],
        seed: u64,
        monitor: &Monitor<'_>,
    ) -> Result<(Self, Partition), Stopped> {
        monitor.enter(Phase::Codes)?;
        let quantizer = codes::train(points, rows, Training { seed, may_project: true })?;
        let codes = Codes::encode(&quantizer, points, rows, &|| monitor.cancelled())?;
        monitor.count_bytes(rows.len(), points.matrix.row_size() + quantizer.stride());

        monitor.enter(Phase::Partition)?;
        let mut partition =
            Partition::new(Source { quantizer: &quantizer, codes: &codes, points, rows }, seed, monitor)?;
        let order = partition.renumber()?;
        monitor.count_bytes(order.len(), 2 * quantizer.stride());
        let rows = Buffer::from_fn(order.len(), |vertex| rows[order[vertex] as usize])?;
        Ok((Self { rows, quantizer, codes: codes.pick(&order)? }, partition))
    }

    fn source<'a>(&'a self, points: Points<'a>) -> Source<'a> {
        Source { quantizer: &self.quantizer, codes: &self.codes, points, rows: &self.rows }
    }

    /// Checks that `graph`, fresh from [`build`], has its edges in order.
    pub fn check_order(&self, graph: &Graph, points: Points<'_>, method: Method) -> Result<(), Violation> {
        let mut ruler = Ruler::new(self.source(points), method.precision());
        graph.check_order(|from, to| ruler.lengths(from, &[to])[0])
    }
}

/// Builds the graph over the points of `rows`, which should be distinct; see [`Copies`].
pub fn build(
    points: Points<'_>,
    rows: &[u32],
    method: Method,
    seed: u64,
    monitor: &Monitor<'_>,
) -> Result<(Vertices, Graph), Stopped> {
    let (vertices, partition) = Vertices::arrange(points, rows, seed, monitor)?;
    let source = vertices.source(points);
    let mut bottom = link(source, Some(partition), method, seed, monitor)?;

    monitor.enter(Phase::Landmarks)?;
    let upper =
        landmarks::raise(source, &mut bottom, method.precision(), &|source| link(source, None, method, seed, monitor))?;
    Ok((vertices, Graph { bottom, upper }))
}

/// Builds one layer.
fn link(
    source: Source<'_>,
    partition: Option<Partition>,
    method: Method,
    seed: u64,
    monitor: &Monitor<'_>,
) -> Result<Layer, Stopped> {
    monitor.enter(Phase::Seeding)?;
    match method {
        Method::Fast => {
            let adjacency = Adjacency::new(source.rows.len(), FAST_CAPACITY)?;
            // Upper layers are small, and must lead from any cluster to any other. Leaves give no edges that
            // long, so these also get random ones, and the rounds to straighten them.
            let (random_edges, repeats) =
                if partition.is_some() { (0, 1) } else { (UPPER_RANDOM_EDGES, UPPER_REPEATS) };
            let partition = partition.map_or_else(|| Partition::new(source, seed, monitor), Ok)?;
            seeding::nominate_at_random(&adjacency, random_edges, seed);
            partition.nominate(source, &adjacency, Picks::DIVERSE, seed, monitor)?;

            monitor.enter(Phase::Descent)?;
            Descent::new(source, Precision::Codes, &adjacency, monitor).refine(FAST_DEGREE, repeats)?;

            monitor.enter(Phase::Freeze)?;
            monitor.count_bytes(adjacency.vertices(), Adjacency::VISIT_BYTES + FAST_DEGREE * size_of::<u32>());
            Ok(freeze::freeze(adjacency, FAST_DEGREE)?)
        }
        Method::Paper(schedule) => {
            let adjacency = Adjacency::new(source.rows.len(), schedule.capacity())?;
            seeding::nominate_at_random(&adjacency, schedule.start_degree.into(), seed);

            monitor.enter(Phase::Descent)?;
            // Every round reads all rows, so it pays to lay them out in the vertices' order.
            let Points { matrix, scales, .. } = source.points;
            let (count, row) = (source.rows.len(), |vertex: usize| source.rows[vertex] as usize);
            let matrix = &Matrix::gather(matrix.kind(), matrix.dim(), count, |vertex| matrix.row_bytes(row(vertex)))?;
            let scales = scales.map(|scales| Buffer::from_fn(count, |vertex| scales[row(vertex)])).transpose()?;
            let points = Points { matrix, scales: scales.as_deref(), ..source.points };
            Descent::new(Source { points, ..source }, Precision::InOrder, &adjacency, monitor).follow(schedule)?;

            monitor.enter(Phase::Freeze)?;
            let stride = freeze::stride_for_all(&adjacency);
            Ok(freeze::freeze(adjacency, stride)?)
        }
    }
}
