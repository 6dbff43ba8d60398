//! How a graph compresses its rows and its queries, and the two layouts in which it keeps the result.
//!
//! A search estimates distances from *codes*: rows that have been rotated or projected, scaled, and rounded to 4 or 7
//! bits a component. A row of packed bits is its own code. A *codec* holds all that is needed to make codes. A row's
//! *loss* measures what its code lacks: the squared norm of what the projection dropped, plus four times that of what
//! was clipped to the codes' range. *Code units* are those of squared distances between codes. A vertex's *bias* is a
//! constant that is added to such a distance.
//!
//! The `training` module chooses a codec for some rows, and the `coder` module applies it to a built graph. The modules
//! `reduction`, `transform` and `column_scales` adapt the rows to the metric, and the `tactics` module derives a
//! search's settings from the codec.

#[doc(hidden)]
mod coder;
mod column_scales;
mod reduction;
mod tactics;
#[doc(hidden)]
mod training;
mod transform;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rnnd_codes::Space;
use rnnd_codes::codes::{BlockCodes, Codes, Fit, Quantizer};
use rnnd_distance::Metric;
use rnnd_support::{Buffer, OutOfMemory};

pub use self::coder::Coder;
pub(crate) use self::coder::{PRODUCT_SPREAD, TOO_LONG};
pub use self::reduction::Reduction;
pub(crate) use self::reduction::{Units, finite};
pub(crate) use self::tactics::{Slack, Tactics};
pub use self::training::{CodeSizes, Training};
pub use self::transform::Transform;
use crate::blocks::Shape;
use crate::cells::Cells;
use crate::sketches::Sketches;

/// The weight `w` of a row's loss in its bias in the fast layout.
///
/// If two rows have the losses `a` and `b`, their codes are taken to lack `a + b − 2 (1 − w) √(a b)` of their squared
/// distance. That is less than `a + b`, because the parts that nearby rows lose point much the same way.
pub(crate) const RESIDUAL_WEIGHT: f32 = 0.5;

/// How a graph lies in memory, which trades size for search speed.
///
/// Both layouts search on *codes*, which are compressed copies of the rows. Use this type with `rnnd-graph` and
/// `rnnd-build`. The `rnnd` crate has a separate `Layout` for its own index.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Layout {
    /// Chooses `Fast`, unless that is not expected to speed up searches of these rows, or would take over 4 GiB more
    /// than `Lean`. Rows of packed bits, and rows of many different norms under inner product, get `Lean`. The choice
    /// does not depend on the machine.
    #[default]
    Auto,
    /// Keeps each vertex's code and a short code for each of its edges in one block, so that a search reads only one
    /// place in memory for each vertex that it expands. This takes at least about 400 bytes a row. From a few hundred
    /// dimensions up, it takes at most about six bytes a row for each dimension.
    Fast,
    /// Keeps one code and a list of neighbours for each vertex, so that a search reads a separate code for every
    /// neighbour. This takes about 145 bytes a row, plus the row's code.
    Lean,
}

/// A handle to a *codec*, which compresses a graph's rows and queries into the short *codes* that a search works on.
///
/// If graphs that are searched together share one codec, a query is coded only once for all of them. Get a codec from
/// [`Graph::codec`](crate::Graph::codec), and pass it to `rnnd_build::Builder::codec` or
/// [`Graph::share_codec`](crate::Graph::share_codec). Cloning the handle is cheap.
#[derive(Clone)]
pub struct SharedCodec(pub(crate) Arc<Codec>);

impl SharedCodec {
    /// Returns the number of values in each row that the codec takes.
    pub fn dim(&self) -> usize {
        self.0.quantizer.parts().1.len()
    }

    /// Returns the number of bytes in one code.
    pub fn code_bytes(&self) -> usize {
        self.0.quantizer.stride()
    }
}

/// Codecs are equal if they make the same codes and have the same search settings. Graphs with equal codecs can
/// [share](crate::Graph::share_codec) one. A codec for inner product on rows of many different norms is an exception:
/// it equals only its own clones, and cannot be shared.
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

