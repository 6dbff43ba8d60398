//! A graph under construction. [`Adjacency`] is the public form, with checked inputs. It wraps the [`EdgeLists`] that
//! `rnnd-build` runs RNN-Descent on.

mod list;
mod lists;
mod lock;

use std::fmt;

use rnnd_distance::internal::in_range;
use rnnd_distance::{ErrorKind, Result};
use rnnd_support::{collect, from_ordered_bits, ordered_bits, reserve};

pub use self::list::{Edge, List};
pub use self::lists::{EdgeLists, Run};
use crate::MAX_ROWS;
use crate::csr::{Csr, MOST_EDGES};

/// The out-edges of a graph that many threads build at once.
///
/// All lists lie in one flat array and have the same fixed capacity, so nothing is allocated after [`new`](Self::new).
/// Each vertex has a one-byte atomic lock. A full list keeps its shortest edges, so as long as an edge always comes with
/// the same length, the result does not depend on the order in which threads insert.
///
/// ```
/// use rnnd_graph::{Adjacency, Graph, Layout, Matrix, Metric, Scratch, Search};
///
/// // Four threads link each of 100 points on a line to its six nearest.
/// let points: Vec<f32> = (0..100).map(|at| at as f32).collect();
/// let mut adjacency = Adjacency::new(points.len(), 6)?;
/// std::thread::scope(|scope| {
///     for thread in 0..4 {
///         let (adjacency, points) = (&adjacency, &points);
///         scope.spawn(move || {
///             for (a, b) in (thread..100).step_by(4).flat_map(|a| (0..a).map(move |b| (a, b))) {
///                 let length = (points[a as usize] - points[b as usize]).powi(2);
///                 adjacency.insert(a, b, length).and(adjacency.insert(b, a, length)).expect("both are in range");
///             }
///         });
///     }
/// });
/// assert_eq!(adjacency.lock(50)?.edges().map(|(target, _)| target).max(), Some(53));
///
/// let rows = Matrix::new(&points, 1)?;
/// let graph = Graph::from_csr(rows, Metric::L2, Layout::Auto, &adjacency.to_csr()?.layers(), &[])?;
/// assert_eq!(graph.neighbors(50)?, [49, 51, 48, 52, 47, 53]);
/// let mut scratch = Scratch::default();
/// let found = graph.search(rows, &[20.2], &Search::nearest(1), &mut scratch)?;
/// assert_eq!(found.neighbors().next().map(|nearest| nearest.row), Some(20));
/// # Ok::<(), rnnd_graph::Error>(())
/// ```
pub struct Adjacency(EdgeLists);

/// One vertex's edges, which no other thread can reach until this is dropped. [`Adjacency::lock`] makes it.
pub struct LockedEdges<'a> {
    list: List<'a>,
    vertex: u32,
    vertices: usize,
}

/// The lists order edges by the bits of their lengths, so a length that may be negative is stored in bits that order.
fn pack(target: u32, length: f32) -> Edge {
    Edge::from_bits(target, ordered_bits(length + 0.0))
}

fn unpack(edge: Edge) -> (u32, f32) {
    (edge.target(), from_ordered_bits(edge.length_bits()))
}

pub(crate) fn check_vertex(vertex: u32, vertices: usize) -> Result<()> {
    if (vertex as usize) < vertices {
        return Ok(());
    }
    Err(ErrorKind::OutOfRange.invalid(format!("there is no vertex {vertex}, since there are only {vertices}")))
}

impl Adjacency {
    /// An empty list for each of this many `vertices`, with room for `capacity` edges. A list takes 8 bytes an edge,
    /// rounded up to 16 edges, and 6 bytes more.
    ///
    /// # Errors
    ///
    /// If there are more than [`MAX_ROWS`] vertices, if `capacity` is not from 1 to 2,048, or if memory runs out.
    pub fn new(vertices: usize, capacity: usize) -> Result<Self> {
        in_range("the number of vertices", vertices.max(1), MAX_ROWS)?;
        Ok(Self(EdgeLists::new(vertices, in_range("the capacity", capacity, MOST_EDGES)? as u16)?))
    }

    /// The number of vertices.
    pub fn vertices(&self) -> usize {
        self.0.vertices()
    }

