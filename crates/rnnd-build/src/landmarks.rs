//! The layers above the bottom one, which give a search its start and make every vertex reachable.

use rnnd_distance::tile::Source;
use rnnd_distance::{Buffer, OutOfMemory};
use rnnd_graph::{Landmarks, Layer, Reach};

use crate::Stopped;
use crate::insert::splice;
use crate::ruler::{Precision, Ruler};

/// One vertex in this many is a landmark. Vertices are numbered by region, so every region gets its share.
const SPACING: usize = 32;
/// A layer no larger than this is scanned, and needs none above it.
const TOP: usize = 64;
/// At most one vertex in this many becomes a landmark for being unreachable, so that layers shrink fast.
const ISLAND_SPACING: usize = 8;

/// Builds layers over `bottom` with `link`.
pub(crate) fn raise(
    source: Source<'_>,
    bottom: &mut Layer,
    precision: Precision,
    link: &dyn Fn(Source<'_>) -> Result<Layer, Stopped>,
) -> Result<Vec<Landmarks>, Stopped> {
    if bottom.vertices() <= TOP {
        return Ok(Vec::new());
    }
    let below = Buffer::copied(&choose(bottom, &mut Ruler::new(source, precision))?)?;
    let (codes, rows) =
        (source.codes.pick(&below)?, Buffer::from_fn(below.len(), |at| source.rows[below[at] as usize])?);
    let source = Source { codes: &codes, rows: &rows, ..source };
    let mut layer = link(source)?;
    let mut upper = raise(source, &mut layer, precision, link)?;
    for landmarks in &mut upper {
        landmarks.vertices.as_mut()?.iter_mut().for_each(|vertex| *vertex = below[*vertex as usize]);
    }
    upper.insert(0, Landmarks { layer, vertices: Buffer::copied(&below)?, below });
    Ok(upper)
}

/// Landmarks from which all of `layer` can be reached, ascending.
fn choose(layer: &mut Layer, ruler: &mut Ruler<'_>) -> Result<Vec<u32>, OutOfMemory> {
    let count = layer.vertices();
    let mut landmarks: Vec<u32> = (0..count as u32).step_by(SPACING).collect();
    let most = landmarks.len() + count / ISLAND_SPACING;
    let mut reach = Reach::new(count);
    reach.spread(layer, &landmarks);
    let mut last_island = 0;
    for vertex in 0..count as u32 {
        if reach.has(vertex) {
            continue;
        }
        if landmarks.len() < most {
            landmarks.push(vertex);
        } else {
            splice(layer, last_island, vertex, |from, to| ruler.lengths(from, to).to_vec())?;
        }
        reach.spread(layer, &[vertex]);
        last_island = vertex;
    }
    landmarks.sort_unstable();
    Ok(landmarks)
}
