//! What a search walks on: the layouts, and how rows and queries become codes.

mod coder;
mod column_scales;
mod reduction;
mod tactics;
mod transform;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rnnd_codes::Space;
use rnnd_codes::codes::{BlockCodes, Codes, Fit, Quantizer};
use rnnd_distance::Metric;
use rnnd_support::{Buffer, OutOfMemory};

pub use self::coder::{CodeSizes, Coder, Training};
pub(crate) use self::coder::{PRODUCT_SPREAD, TOO_LONG};
pub use self::reduction::Reduction;
pub(crate) use self::reduction::{Units, finite};
pub(crate) use self::tactics::{Slack, Tactics};
pub use self::transform::Transform;
use crate::blocks::Shape;
use crate::cells::Cells;
use crate::sketches::Sketches;

/// A point's *residual* is the square that projection drops of it. Of two with the residuals `a` and `b`, it drops `a + b − 2 (1 − RESIDUAL_WEIGHT) √(a b)` of their
/// squared distance. That is less than `a + b` because near points lose much the same.
pub(crate) const RESIDUAL_WEIGHT: f32 = 0.5;

/// How a graph lies in memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Layout {
    /// `Fast`, unless that would not pay on these rows or would add more than 4 GiB. Nothing but the rows decides.
    #[default]
    Auto,
    /// Each vertex has a block with a code for every edge, so that a hop reads one place. It takes 400 bytes a row
    /// or more, and at most about six for each dimension.
    Fast,
    /// Each vertex has a code and a list of targets, and a hop reads a code for every neighbour. It takes about 145
    /// bytes a row and the code.
    Lean,
}

/// What turns a graph's rows and queries into codes. Where graphs that are searched together share one, a query is
/// coded once for all of them. A clone is cheap.
#[derive(Clone)]
pub struct SharedCodec(pub(crate) Arc<Codec>);

impl SharedCodec {
    /// Values in the rows that it codes.
    pub fn dim(&self) -> usize {
        self.0.quantizer.parts().1.len()
    }

    /// Bytes in a code.
    pub fn code_bytes(&self) -> usize {
        self.0.quantizer.stride()
    }
}

/// Equal ones make the same codes, and can be [shared](crate::Graph::share_codec).
impl PartialEq for SharedCodec {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0) || self.0.is_same_as(&other.0)
    }
}

impl std::fmt::Debug for SharedCodec {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "SharedCodec({} values in {} bytes)", self.dim(), self.code_bytes())
    }
}

#[derive(Debug)]
pub struct Codec {
    /// Unique in this process and never zero, so that a query knows what it has been coded with.
    pub(crate) identity: u64,
    pub(crate) metric: Metric,
    pub quantizer: Quantizer,
    pub reduction: Reduction,
    /// That of the widest blocks; `None` in the lean layout.
    pub shape: Option<Shape>,
    /// The square that most rows lose at most to projection and clipping, in code units.
    pub usual_loss: f32,
    /// From 0 to 1: the share of the usual slack that a walk gets. Where distances hardly differ, the whole
    /// of it would let in nearly every vertex.
    pub slack_share: f32,
    /// Whether it is from a file of format version 1 or 2. A beam must find at least what it did then, so its searches
    /// take none of the later shortcuts.
    pub is_legacy: bool,
}

impl Codec {
    pub(crate) fn lean(metric: Metric, quantizer: Quantizer, reduction: Reduction) -> Self {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let identity = NEXT.fetch_add(1, Relaxed);
        Self {
            identity,
            metric,
            quantizer,
            reduction,
            shape: None,
            usual_loss: 0.0,
            slack_share: 1.0,
            is_legacy: false,
        }
    }

    fn of_blocks(metric: Metric, codes: BlockCodes, reduction: Reduction) -> Self {
        let (shape, slack_share) = (Some(Shape::widest(&codes)), Self::slack_share_for(codes.growth));
        Self { shape, slack_share, ..Self::lean(metric, codes.quantizer, reduction) }
    }

    /// The slack for rows whose distances [grow](rnnd_codes::codes::Sample::growth) at this rate.
    fn slack_share_for(growth: f32) -> f32 {
        /// The usual slack suits rows whose distances grow by at least this much.
        const USUAL_GROWTH: f32 = 0.06;
        (growth / USUAL_GROWTH).min(1.0)
    }

    /// Whether it codes the listed rows about as well as those that it was made for.
    fn suits(&self, space: Space<'_>, rows: &[u32]) -> Result<bool, OutOfMemory> {
        /// Regions of one set of rows differ by about this much.
        const MORE_LOSS: f32 = 2.0;
        /// In noise floors. Rows that lie closer, as those of one tight cluster do, need a finer grid of their own.
        const LEAST_SPACING: f32 = 8.0;
        let is_alike = (self.metric, self.quantizer.parts().1.len()) == (space.metric, space.rows.dim());
        if !is_alike || !self.reduction.holds_for(space, rows) {
            return Ok(false);
        }
        let (fit, noise_floor) = (Fit::measure(&self.quantizer, space.points(), rows)?, self.quantizer.floor(0));
        Ok(fit.loss <= MORE_LOSS * self.usual_loss + noise_floor && fit.spacing >= LEAST_SPACING * noise_floor)
    }

    /// Whether a graph made with one can be searched with the other.
    pub fn is_same_as(&self, other: &Self) -> bool {
        let is_same_reduction = match (&self.reduction, &other.reduction) {
            (Reduction::Euclidean, Reduction::Euclidean) => true,
            (Reduction::Sphere { radius: ours }, Reduction::Sphere { radius: theirs }) => ours == theirs,
            _ => false,
        };
        let settings = |codec: &Self| (codec.metric, codec.shape, codec.slack_share, codec.is_legacy);
        is_same_reduction && settings(self) == settings(other) && self.quantizer == other.quantizer
    }
}

/// How the vertices of one graph are coded.
#[derive(Debug)]
pub struct Coding {
    pub codec: Arc<Codec>,
    pub form: Form,
    pub cells: Cells,
    pub sketches: Sketches,
}

#[derive(Debug)]
pub enum Form {
    Lean {
        codes: Codes,
        /// Under inner product, for each vertex: on a [sphere](Reduction::Sphere) its bias, and otherwise its length,
        /// since its code then holds only its direction.
        terms: Buffer<f32>,
    },
    /// The layers' records are blocks.
    Fast {
        shape: Shape,
        /// For [products](Reduction::Product), the largest square of a code. A vertex's bias is what its own lacks of
        /// that, so that a code distance plus the bias falls as the product grows.
        largest_square: f32,
    },
}
