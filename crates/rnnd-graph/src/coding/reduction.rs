//! Reduces L2, cosine and inner product to squared Euclidean distance, which is what a graph is built on.
//!
//! Training picks a [`Reduction`] for the rows and stores it in the *codec*, which compresses rows into *codes*. A
//! search uses the reduction to turn its query into a point among the rows. [`Units`] then converts between the
//! metric's distances and those of the *walk*, which is the best-first search of the graph. Under inner product, the
//! metric's distance from a query `q` to a row `x` is `−⟨q, x⟩`. A vector's *length* is its Euclidean norm.

use rnnd_codes::Space;
use rnnd_codes::codes::Sample;
use rnnd_distance::internal::{rescale, squared_length};
use rnnd_distance::{Isa, Metric};

use super::Transform;

/// Rows count as having one length if their squared lengths differ by at most this share of the typical squared
/// distance between neighbours. Ranking by inner product then differs little from the Euclidean ranking that the graph
/// is built for.
const MOST_LENGTH_SPREAD: f64 = 0.5;
/// The sphere's radius is this many times the longest row's length, so that rows which are added later still fit inside
/// when rounding has made them slightly longer.
const RADIUS_MARGIN: f64 = 1.001;
/// A sphere is used only if every row's squared length exceeds this. The products of shorter rows underflow.
const LEAST_SQUARE: f64 = 1e-30;

/// The way in which a graph's metric is turned into squared Euclidean distance.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "a graph has only one")]
pub enum Reduction {
    /// This is for L2, and for cosine, where the squared distance between normalised rows is twice the cosine distance.
    /// It is also for rows of packed bits, which keep their own metric.
    Euclidean,
    /// This is for inner product on rows of about one length, none longer than the radius `r`. With a query `q` scaled
    /// to the length `r`, `2 (r² − ⟨q, x⟩) = |q − x|² + (r² − |x|²)`. The last term is the row's *bias*, which a walk
    /// adds to its squared distance.
    Sphere { radius: f64 },
    /// This is for inner product on any other rows. The `Transform` may centre and stretch each row, which gives a
    /// vector `x`. The graph is built on the Euclidean distances between the points `x / |x|²`.
    Product(Transform),
}

impl Reduction {
    /// Returns the least and the greatest squared length among `rows`. The metric must be inner product, under which
    /// `space.scales` holds `1/|x|²` for each row `x`.
    fn squares(space: Space<'_>, rows: &[u32]) -> [f64; 2] {
        let squares = rows.iter().map(|&row| 1.0 / space.scales[row as usize]);
        squares.fold([f64::INFINITY, 0.0], |[least, most], square| [least.min(square), most.max(square)])
    }

    /// Returns the radius of a sphere just outside the `rows`. Returns `None` if their squared lengths differ by a
    /// factor of two or more, or are tiny. This is a cheap first test, before [`Self::are_of_one_length`].
    pub(super) fn radius_of(space: Space<'_>, rows: &[u32]) -> Option<f64> {
        let [least, most] = Self::squares(space, rows);
        (least > LEAST_SQUARE && (least..2.0 * least).contains(&most)).then(|| RADIUS_MARGIN * most.sqrt())
    }

    /// Returns whether the lengths of `rows` are alike enough for [`Self::Sphere`]. `sample` is a sample of those rows,
    /// and gives the typical distance between neighbours.
    pub(super) fn are_of_one_length(space: Space<'_>, rows: &[u32], sample: &Sample) -> bool {
        let [least, most] = Self::squares(space, rows);
        most - least <= MOST_LENGTH_SPREAD * sample.typical_neighbor_distance()
    }

    /// Returns whether this reduction, which was chosen for other rows, is also valid for `rows`.
    pub(super) fn holds_for(&self, space: Space<'_>, rows: &[u32]) -> bool {
        /// A row's squared length must be at least this share of the squared radius. A shorter row is the best answer
        /// to a query that points away from all rows, and no Euclidean search would lead to it.
        const LEAST_SHARE: f64 = 0.9;
        match *self {
            Self::Euclidean => true,
            Self::Sphere { radius } => {
                let [least, most] = Self::squares(space, rows);
                LEAST_SHARE * radius * radius <= least && most <= radius * radius
            }
            // The transform's mean and the codes' scale were fitted to the other rows, and need not suit these.
            Self::Product(_) => false,
        }
    }

    /// Returns a row's bias `r² − |x|²` on a sphere, and 0 under the other reductions.
    pub(super) fn bias(&self, space: Space<'_>, row: u32) -> f64 {
        if let Self::Sphere { radius } = self { radius * radius - 1.0 / space.scales[row as usize] } else { 0.0 }
    }

    /// Returns whether this is [`Self::Product`]. A walk's distances are then negated products, so they have no natural
    /// zero, and long rows are local optima throughout the graph.
    #[inline(always)]
    pub fn is_product(&self) -> bool {
        matches!(self, Self::Product(_))
    }

    /// Writes to `point` the vector that a walk searches for, given a [prepared](Metric::prepare) `query` and the
    /// `length` that the query had originally.
    ///
    /// Returns the conversion from the metric's distances to squared distances from `point`, including any bias. For
    /// [`Self::Product`], the conversion is to `−⟨point, x⟩` for a transformed row `x`.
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

/// A linear conversion of distances: `walk's distance = gain × metric's distance + offset`.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Units {
    pub gain: f64,
    pub offset: f64,
}

impl Units {
    pub fn scaled(self, factor: f64) -> Self {
        Self { gain: self.gain * factor, offset: self.offset * factor }
    }

    /// Converts a distance under the metric into the walk's distance.
    #[inline(always)]
    pub fn of(self, distance: f64) -> f32 {
        finite((distance * self.gain + self.offset) as f32)
    }

    /// Converts a walk's distance into the distance under the metric.
    #[inline(always)]
    pub fn to_metric(self, distance: f32) -> f64 {
        (f64::from(distance) - self.offset) / self.gain
    }
}

/// Clamps `value` to the finite range of `f32`. NaN, which damaged stored bytes can cause, becomes `f32::MAX`.
#[inline(always)]
pub(crate) fn finite(value: f32) -> f32 {
    let capped = if value < f32::MAX { value } else { f32::MAX };
    if capped > f32::MIN { capped } else { f32::MIN }
}
