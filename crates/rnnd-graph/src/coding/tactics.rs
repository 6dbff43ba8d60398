//! How a search should treat a graph's codes. The metric and the age of a file are turned into these settings here, so
//! that the walk knows of neither.

use super::Codec;

/// Settings of a search that follow from the codec alone.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tactics {
    /// The share of the usual slack that a walk gets beyond its k-th best distance. Only walks on blocks have a slack:
    /// the lean layout's estimates are too exact to need one, and products have no natural zero to measure it from.
    pub slack_share: Option<f32>,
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
    /// Under inner product, long rows everywhere are local optima, so the upper layers need a wider beam.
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
            slack_share: (has_blocks && !is_product).then_some(self.slack_share),
            least_caution: if has_blocks && !self.is_legacy { CAUTION_ON_BLOCKS } else { FULL_CAUTION },
            is_always_wary: is_product && !has_blocks && self.quantizer.column_scales().is_empty(),
            widening: if is_product && !has_blocks && !self.is_legacy { PRODUCT_WIDENING } else { 1.0 },
            least_gap: if is_product { 0.0 } else { LEAST_GAP },
            has_local_optima: is_product,
            scans_cells: !self.is_legacy,
        }
    }
}
