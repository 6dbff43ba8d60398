//! The upper layers of a graph, which give a search its entry point and make every vertex reachable.
//!
//! A build calls this module once the bottom layer has its edges. A *landmark* is a vertex that is also in the
//! smaller layer above. Each upper layer is a graph over the landmarks of the layer below, as in HNSW.

use rnnd_codes::tile::Source;
use rnnd_distance::Result;
use rnnd_graph::internal::{Edge, Landmarks, Layer, NEAR_TARGETS, Reach};
use rnnd_support::{Buffer, OutOfMemory, collect, random, reserve};

use crate::distances::{Distances, Precision};

/// One vertex in this many is drawn as a landmark. Near vertices tend to have near numbers, so taking one from each run
/// of this many gives every region its share.
const SPACING: usize = 32;
/// A search scans a layer of at most this many vertices whole, so such a layer needs none above it.
const MOST_IN_TOP_LAYER: usize = 64;
/// A vertex that no path from a landmark leads to becomes a landmark itself, but at most one vertex in this many may do
/// so. That limit keeps the layers shrinking fast.
const ISLAND_SPACING: usize = 8;

/// Returns the vertices whose rows have the largest norms, largest first, to become landmarks under inner product on
/// rows of many different norms. A few such rows answer most queries there, and too few edges lead to them.
///
/// `rows` has each vertex's row, and `inverse_squares` has each row's `1 / norm²`.
pub(crate) fn longest(rows: &[u32], inverse_squares: &[f64]) -> Result<Vec<u32>, OutOfMemory> {
    /// The most vertices that are returned. One in [`SPACING`] of them goes on to the second upper layer, where they
    /// make half of [`MOST_IN_TOP_LAYER`].
    const MOST: usize = SPACING * MOST_IN_TOP_LAYER / 2;
    // Positive floats order as their bits do. A zero row has the value 0, which the subtraction wraps round so that it
    // sorts last.
    let key = |vertex: &u32| (inverse_squares[rows[*vertex as usize] as usize].to_bits().wrapping_sub(1), *vertex);
    let (mut vertices, count) = (collect(0..rows.len() as u32)?, MOST.min(rows.len() / SPACING));
    if count > 0 {
        vertices.select_nth_unstable_by_key(count, key);
    }
    vertices.truncate(count);
    vertices.sort_unstable_by_key(key);
    Ok(vertices)
}

