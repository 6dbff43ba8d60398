//! Derives a search's settings from a graph's *codec*, which compresses its rows, so that the search need not know the
//! metric or the file's format version.
//!
//! The search's planner reads the resulting [`Tactics`]. A *walk* is a best-first search of the graph, and its *beam*
//! is the number of nearest vertices that it is meant to expand. A walk estimates distances from *codes*, or compressed
//! rows. The *fast* layout keeps those in *blocks* with the edges, and the *lean* layout keeps them apart. The best
//! candidates are then *reranked* on their rows. "Products" means inner product on rows of many different norms.

use super::Codec;

/// How far past the k-th best distance a walk keeps looking, however many vertices lie in between. A clump of
/// near-copies can fill any beam, and the slack lets the walk see what lies just behind the clump.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Slack {
    /// There is no slack, so the beam alone decides when the walk ends.
    #[default]
    None,
    /// This is for squared distances in the fast layout. The field is the share, from 0 to 1, that the walk gets of the
    /// full slack, which the method `factor` defines. With the full slack, the walk need not expand its whole beam.
    OfDistance(f32),
    /// This is for squared distances in the lean layout, and for distances between rows of bits. The field is a share
    /// as in `OfDistance`, but the walk still expands its whole beam.
    BeyondBeam(f32),
    /// This is for products, where a distance is the negated inner product with a centred row. It is negative for good
    /// rows and about zero for the mean row. The slack is a share of the way from the k-th best distance to zero.
    OfProduct,
}

impl Slack {
    /// Returns the factor by which the k-th best distance is multiplied to give the walk's bound. `ratio` is
    /// `beam / k`. For products the factor is under 1, which loosens the bound because the distance is negative.
    ///
    /// The slack grows as `ratio^(1/8)`. That power is computed by square roots, which round alike on every machine.
    #[inline]
    pub fn factor(self, ratio: f32) -> f32 {
        /// The factor on a squared distance is capped at this. In many dimensions, a larger one would expand far more
        /// vertices than the beam asks for, and find little.
        const MOST_OF_DISTANCE: f32 = 1.22;
        /// With this weight, the slack for products is about 0.15 at the default beam. On ordinary rows, the beam
        /// reaches that far anyway.
        const PRODUCT_SHARE: f32 = 0.3;
        let growth = ratio.sqrt().sqrt().sqrt();
        match self {
            Self::None => 1.0,
            // The linear cap `0.78 + 0.2 × ratio` takes effect only for a beam that is not much wider than k.
            Self::OfDistance(share) | Self::BeyondBeam(share) => {
                1.0 + share * (growth.min(0.78 + 0.2 * ratio).min(MOST_OF_DISTANCE) - 1.0)
            }
            Self::OfProduct => 1.0 - PRODUCT_SHARE * (growth.min(2.0) - 1.0),
        }
    }

    /// Returns how many of the nearest vertices a walk for `k` rows expands, whatever the slack. That is `beam`, except
    /// for [`Self::OfDistance`], where it is `beam × (1 + WIDENING × (1 − share)) − k / 4`. The constants are chosen so
    /// that a beam has at least about the recall that it would have without a slack.
    #[inline]
    pub fn least_expanded(self, beam: usize, k: usize) -> usize {
        /// A walk that gets no slack needs a beam that is wider by this share to find as much.
        const WIDENING: f32 = 0.75;
        let Self::OfDistance(share) = self else { return beam };
        beam + (WIDENING * (1.0 - share) * beam as f32) as usize - k / 4
    }
}

/// The settings of a search that follow from the codec alone.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Tactics {
    pub slack: Slack,
    /// With the narrowest beam, a candidate is still reranked if it would enter the answer were its estimate lower by
    /// this many standard errors. Wider beams allow more.
    pub least_error_margin: f32,
    /// Whether even a narrow beam checks as strictly as the default beam that the codes can tell the nearest rows
    /// apart. A walk that fails that check is followed by a more thorough search. Lean graphs for products from before
    /// format version 4 need the strict check: their rows' columns were not scaled to equal magnitude before coding, so
    /// a query that is huge in a few columns gets very noisy estimates.
    pub always_checks_noise: bool,
    /// Whether distances between codes are the true distances, as for rows of bits. A walk then reads no row.
    pub is_exact: bool,
    /// The factor by which the requested beam is multiplied.
    pub widening: f32,
    /// A filtered walk suspects that it is cut off from the nearest allowed rows if those that it found lie much
    /// farther than the query's unfiltered neighbours, and a scan then follows. The gap must exceed this share of the
    /// distance to those neighbours. The share is zero for products, whose distances have no natural zero.
    pub least_gap: f32,
    /// Whether rows of large norm are local optima throughout the graph, as they are for products. The upper layers
    /// then need a wider beam, and must keep any vertex whose estimate is within its error of the best ones.
    pub has_local_optima: bool,
    /// Whether a filtered search may scan *cells*, or clusters of vertices, in place of a walk. It may not for graphs
    /// of format version 1 or 2, because the releases that wrote those did an exact scan instead.
    pub scans_cells: bool,
}

impl Codec {
    #[inline]
    pub(crate) fn tactics(&self) -> Tactics {
        /// The fast layout's `least_error_margin` is low, because a narrow walk on blocks misses more rows by itself
        /// than so lax a rerank loses.
        const CAUTION_ON_BLOCKS: f32 = 1.2;
        /// The other graphs need a higher `least_error_margin`. A lean walk finds more at the same beam, so the
        /// rerank's losses would show, and a beam on an older file must find what it found in the release that wrote
        /// the file.
        const FULL_CAUTION: f32 = 2.5;
        /// With this factor, a beam on a lean graph for products finds at least what it found in the release that wrote
        /// format version 3, which widened some beams by more.
        const PRODUCT_WIDENING: f32 = 1.25;
        /// If the squared distances differ by less than this share, the allowed rows overlap with the query's
        /// neighbourhood, and edges join the two.
        const LEAST_GAP: f32 = 0.4;
        let (has_blocks, is_product) = (self.shape.is_some(), self.reduction.is_product());
        Tactics {
            slack: match (is_product, has_blocks) {
                (true, _) if !self.is_legacy => Slack::OfProduct,
                (false, true) => Slack::OfDistance(self.slack_share),
                (false, false) if !self.is_legacy => Slack::BeyondBeam(self.slack_share),
                _ => Slack::None,
            },
            least_error_margin: if has_blocks && !self.is_legacy { CAUTION_ON_BLOCKS } else { FULL_CAUTION },
            always_checks_noise: is_product && !has_blocks && self.quantizer.column_scales().is_empty(),
            is_exact: self.quantizer.is_exact(),
            widening: if is_product && !has_blocks && !self.is_legacy { PRODUCT_WIDENING } else { 1.0 },
            least_gap: if is_product { 0.0 } else { LEAST_GAP },
            has_local_optima: is_product,
            scans_cells: !self.is_legacy,
        }
    }
}
