//! `Store`, the choice of keeping rows in fewer bytes than they were given in, and `remeasure`, which corrects hits
//! with the *originals*: the unrounded rows, which the caller keeps. The module `store::round` does the rounding, and
//! the module `loss` measures what it costs in recall.

mod loss;

use std::fmt;
use std::str::FromStr;

use rnnd_codes::record_bytes;
use rnnd_distance::Isa;
use rnnd_distance::internal::{Kind, same_dim, squared_length};

pub(crate) use self::loss::Originals;
pub use self::loss::Rounding;
use crate::error::{invalid, out_of_range};
use crate::rerank::sort_by_new_distances;
use crate::searchable::Searchable;
use crate::store::squared_distance;
use crate::{Error, Hit, Index, Result};

/// The precision in which an index stores its rows. Each store has a name, which `Display` writes and `FromStr` reads.
///
/// A row is rounded once, when it enters the index. Everything after that uses the stored values: distances, exact
/// searches, [`get`](Index::get), tuning and exports. Rows that a store would not make smaller, such as rows of `u8`,
/// are kept as they are, except that rows of `bf16` are treated like rows of `f32`.
///
/// ```
/// use rnnd::{Index, Rows, Store};
///
/// let values: Vec<f32> = (0..64_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
/// let index = Index::builder().store(Store::EightBit).build(Rows::new(&values, 64)?)?;
/// let rounding = index.rounding().expect("this store rounds rows of f32");
/// assert!(rounding.relative_error() < 0.01 && rounding.warning().is_none());
///
/// // With the originals at hand, ask for more than you need, and measure those again.
/// let mut hits = index.search(&values[..64], 20)?;
/// index.remeasure(&values[..64], &mut hits, |id| Ok::<_, rnnd::Error>(&values[64 * id as usize..][..64]))?;
/// assert_eq!((hits[0].id, hits[0].distance), (0, 0.0));
/// # Ok::<(), rnnd::Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Store {
    /// Keeps the values as they were given. Named `exact`.
    #[default]
    Exact,
    /// Rounds to half-precision floats, which are accurate to 0.05% for magnitudes from 0.0001 to 65,504. Named `f16`.
    F16,
    /// Rounds to about one byte a value: 17 bytes for every 16 values, and 8 more for each row. That moves a typical
    /// embedding by about 0.6% of its length. Named `8bit`.
    EightBit,
}

impl Store {
    const NAMES: [(Self, &str); 3] = [(Self::Exact, "exact"), (Self::F16, "f16"), (Self::EightBit, "8bit")];

    /// Returns the number of bytes to which this store would round a row of `dim` values, which for `Exact` is the
    /// row's size in `f32`.
    pub(crate) fn most_row_bytes(self, dim: usize) -> usize {
        match self {
            Self::Exact => dim * Kind::F32.size(),
            Self::F16 => dim * Kind::F16.size(),
            Self::EightBit => record_bytes(dim),
        }
    }

    /// Returns whether this store rounds rows of this type and dimension, which it does if that makes them smaller.
    /// Rows of `bf16` are compared at the size of `f32`.
    pub(crate) fn rounds(self, kind: Kind, dim: usize) -> bool {
        self.most_row_bytes(dim) < dim * if kind == Kind::Bf16 { Kind::F32 } else { kind }.size()
    }

    /// Returns the element type of an index that is built from rows of the type `rows`. That is the same type, except
    /// that a store that rounds treats `bf16` as `f32`.
    pub(crate) fn index_kind(self, rows: Kind) -> Kind {
        if rows == Kind::Bf16 && self != Self::Exact { Kind::F32 } else { rows }
    }
}

impl fmt::Display for Store {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(Self::NAMES[*self as usize].1)
    }
}

impl FromStr for Store {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let named = Self::NAMES.into_iter().find(|(_, known)| known.eq_ignore_ascii_case(name));
        Ok(named.ok_or_else(|| out_of_range(format!("there is no store {name:?}; choose exact, f16 or 8bit")))?.0)
    }
}

