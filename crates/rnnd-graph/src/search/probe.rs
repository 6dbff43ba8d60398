//! Turning queries into probes.

use rnnd_codes::codes::Encoder;
use rnnd_distance::Isa;
use rnnd_distance::internal::rescale;
use rnnd_distance::internal::sums::floats::{dot, squared_l2};
use rnnd_support::OutOfMemory;

use super::query::Query;
use super::rerank::Errors;
use crate::coding::{Codec, Cut, Form, Reduction, Transform, Units, cut_spikes};

/// Queries coded together, sharing each read of the projection.
const BATCH: usize = 16;
/// For products in the fast layout, a query is scaled until its components are typically this many code units: as
/// large as leaves them unclipped.
const PRODUCT_SPREAD: f64 = 13.0;

/// Reusable memory for it.
#[derive(Debug, Default)]
pub(crate) struct QueryCoder {
    encoder: Encoder,
    point: Vec<f32>,
}

impl QueryCoder {
    /// Codes `queries`, unless an earlier graph had the same codec. `form` is that of the graph to be searched, if any.
    pub fn code(
        &mut self,
        isa: Isa,
        codec: &Codec,
        form: Option<&Form>,
        queries: &mut [Query],
    ) -> Result<(), OutOfMemory> {
        let quantizer = &codec.quantizer;
        let product_blocks = match form {
            Some(&Form::Fast { largest_square, .. }) if codec.reduction.is_product() => Some(largest_square),
            _ => None,
        };
        for queries in queries.chunks_mut(BATCH).filter(|some| !some.iter().all(|query| query.is_coded_with(codec))) {
            self.encoder.begin(quantizer, queries.len())?;
            for (at, query) in queries.iter_mut().enumerate() {
                let units =
                    codec.reduction.query_point(isa, codec.metric, query.point.values(), query.length, &mut self.point);
                query.cut = self.cut_to_range(isa, codec);
                query.units = match product_blocks {
                    Some(largest_square) => self.place_among_codes(isa, codec, units, largest_square),
                    None if codec.reduction.is_product() => units.scaled(query.cut.map_or(1.0, |cut| cut.growth)),
                    None => units.scaled(quantizer.units_per_square()),
                };
                self.encoder.put(isa, quantizer, at, &self.point)?;
            }
            self.encoder.project(isa, quantizer, &[]);
            for (at, query) in queries.iter_mut().enumerate() {
                self.encoder.probe(isa, quantizer, at, &mut query.probe)?;
                if let Some(shape) = codec.shape {
                    query.table.fill(isa, &query.probe.bytes, shape.sign_bits)?;
                }
                if product_blocks.is_some() {
                    self.point.clear();
                    self.point.extend(query.probe.bytes.iter().map(|&byte| f32::from(byte)));
                    query.units.offset += f64::from(squared_l2(isa, &self.point, quantizer.parts().2));
                    // What a projection drops of a query meets little in any row, so only clipping counts.
                    (query.probe.floor, query.probe.lost) = (0.0, 0.0);
                }
                if !query.is_coded_with(codec) {
                    (query.errors, query.mean_error) = (Errors::default(), codec.usual_error());
                    query.codec = codec.identity;
                }
            }
        }
        Ok(())
    }

    /// For products in the lean layout: brings the unit `self.point` into the codes' range, if it is outside and that
    /// does little harm.
    fn cut_to_range(&mut self, isa: Isa, codec: &Codec) -> Option<Cut> {
        let Reduction::Product(Transform { column_squares, .. }) = &codec.reduction else { return None };
        if column_squares.is_empty() || codec.quantizer.reaches(&self.point) {
            return None;
        }
        cut_spikes(isa, &mut self.point, codec.quantizer.usual_reach(), column_squares)
    }

    /// For products in the fast layout: moves the unit `self.point` to `c + l q`, where `c` is the codes' centre and `l`
    /// the length that suits their range. For a row `x`, `|l q − (x − c)|² − |x − c|² = l² − 2 l ⟨q, x − c⟩`. The caller
    /// adds `l²`, as the probe has it.
    fn place_among_codes(&mut self, isa: Isa, codec: &Codec, units: Units, largest_square: f32) -> Units {
        let quantizer = &codec.quantizer;
        let (center, units_per_square) = (quantizer.parts().1, quantizer.units_per_square());
        let length = PRODUCT_SPREAD * (quantizer.components() as f64 / units_per_square).sqrt();
        let centered = Units { offset: units.offset + f64::from(dot(isa, &self.point, center)), ..units };
        let scaled = centered.scaled(2.0 * units_per_square * length);
        rescale(isa, &mut self.point, length);
        self.point.iter_mut().zip(center).for_each(|(value, center)| *value += center);
        Units { offset: scaled.offset + f64::from(largest_square), ..scaled }
    }
}
