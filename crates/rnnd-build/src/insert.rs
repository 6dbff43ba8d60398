//! Adding one vertex to a frozen graph.

use rnnd_distance::kernels::floats::Measure;
use rnnd_distance::{OutOfMemory, Points};
use rnnd_graph::search::{Candidate, Effort, Target, Walk};
use rnnd_graph::{Edge, Graph, Layer};

/// Candidates that a new vertex chooses its edges from.
const BEAM: usize = 96;

/// Measures from one point, in full precision.
struct Around<'a> {
    points: Points<'a>,
    rows: &'a [u32],
    point: Vec<f32>,
    batch: Vec<u32>,
}

impl<'a> Around<'a> {
    fn new(points: Points<'a>, rows: &'a [u32], row: u32) -> Self {
        Self { points, rows, point: points.to_vec(row), batch: Vec::new() }
    }

    fn measure(&mut self, vertices: &[u32], mut each: impl FnMut(usize, f32)) {
        self.batch.clear();
        self.batch.extend(vertices.iter().map(|&vertex| self.rows[vertex as usize]));
        // Only order matters here, and the upper half of an `f64` keeps it at any scale.
        self.points.measure(Measure::SquaredL2, &self.point, &self.batch, |at, squared| {
            each(at, f32::from_bits((squared.to_bits() >> 32) as u32));
        });
    }

    fn lengths(mut self, vertices: &[u32]) -> Vec<f32> {
        self.prefetch(vertices);
        let mut lengths = vec![0.0; vertices.len()];
        self.measure(vertices, |at, length| lengths[at] = length);
        lengths
    }
}

impl Target for Around<'_> {
    fn prefetch(&mut self, vertices: &[u32]) {
        vertices.iter().for_each(|&vertex| self.points.prefetch(self.rows[vertex as usize]));
    }

    fn nominate(&mut self, vertices: &[u32], bound: f32, out: &mut [Candidate]) -> usize {
        let mut count = 0;
        self.measure(vertices, |at, length| {
            out[count] = Candidate::new(at as u32, length);
            count += usize::from(length < bound);
        });
        count
    }
}

/// Finds the place for a row, and then links it in. `rows` gives each vertex's row.
#[derive(Debug, Default)]
pub struct Inserter {
    walk: Walk,
    nearest: Vec<Candidate>,
}

impl Inserter {
    /// Searches around `row`, and returns the vertex at its very point, if it finds one.
    pub fn locate(&mut self, graph: &Graph, points: Points<'_>, rows: &[u32], row: u32) -> Option<u32> {
        let mut around = Around::new(points, rows, row);
        self.walk.start(
            graph,
            Effort { beam: BEAM, upper_beam: BEAM / 8, kept: BEAM, max_degree: usize::MAX, alone: true },
            &mut around,
        );
        while self.walk.step(points.isa, graph, &mut around) {}
        self.nearest.clear();
        self.nearest.extend_from_slice(self.walk.candidates());
        self.nearest.first().filter(|nearest| nearest.distance() == 0.0).map(|nearest| nearest.vertex())
    }

    /// Adds the located row, which is now the last of `rows`. Every vertex stays reachable.
    pub fn link(&mut self, layer: &mut Layer, points: Points<'_>, rows: &[u32]) -> Result<(), OutOfMemory> {
        let vertex = layer.vertices() as u32;
        let lengths = |from: u32, to: &[u32]| Around::new(points, rows, rows[from as usize]).lengths(to);
        // Half the row stays free, since each neighbour may hand over an edge.
        let mut kept = Vec::new();
        while !self.nearest.is_empty() && kept.len() < layer.stride() / 2 {
            let neighbor = self.nearest.remove(0).vertex();
            let others: Vec<u32> = self.nearest.iter().map(|candidate| candidate.vertex()).collect();
            let mut from_neighbor = lengths(neighbor, &others).into_iter();
            self.nearest.retain(|candidate| from_neighbor.next().is_some_and(|length| length >= candidate.distance()));
            kept.push(neighbor);
        }
        layer.push()?;
        layer.set(vertex, &kept)?;
        kept.iter().try_for_each(|&neighbor| splice(layer, neighbor, vertex, lengths))
    }
}

/// Adds the edge `from`→`to`. If `from` is full it hands its longest edge to `to`, so that it still leads there;
/// if `to` is full as well, it drops its own longest.
pub(crate) fn splice(
    layer: &mut Layer,
    from: u32,
    to: u32,
    mut lengths: impl FnMut(u32, &[u32]) -> Vec<f32>,
) -> Result<(), OutOfMemory> {
    let mut add = |layer: &mut Layer, from: u32, to: u32| {
        let mut targets = layer.neighbors(from).to_vec();
        if targets.contains(&to) {
            return Ok(None);
        }
        let evicted = if targets.len() == layer.stride() { targets.pop() } else { None };
        targets.push(to);
        let mut edges: Vec<Edge> =
            targets.iter().zip(lengths(from, &targets)).map(|(&to, length)| Edge::new(to, length)).collect();
        edges.sort_unstable();
        layer.set(from, &edges.into_iter().map(Edge::target).collect::<Vec<_>>()).map(|()| evicted)
    };
    if let Some(evicted) = add(layer, from, to)? {
        add(layer, to, evicted)?;
    }
    Ok(())
}