/// All that is needed to code rows and queries, and the search settings that were measured with it.
#[derive(Debug)]
pub struct Codec {
    /// A number that is unique in this process and never zero. A query records it, to tell whether it has already been
    /// coded with this codec.
    pub(crate) identity: u64,
    pub(crate) metric: Metric,
    pub quantizer: Quantizer,
    pub reduction: Reduction,
    /// The shape of the fast layout's per-vertex blocks at their largest number of edges, or `None` in the lean layout.
    pub shape: Option<Shape>,
    /// A loss, in code units, that about nine in ten of the rows that the codec was trained on do not exceed. It is 0
    /// with `Reduction::Product`, which is for inner product on rows of many different norms.
    pub usual_loss: f32,
    /// The share, from 0 to 1, of the usual slack that a search gets. The *slack* is how far past the k-th best
    /// distance a search keeps looking, and `Slack::factor` sets its usual size. Where distances hardly differ, the
    /// usual slack would take in nearly every vertex.
    pub slack_share: f32,
    /// Whether the codec comes from a file of format version 1 or 2. A given beam width must find at least what it
    /// found in the release that wrote the file, so searches with such a codec skip the shortcuts of later releases.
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

    /// Returns the `slack_share` for rows on which the squared distance to a neighbour grows by the share `growth` when
    /// the neighbour's rank doubles, as from the 5th nearest to the 10th.
    fn slack_share_for(growth: f32) -> f32 {
        /// Rows whose `growth` is at least this get the whole of the usual slack.
        const USUAL_GROWTH: f32 = 0.06;
        (growth / USUAL_GROWTH).min(1.0)
    }

    /// Returns whether this codec codes the listed `rows` about as well as the rows that it was trained on.
    fn suits(&self, space: Space<'_>, rows: &[u32]) -> Result<bool, OutOfMemory> {
        /// The rows may lose this many times the usual loss. Different regions of one data set vary by about this
        /// factor.
        const MORE_LOSS: f32 = 2.0;
        /// The least typical squared distance between neighbouring codes, as a multiple of the *noise floor*, which is
        /// the distance below which rounding drowns the true one. Rows that lie closer, as those of one tight cluster
        /// do, need a codec of their own with a finer grid.
        const LEAST_SPACING: f32 = 8.0;
        let is_alike = (self.metric, self.quantizer.parts().1.len()) == (space.metric, space.rows.dim());
        if !is_alike || !self.reduction.holds_for(space, rows) {
            return Ok(false);
        }
        let (fit, noise_floor) = (Fit::measure(&self.quantizer, space.points(), rows)?, self.quantizer.floor(0));
        Ok(fit.loss <= MORE_LOSS * self.usual_loss + noise_floor && fit.spacing >= LEAST_SPACING * noise_floor)
    }

    /// Returns whether a graph that was made with either codec can be searched with the other. A codec with
    /// [`Reduction::Product`] is fitted to one graph, and never counts as the same as any codec.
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

/// The codec of one graph, and everything that was made with it.
#[derive(Debug)]
pub struct Coding {
    pub codec: Arc<Codec>,
    pub form: Form,
    /// Clusters of vertices, which filtered searches scan.
    pub cells: Cells,
    /// A hash table that finds the vertices whose codes are nearly the query's.
    pub sketches: Sketches,
}

/// Where a graph keeps its vertices' codes, which depends on the layout.
#[derive(Debug)]
pub enum Form {
    /// The codes lie in an array of their own, and the layers hold only edges.
    Lean {
        codes: Codes,
        /// A number for each vertex under inner product, and empty under other metrics. With [`Reduction::Sphere`],
        /// which is for rows of about one norm, it is the vertex's bias. With [`Reduction::Product`] it is the row's
        /// norm, since the code then holds only the row's direction.
        terms: Buffer<f32>,
    },
    /// Each vertex's code lies in its record in the layers, which is a block as the `blocks` module describes.
    Fast {
        shape: Shape,
        /// With [`Reduction::Product`], the largest squared norm `L` of any code, and otherwise 0. A vertex with the
        /// code `x` has the bias `L − |x|²`. Then `|q − x|² + bias = |q|² + L − 2 ⟨q, x⟩`, which falls as the product
        /// with the query `q` grows.
        largest_square: f32,
    },
}
