//! An exact scan for one query, which reads the graph's *codes*: compressed rows, usually several times smaller than
//! the rows.
//!
//! `Scan::run` chooses this only if the codes take at most half as many bytes as the rows that the search's filter
//! allows. Equal rows share one vertex, and each vertex has a code. The distance between the query's code, called the
//! *probe*, and a vertex's code gives a lower bound on their true distance. A vertex's row is measured only if that
//! lower bound could still enter the answer. A code's *floor level* is a byte that tells, on a log scale, how much of
//! the row was lost by projection and by clipping to the codes' range. The *lean* layout keeps the codes in one array,
//! and the *fast* layout keeps each with its vertex's edges.

use rnnd_codes::codes::Batch;
use rnnd_codes::kernels::edges::code_distance;
use rnnd_distance::dispatch;
use rnnd_support::OutOfMemory;

use super::{BLOCK, Scan};
use crate::coding::{Form, Reduction};
use crate::parts::Parts;
use crate::search::Query;

/// Scanning one byte of a code costs about as much as scanning this many bytes of a row. That includes measuring the
/// rows which the codes fail to rule out.
const CODE_BYTE_COST: f64 = 2.0;
/// The largest wanted distance is raised by this share, to cover the rounding of `f32` arithmetic here and in the true
/// distances.
const MARGIN: f32 = 1e-3;

impl Scan<'_> {
    /// Returns whether the codes give a lower bound on distances, and scanning them all is cheaper than measuring the
    /// allowed rows.
    pub(super) fn codes_pay(&self, Parts { coding, rows, .. }: &Parts) -> bool {
        /// With fewer vertices than this, the rows stay in cache, and coding the query would cost as much as measuring
        /// them.
        const FEWEST: usize = 1024;
        // Under inner product on rows of many different norms, codes give no bound in the fast layout, or if the rows
        // were stretched along some axes. The codes of rows of bits are no smaller than the rows, and so save nothing.
        let is_bounded = match &coding.codec.reduction {
            Reduction::Product(transform) => matches!(coding.form, Form::Lean { .. }) && transform.gains.is_empty(),
            _ => !coding.codec.quantizer.is_exact(),
        };
        let code_bytes = rows.len() as f64 * coding.codec.quantizer.stride() as f64;
        is_bounded
            && rows.len() >= FEWEST
            && CODE_BYTE_COST * code_bytes <= self.allowed * self.space.rows.row_size() as f64
    }

    /// Answers `query`, which must have been coded. If clipping took so much from the probe that it would rule out few
    /// rows, the query is left unanswered, and the caller must measure the rows instead. `rows` is scratch memory.
    pub(super) fn on_codes(&self, parts: &Parts, query: &mut Query, rows: &mut Vec<u32>) -> Result<(), OutOfMemory> {
        let (Self { space, selection, .. }, quantizer) = (self, &parts.coding.codec.quantizer);
        if query.probe.is_clipped(quantizer) {
            return Ok(());
        }
        let stretch = match parts.derived.stretch.get() {
            Some(&stretch) => stretch,
            None => quantizer.stretch(space.isa).map(|stretch| *parts.derived.stretch.get_or_init(|| stretch))?,
        };
        // For each floor level, `max_errors` holds the most by which coding can lengthen a distance (not squared). That
        // is the rounding error plus the length that clipping took from the row. The loss `lost` that a level stands
        // for counts the square of that length four times, so the length is at most `0.5 √lost`; the next level up and
        // the factor 0.55 leave a margin. Clipping the probe only moves it towards the codes.
        let max_errors: [f32; 256] = std::array::from_fn(|level| match u8::try_from(level + 1) {
            Ok(above) => {
                stretch * (quantizer.rounding_error_bound() + 0.01 * (query.probe.dropped + query.probe.clipped).sqrt())
                    + 0.55 * quantizer.lost(above).sqrt()
            }
            Err(_) => f32::INFINITY,
        });
        let (vertices, mut coded, mut levels) = (parts.rows.len(), [0.0; BLOCK], [0; BLOCK]);
        // Nearby vertices have nearby numbers, so consecutive batches of vertices are taken far apart. Some then lie
        // near the query early in the scan, and the answer so far soon rules out most others.
        let blocks = vertices.div_ceil(BLOCK);
        let spacing = blocks.isqrt();
        let mut firsts = (0..spacing)
            .flat_map(|offset| (offset..blocks).step_by(spacing))
            .map(|block| (block * BLOCK) as u32)
            .peekable();
        while let Some(first) = firsts.next().filter(|_| !selection.is_cancelled()) {
            let (count, next) = (BLOCK.min(vertices - first as usize), firsts.peek().copied().unwrap_or(first));
            let mut lengths: &[f32] = &[];
            match &parts.coding.form {
                Form::Lean { codes, terms } => {
                    let [ids, ahead] =
                        [first, next].map(|start| std::array::from_fn::<_, BLOCK, _>(|at| start + at as u32));
                    let batch = Batch { ids: &ids[..count], ahead: &ahead };
                    levels[..count].copy_from_slice(&codes.parts().1[first as usize..][..count]);
                    if parts.coding.codec.reduction.is_product() {
                        codes.products(space.isa, &query.probe.bytes, batch, &mut coded);
                        lengths = &terms[first as usize..];
                    } else {
                        codes.distances(space.isa, (&query.probe.bytes, query.probe.square), batch, &mut coded);
                    }
                }
                &Form::Fast { shape, .. } => {
                    // In the fast layout, a code is clipped to the same range as the probe. That never lengthens a
                    // distance, so the floor levels need not be read, and `levels` stays zero.
                    let (layer, probe) = (&parts.layers.bottom, &query.probe.bytes);
                    dispatch!(space.isa, |simd| {
                        for (at, out) in (0..).zip(&mut coded[..count]) {
                            let ahead = shape.address(layer, next + at);
                            *out = code_distance(simd, probe, shape.block(layer, first + at).code, ahead);
                        }
                    });
                }
            }
            let (bound, products) = (query.units.of(query.best.bound()), query.products);
            let bound = bound + MARGIN * (bound.abs() + query.units.offset.abs() as f32);
            let is_open = |&at: &usize| {
                let max_error = max_errors[usize::from(levels[at])];
                let least = match lengths.get(at) {
                    Some(length) => -length * (products.product(coded[at]) + products.error_bound(max_error)),
                    None => ((coded[at].sqrt() - max_error).max(0.0) / stretch).powi(2),
                };
                least <= bound || least.is_nan()
            };
            self.measure_vertices(parts, query, (0..count).filter(is_open).map(|at| first + at as u32), rows);
            query.distance_evals += count as u64;
        }
        query.conclude(*space, parts, selection);
        Ok(())
    }
}
