//! The layers above the bottom one, which give a search its start and make every vertex reachable.

use rnnd_codes::tile::Source;
use rnnd_distance::Result;
use rnnd_graph::internal::{Edge, Landmarks, Layer, NEAR_TARGETS, Reach};
use rnnd_support::{Buffer, OutOfMemory, collect, random, reserve};

use crate::distances::{Distances, Precision};

/// One vertex in this many is a landmark. Vertices are numbered by region, so every region gets its share.
const SPACING: usize = 32;
/// A layer no larger than this is scanned, and needs none above it.
const TOP: usize = 64;
/// At most one vertex in this many becomes a landmark for being unreachable, so that layers shrink fast.
const ISLAND_SPACING: usize = 8;

/// Under inner product, the vertices with the longest `rows`, in that order, given each row's `1 / length²`. A few long
/// rows answer most queries, and too few edges lead to them.
pub(crate) fn longest(rows: &[u32], inverse_squares: &[f64]) -> Result<Vec<u32>, OutOfMemory> {
    /// So that about half a top layer of them is in the second layer.
    const MOST: usize = SPACING * TOP / 2;
    // Positive floats order as their bits. Zero stands for a row of no length, and wraps round to the end.
    let key = |vertex: &u32| (inverse_squares[rows[*vertex as usize] as usize].to_bits().wrapping_sub(1), *vertex);
    let (mut vertices, count) = (collect(0..rows.len() as u32)?, MOST.min(rows.len() / SPACING));
    if count > 0 {
        vertices.select_nth_unstable_by_key(count, key);
    }
    vertices.truncate(count);
    vertices.sort_unstable_by_key(key);
    Ok(vertices)
}

/// Builds layers over `bottom` with `link`. The `favorites` become landmarks, and the first few of them at every level.
pub(crate) fn raise(
    source: Source<'_>,
    bottom: &mut Layer,
    favorites: &[u32],
    precision: Precision,
    link: &dyn Fn(Source<'_>) -> Result<Layer>,
) -> Result<Vec<Landmarks>> {
    if bottom.vertices() <= TOP {
        return Ok(Vec::new());
    }
    let below = Buffer::copied(&choose(bottom, favorites, &mut Distances::new(source, precision))?)?;
    let (codes, rows) =
        (source.codes.pick(&below)?, Buffer::from_fn(below.len(), |at| source.rows[below[at] as usize])?);
    let source = Source { codes: &codes, rows: &rows, ..source };
    let mut layer = link(source)?;
    let favorites = favorites[..favorites.len() / SPACING].iter().filter_map(|vertex| below.binary_search(vertex).ok());
    let favorites = collect(favorites.map(|at| at as u32))?;
    let mut upper = raise(source, &mut layer, &favorites, precision, link)?;
    for landmarks in &mut upper {
        landmarks.vertices.as_mut()?.iter_mut().for_each(|vertex| *vertex = below[*vertex as usize]);
    }
    upper.insert(0, Landmarks { layer, vertices: Buffer::copied(&below)?, below });
    Ok(upper)
}

/// Landmarks from which all of `layer` can be reached, ascending.
fn choose(layer: &mut Layer, favorites: &[u32], distances: &mut Distances<'_>) -> Result<Vec<u32>, OutOfMemory> {
    let count = layer.vertices();
    // At a fixed place in each stretch, they could all miss a cluster whose rows take turns with another's.
    let pick = |start: usize| (start + random::below(0, start as u64, SPACING.min(count - start))) as u32;
    let mut landmarks = collect((0..count).step_by(SPACING).map(pick).chain(favorites.iter().copied()))?;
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

/// Adds a landmark for each group of vertices to which no short edges lead from the `landmarks`, if the group is a clump or
/// lies far out. The few long edges into such a group need not be on the way of a query whose answers are there.
fn add_remote_groups(
    layer: &Layer,
    landmarks: &mut Vec<u32>,
    distances: &mut Distances<'_>,
) -> Result<(), OutOfMemory> {
    /// A smaller group has room in its lists for edges out of it, and gets the reverses of those.
    const LEAST_CLUMP: usize = SPACING / 2;
    /// A vertex lies far out if its squared distance to a near target is this many times that target's to its own.
    const REMOTE_RATIO: f32 = 4.0;
    // A list goes from short edges to long ones, so even a very short list has its long edges in its second half.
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

/// Adds the edge `from`→`to`. If `from` is full it hands its longest edge to `to`, so that it still leads there;
/// if `to` is full as well, it drops its own longest.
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
