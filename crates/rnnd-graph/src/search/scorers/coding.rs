//! Coding queries, which prepares them for estimating distances to the vertices of one graph.
//!
//! A graph's *codec* compresses rows into *codes*. Coding a query with that codec fills in the query's *probe* (its own
//! code), the estimator that turns code distances into estimates, and the *units* of those estimates, which are a
//! linear function of the metric's distances. A graph in the *fast* layout stores sign bits for the direction of each
//! edge, and coding then also fills in the lookup table that turns those bits into rough distances.

use rnnd_codes::codes::Encoder;
use rnnd_distance::Isa;
use rnnd_distance::internal::rescale;
use rnnd_distance::internal::sums::floats::{dot, squared_l2};
use rnnd_support::OutOfMemory;

use super::{BATCH, Estimator};
use crate::coding::{Codec, Form, PRODUCT_SPREAD, Units};
use crate::search::query::Query;

/// Reusable memory for coding queries.
#[derive(Debug, Default)]
pub(crate) struct QueryCoder {
    encoder: Encoder,
    point: Vec<f32>,
}

impl QueryCoder {
    /// Codes `queries` with `codec`, unless they have been already, as when they have just searched another graph with
    /// the same codec. `form` is the layout of the graph that will be searched, or `None` if the queries will only be
    /// compared with separately coded points.
    pub fn code(
        &mut self,
        isa: Isa,
        codec: &Codec,
        form: Option<&Form>,
        queries: &mut [Query],
    ) -> Result<(), OutOfMemory> {
        // Queries are coded in batches, so that the matrix by which a codec may project them to fewer dimensions is
        // read once for a whole batch.
        for queries in queries.chunks_mut(BATCH).filter(|some| !some.iter().all(|query| query.is_coded_with(codec))) {
            match form.filter(|_| codec.reduction.is_product()) {
                None => self.code_points(isa, codec, None, queries)?,
                Some(&Form::Fast { largest_square, .. }) => {
                    self.code_points(isa, codec, Some(largest_square), queries)?
                }
                Some(Form::Lean { .. }) => {
                    for query in &mut *queries {
                        query.units = self.set_point(isa, codec, query);
                        query.products =
                            self.encoder.product_probe(isa, &codec.quantizer, &self.point, &mut query.probe)?;
                    }
                }
            }
            queries.iter_mut().for_each(|query| query.mark_coded_with(codec));
        }
        Ok(())
    }

    /// Sets `self.point` to the point that stands for `query` in the codec's space. Returns the units that turn the
    /// metric's distances into distances from that point.
    fn set_point(&mut self, isa: Isa, codec: &Codec, query: &Query) -> Units {
        codec.reduction.query_point(isa, codec.metric, query.point.values(), query.length, &mut self.point)
    }

    /// Codes `queries` for a search that measures squared distances between codes. `largest_square` is set only if the
    /// graph has the fast layout and is for inner product on rows of differing lengths. It is the largest squared
    /// length of any code in the graph. Each vertex's *bias*, a stored number that is added to its code distance,
    /// includes that length, so the estimator has to take it off again.
    fn code_points(
        &mut self,
        isa: Isa,
        codec: &Codec,
        largest_square: Option<f32>,
        queries: &mut [Query],
    ) -> Result<(), OutOfMemory> {
        let quantizer = &codec.quantizer;
        self.encoder.begin(quantizer, queries.len())?;
        for (at, query) in queries.iter_mut().enumerate() {
            let units = self.set_point(isa, codec, query);
            query.units = match largest_square {
                Some(_) => self.place_among_codes(isa, codec, units),
                None => units.scaled(quantizer.units_per_square()),
            };
            self.encoder.put(isa, quantizer, at, &self.point)?;
        }
        self.encoder.project(isa, quantizer, &[]);
        for (at, query) in queries.iter_mut().enumerate() {
            self.encoder.probe(isa, quantizer, at, &mut query.probe)?;
            query.estimator = Estimator::new(codec, &query.probe);
            if let Some(shape) = codec.shape {
                query.table.fill(isa, &query.probe.bytes, shape.sign_bits)?;
            }
            if let Some(largest_square) = largest_square {
                self.point.clear();
                self.point.extend(query.probe.bytes.iter().map(|&byte| f32::from(byte)));
                query.estimator.offset = -largest_square - squared_l2(isa, &self.point, quantizer.parts().2);
            }
        }
        Ok(())
    }

    /// Prepares a query for inner product in the fast layout, where squared distances have to stand in for products.
    /// Returns the units of the resulting estimates.
    ///
    /// `self.point` holds the query's direction `q`, and is moved to `c + l q`. Here `c` is the centre of the codes,
    /// and `l` is a length that suits their range. For a row `x`, `|l q − (x − c)|² − |x − c|² = l² − 2 l ⟨q, x − c⟩`,
    /// which falls as the product grows. The vertex's bias supplies `−|x − c|²`, plus a constant. The estimator
    /// subtracts that constant and `l²`, as measured on the rounded probe, so that a row at the centre has the distance
    /// zero.
    fn place_among_codes(&mut self, isa: Isa, codec: &Codec, units: Units) -> Units {
        let quantizer = &codec.quantizer;
        let (center, units_per_square) = (quantizer.parts().1, quantizer.units_per_square());
        let length = PRODUCT_SPREAD * (quantizer.components() as f64 / units_per_square).sqrt();
        let centered = Units { offset: units.offset + f64::from(dot(isa, &self.point, center)), ..units };
        rescale(isa, &mut self.point, length);
        self.point.iter_mut().zip(center).for_each(|(value, center)| *value += center);
        centered.scaled(2.0 * units_per_square * length)
    }
}