impl Index {
    /// Returns the precision in which the index stores its rows.
    pub fn store(&self) -> Store {
        self.recipe.store
    }

    /// Returns how much accuracy the [store's](Store) rounding has cost, or `None` if the rows are kept as they were
    /// given.
    pub fn rounding(&self) -> Option<Rounding> {
        self.recipe.store.rounds(self.kind, self.dim()).then_some(self.rounding)
    }

    /// Replaces the distance of each of the `hits` with the distance from `query` to the hit's unrounded row, and sorts
    /// the hits again. `original` is called with each hit's id, and returns that row as it was given to the index.
    /// [`Store`] has an example.
    ///
    /// If the originals have another dimension or metric than the index, use [`Metric::rerank`](crate::Metric::rerank).
    ///
    /// # Errors
    ///
    /// Fails if `original` does, if a hit's id is not in the index, if the query or an original has the wrong dimension
    /// or cannot be measured (as when it holds NaN or infinity), or if an original is too far from the stored row to be
    /// the row that was rounded. The hits are then unchanged.
    pub fn remeasure<T: AsRef<[f32]>, E: From<Error>>(
        &self,
        query: &[f32],
        hits: &mut [Hit],
        original: impl FnMut(u64) -> Result<T, E>,
    ) -> Result<(), E> {
        remeasure(self, query, hits, original)
    }
}

/// Returns the [`Index::rounding`] of an index, or that of all the shards of a sharded index together.
pub fn rounding(index: &dyn Searchable) -> Option<Rounding> {
    index.parts().iter().filter_map(Index::rounding).reduce(Rounding::joined)
}

/// Returns how many hits to remeasure, so that the true `k` nearest are among them unless rounding has done great harm:
/// `k + max(k, 10)`, but no more than a search can ask for.
pub fn candidates_to_remeasure(k: usize) -> usize {
    /// The fewest extra hits. For a small `k`, doubling it would add too few.
    const LEAST_SPARE: usize = 10;
    k.saturating_add(k.max(LEAST_SPARE)).min(crate::limits::MAX_K.max(k))
}

/// Does [`Index::remeasure`] for an index or a sharded index.
///
/// # Errors
///
/// Fails as [`Index::remeasure`] does.
pub fn remeasure<T: AsRef<[f32]>, E: From<Error>>(
    index: &dyn Searchable,
    query: &[f32],
    hits: &mut [Hit],
    mut original: impl FnMut(u64) -> Result<T, E>,
) -> Result<(), E> {
    sort_by_new_distances(hits, |id| Ok(distance_from_original(index, query, id, original(id)?.as_ref())?))
}

/// Returns the distance from `query` to `original`. Fails if rounding cannot have turned `original` into the stored row
/// with this `id`: if `|original − stored| > MOST_ERROR × |original| + LEAST_HALF × √dim`.
fn distance_from_original(index: &dyn Searchable, query: &[f32], id: u64, original: &[f32]) -> Result<f32> {
    /// A bound on the relative error of rounding. The 8-bit store scales each block of 32 values to the range ±127, so
    /// a block's error has a length of at most √32 / 254 ≈ 0.022 of the block's largest value.
    const MOST_ERROR: f64 = 0.03;
    /// The smallest positive `f16`, which bounds the error of a value that is too small for that type's full precision.
    const LEAST_HALF: f64 = 6e-8;
    let (isa, stored) = (Isa::current()?, index.get(id).ok_or(Error::UnknownId(id))?);
    same_dim(stored.len(), original.len())?;
    let allowed = MOST_ERROR * squared_length(isa, original).sqrt() + LEAST_HALF * (stored.len() as f64).sqrt();
    if allowed.is_finite() && squared_distance(isa, original, &stored)?.sqrt() <= allowed {
        return Ok(isa.distance(index.metric().core(), query, original)?);
    }
    let key = index.key(id).map(|key| key.to_string()).unwrap_or_default();
    Err(invalid(format!("the original given for the key {key} is another row than the index has under it")))
}
