//! Scanning for one query on the codes, which are several times smaller than the rows.

use rnnd_codes::codes::Batch;
use rnnd_codes::kernels::edges::code_distance;
use rnnd_distance::dispatch;
use rnnd_support::OutOfMemory;

use super::{BLOCK, Scan};
use crate::coding::{Form, Reduction};
use crate::parts::Parts;
use crate::search::Query;

/// A byte of a code costs about as much as this many bytes of a row, with the rows that it leaves open.
const CODE_BYTE_COST: f64 = 2.0;
/// Covers the rounding of the `f32` arithmetic here and in the true distances.
const MARGIN: f32 = 1e-3;

impl Scan<'_> {
    /// Whether scanning every code is cheaper than measuring the allowed rows.
    pub(super) fn codes_pay(&self, Parts { coding, rows, .. }: &Parts) -> bool {
        /// Fewer rows stay in cache, and coding the query would cost as much as they do.
        const FEWEST: usize = 1024;
        // Stretched or projected codes give no bound on a product, and the codes of bits are no smaller than their rows.
        let is_bounded = match &coding.codec.reduction {
            Reduction::Product(transform) => matches!(coding.form, Form::Lean { .. }) && transform.gains.is_empty(),
            _ => !coding.codec.quantizer.is_exact(),
        };
        let code_bytes = rows.len() as f64 * coding.codec.quantizer.stride() as f64;
        is_bounded
            && rows.len() >= FEWEST
            && CODE_BYTE_COST * code_bytes <= self.allowed * self.space.rows.row_size() as f64
    }

    /// Answers a coded `query`, unless its code says too little. `rows` is memory to work in.
    pub(super) fn on_codes(&self, parts: &Parts, query: &mut Query, rows: &mut Vec<u32>) -> Result<(), OutOfMemory> {
        let (Self { space, selection, .. }, quantizer) = (self, &parts.coding.codec.quantizer);
        if query.probe.is_clipped(quantizer) {
            return Ok(());
        }
        let stretch = match parts.derived.stretch.get() {
            Some(&stretch) => stretch,
            None => quantizer.stretch(space.isa).map(|stretch| *parts.derived.stretch.get_or_init(|| stretch))?,
        };
        // By floor level: the most that the root of a code distance can overstate. A level holds four times the
        // square that clipping took, and a probe is clipped only towards the codes.
        let reaches: [f32; 256] = std::array::from_fn(|level| match u8::try_from(level + 1) {
            Ok(above) => {
                stretch * (quantizer.rounding_reach() + 0.01 * (query.probe.dropped + query.probe.clipped).sqrt())
                    + 0.55 * quantizer.lost(above).sqrt()
            }
            Err(_) => f32::INFINITY,
        });
        let (vertices, mut coded, mut levels) = (parts.rows.len(), [0.0; BLOCK], [0; BLOCK]);
        // Vertices are numbered by region, so blocks are taken far apart, and the bound tightens early.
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
                    // A block's code is clipped to the same range as the probe, which never lengthens a distance, so
                    // its floor level need not be read.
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
                let reach = reaches[usize::from(levels[at])];
                let least = match lengths.get(at) {
                    Some(length) => -length * (products.product(coded[at]) + products.error_bound(reach)),
                    None => ((coded[at].sqrt() - reach).max(0.0) / stretch).powi(2),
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
