//! How a search should treat a graph's codes. The metric and the age of a file are turned into these settings here, so
//! that the walk knows of neither.

use super::Codec;

/// How far past the k-th best distance a walk looks, however many vertices lie in between. A clump of near-copies can
/// fill any beam, and the slack lets the walk see what lies just behind the clump.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Slack {
    /// The beam alone decides.
    #[default]
    None,
    /// Squared distances on blocks: this share of the usual slack, for which the walk also gives up some of its beam.
    OfDistance(f32),
    /// Squared distances on lean codes: this share of the usual slack, on top of the whole beam.
    BeyondBeam(f32),
    /// Negated products, which are zero for the mean row. The slack is a share of the way from the k-th best to zero.
    OfProduct,
}

impl Slack {
    /// The factor on the k-th best distance that gives a walk's bound, for a beam that is `ratio` times k. It is under 1 for
    /// negated products. Only square roots are taken, which round alike on every machine.
    #[inline]
    pub fn factor(self, ratio: f32) -> f32 {
        /// In many dimensions more would cost far more hops than the beam asks for, and find little.
        const MOST_OF_DISTANCE: f32 = 1.22;
        /// This makes the slack about 0.15 at the default beam, which ordinary rows take up within the beam anyway.
        const PRODUCT_SHARE: f32 = 0.3;
        let growth = ratio.sqrt().sqrt().sqrt();
        match self {
            Self::None => 1.0,
            // The straight line lowers only the slack of a beam that has little to spare.
            Self::OfDistance(share) | Self::BeyondBeam(share) => {
                1.0 + share * (growth.min(0.78 + 0.2 * ratio).min(MOST_OF_DISTANCE) - 1.0)
            }
            Self::OfProduct => 1.0 - PRODUCT_SHARE * (growth.min(2.0) - 1.0),
        }
    }

    /// How many of the nearest vertices a walk for `k` rows expands whatever the slack. The constants give a `beam` about the
    /// recall that it has without a slack, or more.
    #[inline]
    pub fn least_expanded(self, beam: usize, k: usize) -> usize {
        /// With none of the usual slack, a beam this much wider finds as much.
        const WIDENING: f32 = 0.75;
        let Self::OfDistance(share) = self else { return beam };
        beam + (WIDENING * (1.0 - share) * beam as f32) as usize - k / 4
    }
}

/// Settings of a search that follow from the codec alone.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tactics {
    pub slack: Slack,
    /// The standard errors by which the narrowest beam allows an estimate to be too high.
    pub least_caution: f32,
    /// Whether even a narrow beam checks that the codes can tell its nearest rows apart. Products whose columns were not
    /// scaled, as before format version 4, need that for a query that is huge in a few columns.
    pub is_always_wary: bool,
    /// Whether a walk's distances are the true ones, so that it reads no row.
    pub is_exact: bool,
    /// What a given beam is multiplied by.
    pub widening: f32,
    /// By what share of the distance to a query's own neighbours the allowed rows must lie farther, before no edge can be
    /// expected to join the two. It is zero for products, which have no natural zero.
    pub least_gap: f32,
    /// Under inner product, long rows everywhere are local optima, so the upper layers need a wider beam, and must
    /// keep any vertex whose error leaves it a chance.
    pub has_local_optima: bool,
    /// Whether a filtered search may scan cells. The releases that wrote older graphs scanned exactly instead.
    pub scans_cells: bool,
}

impl Codec {
    #[inline]
    pub(crate) fn tactics(&self) -> Tactics {
        /// A narrow walk on blocks misses more rows than a rerank with this little caution loses.
        const CAUTION_ON_BLOCKS: f32 = 1.2;
        /// A lean walk finds more at the same beam, and a beam in an older file must find what it did then.
        const FULL_CAUTION: f32 = 2.5;
        /// Beams on lean products find at least what they did in format version 3, whose searches widened some by more.
        const PRODUCT_WIDENING: f32 = 1.25;
        /// Where squared distances differ by less, regions overlap and edges join them.
        const LEAST_GAP: f32 = 0.4;
        let (has_blocks, is_product) = (self.shape.is_some(), self.reduction.is_product());
        Tactics {
            slack: match (is_product, has_blocks) {
                (true, _) if !self.is_legacy => Slack::OfProduct,
                (false, true) => Slack::OfDistance(self.slack_share),
                (false, false) if !self.is_legacy && !self.quantizer.is_exact() => Slack::BeyondBeam(self.slack_share),
                _ => Slack::None,
            },
            least_caution: if has_blocks && !self.is_legacy { CAUTION_ON_BLOCKS } else { FULL_CAUTION },
            is_always_wary: is_product && !has_blocks && self.quantizer.column_scales().is_empty(),
            is_exact: self.quantizer.is_exact(),
            widening: if is_product && !has_blocks && !self.is_legacy { PRODUCT_WIDENING } else { 1.0 },
            least_gap: if is_product { 0.0 } else { LEAST_GAP },
            has_local_optima: is_product,
            scans_cells: !self.is_legacy,
        }
    }
}
