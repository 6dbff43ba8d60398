//! The edge lists of a graph that is being built, which many threads can change at once.
//!
//! `rnnd-build` runs RNN-Descent directly on [`EdgeLists`]. [`Adjacency`] wraps those lists for users who write their
//! own build, and checks its inputs. The vertex that an edge leads to is its *target*, and an edge's *length* is the
//! distance by which a list ranks it.

#[doc(hidden)]
mod list;
#[doc(hidden)]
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

/// The outgoing edges of a graph that many threads build at once.
///
/// Each vertex has a list of edges, and each edge has a target vertex and a length. All lists lie in one flat array and
/// have the same fixed capacity, so inserting never allocates. Each vertex has a one-byte atomic lock. A full list
/// keeps its shortest edges. As long as an edge is always inserted with the same length, the result therefore does not
/// depend on the order in which threads insert.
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

/// A guard that gives access to one vertex's edges. No other thread can read or change them until the guard is dropped.
/// [`Adjacency::lock`] returns it.
pub struct LockedEdges<'a> {
    list: List<'a>,
    vertex: u32,
    vertices: usize,
}

/// Packs an edge whose length may be negative. Lists compare lengths as unsigned integers, so the length is mapped to
/// bits that sort as the floats do. Adding 0.0 turns −0.0 into 0.0, so that the two tie.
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
    /// Makes an empty list for each of this many `vertices`, with room for `capacity` edges. Each list takes
    /// `8 × capacity + 6` bytes, with `capacity` rounded up to a multiple of 16.
    ///
    /// # Errors
    ///
    /// Fails if there are more than [`MAX_ROWS`] vertices, if `capacity` is not from 1 to 2,048, or if memory runs out.
    pub fn new(vertices: usize, capacity: usize) -> Result<Self> {
        in_range("the number of vertices", vertices.max(1), MAX_ROWS)?;
        Ok(Self(EdgeLists::new(vertices, in_range("the capacity", capacity, MOST_EDGES)? as u16)?))
    }

    /// Returns the number of vertices.
    pub fn vertices(&self) -> usize {
        self.0.vertices()
    }

    /// Returns the most edges that a vertex can have.
    pub fn capacity(&self) -> usize {
        self.0.capacity()
    }

    /// Waits until no other thread holds the edges of `vertex`, and then locks them until the result is dropped.
    ///
    /// The wait spins, so hold a lock only briefly. As with any mutex, a thread that locks a vertex which it already
    /// holds waits for ever, and threads that hold several locks at once must take them in one order. A panic releases
    /// the lock.
    ///
    /// # Errors
    ///
    /// Fails if `vertex` is not below [`vertices`](Self::vertices).
    #[inline]
    pub fn lock(&self, vertex: u32) -> Result<LockedEdges<'_>> {
        check_vertex(vertex, self.vertices())?;
        Ok(LockedEdges { list: self.0.lock(vertex), vertex, vertices: self.vertices() })
    }

    /// Locks `source`, and [inserts](LockedEdges::insert) an edge of this `length` to `target`. Returns whether the
    /// edge was added.
    ///
    /// # Errors
    ///
    /// Fails if `source` or `target` is out of range, if the two are the same vertex, or if `length` is NaN.
    #[inline]
    pub fn insert(&self, source: u32, target: u32, length: f32) -> Result<bool> {
        self.lock(source)?.insert(target, length)
    }

    /// Copies the edges out as one layer, in which vertex `v` stands for row `v`, and each list is sorted from short to
    /// long. [`Graph::from_csr`](crate::Graph::from_csr) makes a searchable graph of the result, but adds no edges
    /// between these vertices: it fails if a vertex cannot be reached from the entry points that it chooses.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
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
    /// Returns the number of the vertex's edges.
    #[inline]
    pub fn len(&self) -> usize {
        self.list.degree()
    }

    /// Returns whether the vertex has no edges.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Returns each edge's target and length, in no particular order.
    #[inline]
    pub fn edges(&self) -> impl ExactSizeIterator<Item = (u32, f32)> + '_ {
        self.list.edges().map(unpack)
    }

    /// Adds an edge of this `length` to `target`, and returns whether it was added. The length may be negative.
    ///
    /// If the list has an edge to `target` already, nothing changes, even if the lengths differ. A full list takes the
    /// edge only if it is shorter than the longest one, which is then dropped. Of two edges with the same length, the
    /// one with the lower target counts as shorter.
    ///
    /// # Errors
    ///
    /// Fails if `target` is out of range or is the locked vertex itself, or if `length` is NaN.
    #[inline]
    pub fn insert(&mut self, target: u32, length: f32) -> Result<bool> {
        check_vertex(target, self.vertices)?;
        if target == self.vertex || length.is_nan() {
            let problem = if length.is_nan() { "has the length NaN" } else { "leads to itself" };
            return Err(ErrorKind::Unsound.invalid(format!("an edge of vertex {} {problem}", self.vertex)));
        }
        Ok(self.list.post(pack(target, length)))
    }

    /// Removes every edge for which `keep(target, length)` returns false. Use this to prune a list.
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
