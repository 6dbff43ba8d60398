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
    /// Negated products, which are zero for the mean row. The slack is a share of the way from the k-th best to zero.
    OfProduct,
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
                _ => Slack::None,
            },
            least_caution: if has_blocks && !self.is_legacy { CAUTION_ON_BLOCKS } else { FULL_CAUTION },
            is_always_wary: is_product && !has_blocks && self.quantizer.column_scales().is_empty(),
            widening: if is_product && !has_blocks && !self.is_legacy { PRODUCT_WIDENING } else { 1.0 },
            least_gap: if is_product { 0.0 } else { LEAST_GAP },
            has_local_optima: is_product,
            scans_cells: !self.is_legacy,
        }
    }
}
