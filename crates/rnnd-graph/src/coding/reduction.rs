//! How each metric is reduced to squared Euclidean distances between codes, which are all that a walk knows.

use rnnd_codes::Space;
use rnnd_codes::codes::Sample;
use rnnd_distance::internal::{rescale, squared_length};
use rnnd_distance::{Isa, Metric};

use super::Transform;

/// Rows count as of one length if their squared lengths differ by at most this share of the squared distance between
/// neighbours. The order of products then differs little from the Euclidean order, which the graph is built for.
const MOST_LENGTH_SPREAD: f64 = 0.5;
/// The sphere is this much larger than the longest row, so that rows added later fit in it despite their rounding.
const RADIUS_MARGIN: f64 = 1.001;
/// The products of shorter rows underflow.
const LEAST_SQUARE: f64 = 1e-30;

#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "a graph has only one")]
pub enum Reduction {
    /// L2, and cosine on unit rows. The distances of bits also need no change.
    Euclidean,
    /// Inner product on rows of about one length, none longer than the radius `r`. With a query `q` scaled to that
    /// length, `2 (r² − ⟨q, x⟩) = |q − x|² + (r² − |x|²)`. The last term is the row's *bias*.
    Sphere { radius: f64 },
    /// Inner product on any rows, in the transform's coordinates. The graph is built on `x / |x|²`.
    Product(Transform),
}

impl Reduction {
    /// The least and the greatest squared length among `rows`, under inner product.
    fn squares(space: Space<'_>, rows: &[u32]) -> [f64; 2] {
        let squares = rows.iter().map(|&row| 1.0 / space.scales[row as usize]);
        squares.fold([f64::INFINITY, 0.0], |[least, most], square| [least.min(square), most.max(square)])
    }

    /// The radius of a sphere that `rows` may lie on, if a glance at their lengths does not rule that out.
    pub(super) fn radius_of(space: Space<'_>, rows: &[u32]) -> Option<f64> {
        let [least, most] = Self::squares(space, rows);
        (least > LEAST_SQUARE && (least..2.0 * least).contains(&most)).then(|| RADIUS_MARGIN * most.sqrt())
    }

    /// Whether `rows`, of which `sample` is one, are near enough to one length.
    pub(super) fn are_of_one_length(space: Space<'_>, rows: &[u32], sample: &Sample) -> bool {
        let [least, most] = Self::squares(space, rows);
        most - least <= MOST_LENGTH_SPREAD * sample.typical_gap()
    }

    /// Whether it holds for `rows` too, though it was chosen for others.
    pub(super) fn holds_for(&self, space: Space<'_>, rows: &[u32]) -> bool {
        /// Shorter rows are the best answers to a query that points away from all, and no Euclidean walk leads to them.
        const LEAST_SHARE: f64 = 0.9;
        match *self {
            Self::Euclidean => true,
            Self::Sphere { radius } => {
                let [least, most] = Self::squares(space, rows);
                LEAST_SHARE * radius * radius <= least && most <= radius * radius
            }
            // Its mean and its scale are fitted to the longest rows.
            Self::Product(_) => false,
        }
    }

    /// A row's bias, as a squared distance.
    pub(super) fn bias(&self, space: Space<'_>, row: u32) -> f64 {
        if let Self::Sphere { radius } = self { radius * radius - 1.0 / space.scales[row as usize] } else { 0.0 }
    }

    /// Whether a walk's distances have no natural zero, and long rows make false summits everywhere.
    #[inline(always)]
    pub fn is_product(&self) -> bool {
        matches!(self, Self::Product(_))
    }

    /// Writes the point that stands for a [prepared](Metric::prepare) `query` of this `length`. Returns what turns the
    /// metric's distances into squared distances from that point; for a product, into minus the products with it.
    pub(crate) fn query_point(
        &self,
        isa: Isa,
        metric: Metric,
        query: &[f32],
        length: f64,
        point: &mut Vec<f32>,
    ) -> Units {
        let inverse = |length: f64| if length > 0.0 { 1.0 / length } else { 0.0 };
        point.clear();
        point.extend_from_slice(query);
        match self {
            Self::Euclidean => Units { gain: if metric == Metric::Cosine { 2.0 } else { 1.0 }, offset: 0.0 },
            Self::Sphere { radius } => {
                rescale(isa, point, radius * inverse(length));
                Units { gain: 2.0 * radius * inverse(length), offset: 2.0 * radius * radius }
            }
            Self::Product(transform) => {
                rescale(isa, point, inverse(length));
                let (fall, mut shrink) = (transform.query(isa, point), 1.0);
                if !transform.gains.is_empty() {
                    shrink = inverse(squared_length(isa, point).sqrt());
                    rescale(isa, point, shrink);
                }
                Units { gain: shrink * inverse(length), offset: shrink * fall }
            }
        }
    }
}

/// A walk's distance is `gain × the metric's + offset`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Units {
    pub gain: f64,
    pub offset: f64,
}

impl Units {
    pub fn scaled(self, factor: f64) -> Self {
        Self { gain: self.gain * factor, offset: self.offset * factor }
    }

    /// The metric's `distance` as a walk's.
    #[inline(always)]
    pub fn of(self, distance: f64) -> f32 {
        finite((distance * self.gain + self.offset) as f32)
    }

    /// The reverse.
    #[inline(always)]
    pub fn to_metric(self, distance: f32) -> f64 {
        (f64::from(distance) - self.offset) / self.gain
    }
}

/// The nearest finite value, even to a NaN that unverified bytes have caused.
#[inline(always)]
pub(crate) fn finite(value: f32) -> f32 {
    let capped = if value < f32::MAX { value } else { f32::MAX };
    if capped > f32::MIN { capped } else { f32::MIN }
}
