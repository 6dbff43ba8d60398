//! How a squared distance between two codes becomes an estimate of the true distance, with a standard error.
//!
//! A *code* is a row or query that has been compressed to a list of small integers, its *components*. Compression loses
//! information in three ways: a projection may *drop* some dimensions, values outside the code's range are *clipped*,
//! and the rest are rounded. A search corrects for that with an [`Estimator`], both in the *fast* layout, where a graph
//! also stores sign bits for rough guesses at each vertex's neighbours, and in the *lean* layout, where it does not.
//!
//! Let `a` and `b` be the squared lengths that the query and the vertex lost to projection and clipping. The lost parts
//! make up `a + b − 2 cos √(a b)` of the true squared distance, where `cos` is the unknown cosine of the angle between
//! them. Rounding adds noise, whose variance grows in proportion to the distance. In this file, a `root` is `√a` or
//! `√b`.

use rnnd_codes::codes::Probe;

use crate::coding::{Codec, RESIDUAL_WEIGHT, TOO_LONG, finite};
use crate::search::collectors::Cutoff;

/// The standard error of what the lost parts add to a distance, as a share of `√b (√a + √b)`. This share was measured
/// on embeddings and images, for parts that a projection drops.
const DROPPED_ERROR: f32 = 0.06;
/// What is added to that share if the lost parts were clipped. Their effect is less predictable, since it depends on
/// the components that remain in the code.
const CLIPPED_ERROR: f32 = 0.4;

/// One query's coefficients in `estimate = coded + offset + √b (own_weight √b − shared_weight)`, and in the standard
/// error of that estimate. `coded` is the squared distance between the query's code and a vertex's. If the vertex has a
/// stored correction of its own, its *bias*, the caller adds that too.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Estimator {
    pub offset: f32,
    own_weight: f32,
    shared_weight: f32,
    /// `√a`.
    query_root: f32,
    /// The `√b` that is assumed for a vertex until its own has been read.
    usual_root: f32,
    /// The standard error of what the lost parts add, as a share of `√b (√a + √b)`.
    loss_error: f32,
    /// A vertex whose `√b` is larger than this is unlike the rows that the codes were fitted to, so its loss is assumed
    /// to come from clipping.
    unusual_root: f32,
    /// The least standard error of what the lost parts add. It arises because `b` is stored in one byte, whose first
    /// steps are coarse compared with a small `b`.
    least_loss_error: f32,
    /// Rounding gives an estimate the variance `variance × coded + least_variance`.
    variance: f32,
    least_variance: f32,
}

impl Estimator {
    /// Works out the coefficients for the query whose code is `probe`. The codec's `shape` is `Some` only in the fast
    /// layout.
    pub fn new(Codec { quantizer, reduction, shape, usual_loss, .. }: &Codec, probe: &Probe) -> Self {
        // The noise in each component comes from rounding the vertex, from rounding the query to whole units (a
        // variance of 1/12), and from clipping the query, which acts on the vertices like further such noise.
        let noise = quantizer.bits().rounding_variance() + 1.0 / 12.0 + probe.clipped / quantizer.components() as f32;
        // `floor(0)` is the squared distance between codes under which rounding drowns the true one. Well under it, the
        // fast layout's guesses from sign bits are too coarse to guide a search, so that layout gets a larger least
        // variance.
        let (variance, least_distance) = (4.0 * noise, quantizer.floor(0) / 4.0);
        let least_variance = least_distance * shape.map_or(variance, |_| variance + least_distance);
        let rounding = Self { variance, least_variance, unusual_root: f32::INFINITY, ..Self::default() };
        if reduction.is_product() {
            // Under inner product on rows of differing lengths, the byte that a vertex stores for `√b` encodes the
            // standard error of its estimate, so the error is `root²` and no loss is added. Until that byte has been
            // read, the largest error is assumed.
            return Self { usual_root: quantizer.lost(TOO_LONG).sqrt(), loss_error: 1.0, ..rounding };
        }
        let (root, drops) = (probe.lost().sqrt(), quantizer.drops_components());
        let is_lean_projection = shape.is_none() && drops;
        // `cos` is taken to be `1 − RESIDUAL_WEIGHT`. In the fast layout, the vertex's stored bias already includes
        // `RESIDUAL_WEIGHT × b`. In the lean layout without a projection, all loss is from clipping, which moves a code
        // nearer to its neighbours, and no term in `b` is added.
        let (own_weight, twice_cosine) = match (shape, drops) {
            (Some(_), _) => (1.0 - RESIDUAL_WEIGHT, 2.0 * (1.0 - RESIDUAL_WEIGHT)),
            (None, true) => (1.0, 2.0 * (1.0 - RESIDUAL_WEIGHT)),
            (None, false) => (0.0, 0.0),
        };
        Self {
            // The query's clipped part adds at least its squared length, and only that much is counted. Where a query
            // searches several graphs in turn, a higher guess could make this whole graph seem farther than the rows
            // found in earlier ones.
            offset: probe.dropped + probe.clipped - quantizer.rounding_bias(),
            own_weight,
            shared_weight: twice_cosine * root,
            query_root: root,
            usual_root: root,
            loss_error: DROPPED_ERROR + CLIPPED_ERROR * if drops { probe.clipped_share() } else { 1.0 },
            // With a projection, the lean layout adds all of `b` to an estimate. The stored `b` counts clipping several
            // times over, so the estimate of a clipped vertex can be far too high.
            unusual_root: if is_lean_projection {
                2.0 * (usual_loss + quantizer.floor(0)).sqrt()
            } else {
                f32::INFINITY
            },
            least_loss_error: if is_lean_projection { root * quantizer.lost(1).sqrt() / 2.0 } else { 0.0 },
            ..rounding
        }
    }

    /// Returns what to add to the code distance of a vertex for which `√b` is `root`.
    #[inline(always)]
    pub fn correction(&self, root: f32) -> f32 {
        self.offset + root * (self.own_weight * root - self.shared_weight)
    }

    /// Returns the standard error of the estimate for a vertex at the code distance `coded`, for which `√b` is `root`.
    #[inline(always)]
    pub fn error(&self, coded: f32, root: f32) -> f32 {
        let share = if root > self.unusual_root { DROPPED_ERROR + CLIPPED_ERROR } else { self.loss_error };
        let of_loss = (share * root * (root + self.query_root)).max(self.least_loss_error);
        finite(self.variance * coded + self.least_variance + of_loss * of_loss).sqrt()
    }

    /// Returns the [correction](Self::correction) that is assumed for a vertex whose own `b` has not been read.
    #[inline(always)]
    pub fn usual_correction(&self) -> f32 {
        self.correction(self.usual_root)
    }

    /// Returns the largest estimate that the search still has a use for under this `cutoff`, for a vertex whose own `b`
    /// has not been read.
    #[inline(always)]
    pub fn limit(&self, cutoff: Cutoff) -> f32 {
        cutoff.limit(self.error((cutoff.wanted_distance - self.usual_correction()).max(0.0), self.usual_root))
    }
}