    /// The most edges that a vertex can have.
    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// Waits until no other thread holds the edges of `vertex`, and then holds them.
    ///
    /// The wait spins, so hold a lock only briefly. As with any mutex, a thread that locks a vertex which it already
    /// holds waits for ever, and threads that hold several at once must take them in one order. A panic releases the lock.
    ///
    /// # Errors
    ///
    /// If there is no such vertex.
    #[inline]
    pub fn lock(&self, vertex: u32) -> Result<LockedEdges<'_>> {
        check_vertex(vertex, self.vertices())?;
        Ok(LockedEdges { list: self.0.lock(vertex), vertex, vertices: self.vertices() })
    }

    /// Locks `source`, and [inserts](LockedEdges::insert) an edge to `target`.
    ///
    /// # Errors
    ///
    /// As for [`lock`](Self::lock) and [`LockedEdges::insert`].
    #[inline]
    pub fn insert(&self, source: u32, target: u32, length: f32) -> Result<bool> {
        self.lock(source)?.insert(target, length)
    }

    /// Copies the edges out as one layer, each list from short to long, in which vertex `v` stands for row `v`.
    /// [`Graph::from_csr`](crate::Graph::from_csr) makes that searchable.
    ///
    /// # Errors
    ///
    /// If memory runs out.
    pub fn to_csr(&mut self) -> Result<Csr> {
        let (vertices, mut offsets, mut targets) = (0..self.vertices() as u32, collect([0])?, Vec::new());
        reserve(&mut offsets, vertices.len())?;
        for vertex in vertices.clone() {
            let mut edges = collect(self.0.lock(vertex).edges())?;
            edges.sort_unstable();
            reserve(&mut targets, edges.len())?;
            targets.extend(edges.into_iter().map(Edge::target));
            offsets.push(targets.len() as u64);
        }
        Ok(Csr::of_one_layer(collect(vertices)?, offsets, targets))
    }
}

impl LockedEdges<'_> {
    /// The number of edges.
    #[inline]
    pub fn len(&self) -> usize {
        self.list.degree()
    }

    /// Whether there are no edges.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Each edge's target and length, in no particular order.
    #[inline]
    pub fn edges(&self) -> impl ExactSizeIterator<Item = (u32, f32)> + '_ {
        self.list.edges().map(unpack)
    }

    /// Adds an edge, and returns whether it did. It does not if the list has an edge to `target` already. A full list
    /// drops its longest edge for a shorter one, and among edges of one length prefers the lower target.
    ///
    /// # Errors
    ///
    /// If `target` is no vertex or is this vertex itself, or if `length` is NaN. It may be negative.
    #[inline]
    pub fn insert(&mut self, target: u32, length: f32) -> Result<bool> {
        check_vertex(target, self.vertices)?;
        if target == self.vertex || length.is_nan() {
            let problem = if length.is_nan() { "has the length NaN" } else { "leads to itself" };
            return Err(ErrorKind::Unsound.invalid(format!("an edge of vertex {} {problem}", self.vertex)));
        }
        Ok(self.list.post(pack(target, length)))
    }

    /// Keeps the edges for which `keep(target, length)` holds, as a pruning step does.
    pub fn retain(&mut self, mut keep: impl FnMut(u32, f32) -> bool) {
        for at in (0..self.len()).rev() {
            let (target, length) = unpack(self.list.edge(at));
            if !keep(target, length) {
                self.list.swap_remove(at);
            }
        }
    }
}

impl fmt::Debug for Adjacency {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Adjacency({} x {})", self.vertices(), self.capacity())
    }
}

impl fmt::Debug for LockedEdges<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_map().entries(self.edges()).finish()
    }
}

#[cfg(all(test, not(rnnd_loom)))]
mod tests {
    use super::*;

    #[test]
    fn a_full_list_keeps_the_shortest_edges_of_either_sign() {
        let mut adjacency = Adjacency::new(9, 3).unwrap();
        let edges = [(1, 2.0), (2, -0.0), (2, -9.0), (3, 5.0), (4, -1.5), (5, 2.0), (6, f32::NEG_INFINITY)];
        let added = edges.map(|(target, length)| adjacency.insert(0, target, length).unwrap());
        assert_eq!(added, [true, true, false, true, true, false, true]);
        assert_eq!(adjacency.to_csr().unwrap().layers()[0].targets, [6, 4, 2]);
        adjacency.lock(0).unwrap().retain(|_, length| length != -1.5);
        assert_eq!(adjacency.insert(0, 4, 7.0), Ok(true));
        assert_eq!(adjacency.to_csr().unwrap().layers()[0].targets, [6, 2, 4]);
    }

    #[test]
    fn bad_inputs_are_errors_and_change_nothing() {
        assert!(
            [(1, 0), (1, 2049), (MAX_ROWS + 1, 1)].iter().all(|&(n, capacity)| Adjacency::new(n, capacity).is_err())
        );
        let adjacency = Adjacency::new(2, 4).unwrap();
        for (source, target, length) in [(2, 0, 1.0), (0, 2, 1.0), (0, u32::MAX, 1.0), (0, 0, 1.0), (0, 1, f32::NAN)] {
            assert!(adjacency.insert(source, target, length).is_err());
        }
        assert!(adjacency.lock(0).unwrap().is_empty());
    }
}