/// Builds all layers above `bottom`, and returns them from the lowest up. `link` builds the edges of one layer.
///
/// Unless `bottom` is so small that it needs no layer above it, all `preferred` vertices become landmarks. The first
/// `preferred.len() / SPACING` of them are preferred again in the next layer. Edges of `bottom` may be changed to make
/// every vertex reachable.
pub(crate) fn build_upper_layers(
    source: Source<'_>,
    bottom: &mut Layer,
    preferred: &[u32],
    precision: Precision,
    link: &dyn Fn(Source<'_>) -> Result<Layer>,
) -> Result<Vec<Landmarks>> {
    if bottom.vertices() <= MOST_IN_TOP_LAYER {
        return Ok(Vec::new());
    }
    let below = Buffer::copied(&choose(bottom, preferred, &mut Distances::new(source, precision))?)?;
    let (codes, rows) =
        (source.codes.pick(&below)?, Buffer::from_fn(below.len(), |at| source.rows[below[at] as usize])?);
    let source = Source { codes: &codes, rows: &rows, ..source };
    let mut layer = link(source)?;
    let preferred = preferred[..preferred.len() / SPACING].iter().filter_map(|vertex| below.binary_search(vertex).ok());
    let preferred = collect(preferred.map(|at| at as u32))?;
    let mut upper = build_upper_layers(source, &mut layer, &preferred, precision, link)?;
    for landmarks in &mut upper {
        landmarks.vertices.as_mut()?.iter_mut().for_each(|vertex| *vertex = below[*vertex as usize]);
    }
    upper.insert(0, Landmarks { layer, vertices: Buffer::copied(&below)?, below });
    Ok(upper)
}

/// Chooses landmarks from which every vertex of `layer` can be reached, and returns them in ascending order.
///
/// An *island* is a vertex that the landmarks so far do not lead to. It becomes a landmark itself or, once too many
/// have, gets an edge from the previous island.
fn choose(layer: &mut Layer, preferred: &[u32], distances: &mut Distances<'_>) -> Result<Vec<u32>, OutOfMemory> {
    let count = layer.vertices();
    // The position within each run is random. At a fixed position, the landmarks could all miss a cluster whose
    // vertices alternate with those of another cluster.
    let pick = |start: usize| (start + random::below(0, start as u64, SPACING.min(count - start))) as u32;
    let mut landmarks = collect((0..count).step_by(SPACING).map(pick).chain(preferred.iter().copied()))?;
    add_remote_groups(layer, &mut landmarks, distances)?;
    let most = landmarks.len() + count / ISLAND_SPACING;
    let mut reach = Reach::new(count)?;
    reach.spread(layer, &landmarks)?;
    let mut last_island = 0;
    for vertex in 0..count as u32 {
        if reach.has(vertex) {
            continue;
        }
        if landmarks.len() < most {
            reserve(&mut landmarks, 1)?;
            landmarks.push(vertex);
        } else {
            splice(layer, last_island, vertex, distances)?;
        }
        reach.spread(layer, &[vertex])?;
        last_island = vertex;
    }
    landmarks.sort_unstable();
    landmarks.dedup();
    Ok(landmarks)
}

/// Adds a landmark for each group of vertices that the `landmarks` do not reach along short edges, if the group is a
/// large tight cluster or lies far from other vertices. Long edges may lead into such a group, but a search whose
/// answers are in the group need not come across them. At most one vertex in `2 * SPACING` becomes a landmark in this
/// way.
fn add_remote_groups(
    layer: &Layer,
    landmarks: &mut Vec<u32>,
    distances: &mut Distances<'_>,
) -> Result<(), OutOfMemory> {
    /// The fewest vertices that count as a large cluster. The vertices of a smaller group have room in their lists for
    /// edges out of the group, and the reverses of those edges lead into it.
    const LEAST_CLUMP: usize = SPACING / 2;
    /// A vertex v lies far out if `d²(v, near(v)) > REMOTE_RATIO * d²(near(v), near(near(v)))`, where `d²` is the
    /// squared distance and `near` gives the target of the last of a vertex's short edges.
    const REMOTE_RATIO: f32 = 4.0;
    // A vertex's short edges are the first few in its list of edges. That list is mostly sorted from short to long, and
    // even a list of few edges may hold long ones, so at most its first half counts.
    let short_edges = |vertex: u32| {
        let targets = layer.neighbors(vertex);
        &targets[..NEAR_TARGETS.min(targets.len().div_ceil(2))]
    };
    let near_target = |vertex: u32| short_edges(vertex).last().copied();
    let mut lies_far_out = |vertex: u32| {
        let (near, next) = near_target(vertex).and_then(|near| Some((near, near_target(near)?)))?;
        let lengths = distances.lengths(near, &[vertex, next]);
        Some(lengths[0] > REMOTE_RATIO * lengths[1])
    };
    let (mut reach, most) = (Reach::new(layer.vertices())?, landmarks.len() + layer.vertices() / (2 * SPACING));
    reach.spread_along(layer, landmarks, short_edges)?;
    for vertex in 0..layer.vertices() as u32 {
        if !reach.has(vertex)
            && landmarks.len() < most
            && (reach.spread_along(layer, &[vertex], short_edges)? >= LEAST_CLUMP || lies_far_out(vertex) == Some(true))
        {
            reserve(landmarks, 1)?;
            landmarks.push(vertex);
        }
    }
    Ok(())
}

/// Adds the edge `from`→`to`. If the list of `from` is full, its last edge, which is usually its longest, moves to
/// `to`, so that `from` still leads to that edge's target by way of `to`. If the list of `to` is full as well, `to`
/// drops its own last edge.
fn splice(layer: &mut Layer, from: u32, to: u32, distances: &mut Distances<'_>) -> Result<(), OutOfMemory> {
    let mut add = |layer: &mut Layer, from: u32, to: u32| {
        let mut targets = layer.neighbors(from).to_vec();
        if targets.contains(&to) {
            return Ok(None);
        }
        let evicted = if targets.len() == layer.width() { targets.pop() } else { None };
        targets.push(to);
        let mut edges: Vec<Edge> =
            targets.iter().zip(distances.lengths(from, &targets)).map(|(&to, &length)| Edge::new(to, length)).collect();
        edges.sort_unstable();
        layer.set(from, &edges.into_iter().map(Edge::target).collect::<Vec<_>>()).map(|()| evicted)
    };
    if let Some(evicted) = add(layer, from, to)? {
        add(layer, to, evicted)?;
    }
    Ok(())
}
