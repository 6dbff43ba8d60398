//! How a squared distance between codes becomes an estimate of the true one, with a standard error.
//!
//! Let `a` and `b` be the squares that the query and the vertex lost to projection and clipping. The lost parts add
//! `a + b − 2 cos √(a b)` to the distance, where the cosine between them is not known. Rounding adds noise, whose variance
//! grows in proportion to the distance.

use rnnd_codes::codes::Probe;

use crate::coding::{Codec, RESIDUAL_WEIGHT, TOO_LONG, finite};
use crate::search::collectors::Interest;

/// The standard error of what the lost parts add, as a share of `√b (√a + √b)`. This share was measured on embeddings
/// and images, for parts that a projection drops.
const DROPPED_ERROR: f32 = 0.06;
/// The further share for clipped parts, whose effect depends on the components that are left.
const CLIPPED_ERROR: f32 = 0.4;

/// One query's terms in `estimate = coded + offset + √b (own_weight √b − shared_weight)`, where `coded` is the squared
/// distance between its code and a vertex's.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Estimator {
    pub offset: f32,
    own_weight: f32,
    shared_weight: f32,
    /// `√a`, and the `√b` that is assumed of a vertex until its own has been read.
    query_root: f32,
    usual_root: f32,
    loss_error: f32,
    /// A vertex whose `√b` is larger than this is unlike the rows that the codes were fitted to, and is taken to be clipped.
    unusual_root: f32,
    /// The error that comes of storing `b` as a floor level, whose first steps are coarse beside a small `b`.
    least_loss_error: f32,
    /// Rounding gives an estimate the variance `variance × coded + least_variance`.
    variance: f32,
    least_variance: f32,
}

impl Estimator {
    pub fn new(Codec { quantizer, reduction, shape, usual_loss, .. }: &Codec, probe: &Probe) -> Self {
        // The query is rounded to whole units. What clipping took from it meets the vertices like more of such noise.
        let noise = quantizer.bits().rounding_variance() + 1.0 / 12.0 + probe.clipped / quantizer.components() as f32;
        // Well under the noise floor, a block's table of signs is too coarse to lead a walk anywhere.
        let (variance, least_distance) = (4.0 * noise, quantizer.floor(0) / 4.0);
        let least_variance = least_distance * shape.map_or(variance, |_| variance + least_distance);
        let rounding = Self { variance, least_variance, unusual_root: f32::INFINITY, ..Self::default() };
        if reduction.is_product() {
            // The floor level of such a block stands for a standard error, and not for a loss.
            return Self { usual_root: quantizer.lost(TOO_LONG).sqrt(), loss_error: 1.0, ..rounding };
        }
        let (root, drops) = (probe.lost().sqrt(), quantizer.drops_components());
        let is_lean_projection = shape.is_none() && drops;
        // A block's bias has part of `b` already. A lean code that was only clipped lies nearer to its neighbours for it.
        let (own_weight, twice_cosine) = match (shape, drops) {
            (Some(_), _) => (1.0 - RESIDUAL_WEIGHT, 2.0 * (1.0 - RESIDUAL_WEIGHT)),
            (None, true) => (1.0, 2.0 * (1.0 - RESIDUAL_WEIGHT)),
            (None, false) => (0.0, 0.0),
        };
        Self {
            // Clipping adds at least its square. A higher guess could rule out this whole graph beside earlier ones.
            offset: probe.dropped + probe.clipped - quantizer.rounding_bias(),
            own_weight,
            shared_weight: twice_cosine * root,
            query_root: root,
            usual_root: root,
            loss_error: DROPPED_ERROR + CLIPPED_ERROR * if drops { probe.clipped_share() } else { 1.0 },
            // A lean estimate adds all of `b`, in which clipping counts several times over.
            unusual_root: if is_lean_projection {
                2.0 * (usual_loss + quantizer.floor(0)).sqrt()
            } else {
                f32::INFINITY
            },
            least_loss_error: if is_lean_projection { root * quantizer.lost(1).sqrt() / 2.0 } else { 0.0 },
            ..rounding
        }
    }

    /// What to add to the code distance of a vertex that lost `root²`.
    #[inline(always)]
    pub fn correction(&self, root: f32) -> f32 {
        self.offset + root * (self.own_weight * root - self.shared_weight)
    }

    /// The standard error of the estimate for a vertex at this `coded` distance that lost `root²`.
    #[inline(always)]
    pub fn error(&self, coded: f32, root: f32) -> f32 {
        let share = if root > self.unusual_root { DROPPED_ERROR + CLIPPED_ERROR } else { self.loss_error };
        let of_loss = (share * root * (root + self.query_root)).max(self.least_loss_error);
        finite(self.variance * coded + self.least_variance + of_loss * of_loss).sqrt()
    }

    /// The [correction](Self::correction) of a vertex whose own loss has not been read.
    #[inline(always)]
    pub fn usual_correction(&self) -> f32 {
        self.correction(self.usual_root)
    }

    /// The largest estimate at which such a vertex is of `interest`.
    #[inline(always)]
    pub fn limit(&self, interest: Interest) -> f32 {
        interest.limit(self.error((interest.target - self.usual_correction()).max(0.0), self.usual_root))
    }
}
