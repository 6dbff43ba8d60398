//! Keeping rows in fewer bytes than they were given in, and what that costs.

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

/// How an index keeps its rows. A row is rounded once, when it comes in, and all that the index does is then with the
/// stored values: distances, exact searches, [`get`](Index::get), tuning and exports. Rows that a store would not make
/// smaller, such as those of `u8`, are kept as they are.
///
/// ```
/// use rnnd::{Index, Rows, Store};
///
/// let values: Vec<f32> = (0..64_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
/// let index = Index::builder().store(Store::EightBit).build(Rows::new(&values, 64)?)?;
/// assert!(index.rounding().is_some_and(|rounding| rounding.relative_error() < 0.01 && rounding.warning().is_none()));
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
    /// As they were given. Named `exact`.
    #[default]
    Exact,
    /// In half floats, which hold a value to 0.05% if it is from 0.0001 to 65,504 in size. Named `f16`.
    F16,
    /// In 17 bytes for 16 values, and 8 more a row. Embeddings move by about 0.6% of their length. Named `8bit`.
    EightBit,
}

impl Store {
    const NAMES: [(Self, &str); 3] = [(Self::Exact, "exact"), (Self::F16, "f16"), (Self::EightBit, "8bit")];

    pub(crate) fn most_row_bytes(self, dim: usize) -> usize {
        match self {
            Self::Exact => dim * Kind::F32.size(),
            Self::F16 => dim * Kind::F16.size(),
            Self::EightBit => record_bytes(dim),
        }
    }

    /// Whether it makes rows of this type and dimension smaller. Rows of `bf16` count as the `f32` that they stand for.
    pub(crate) fn rounds(self, kind: Kind, dim: usize) -> bool {
        self.most_row_bytes(dim) < dim * if kind == Kind::Bf16 { Kind::F32 } else { kind }.size()
    }

    /// The element type of an index that is built from rows of this type.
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
    /// How rows are kept.
    pub fn store(&self) -> Store {
        self.recipe.store
    }

    /// What that has cost; `None` if rows are kept as they were given.
    pub fn rounding(&self) -> Option<Rounding> {
        self.recipe.store.rounds(self.kind, self.dim()).then_some(self.rounding)
    }

    /// Gives each of the `hits` of a `query` its distance from its row's original, and sorts them again. `original` is
    /// asked for each by id. It is an error if one is not what the index has rounded. See [`Store`].
    pub fn remeasure<T: AsRef<[f32]>, E: From<Error>>(
        &self,
        query: &[f32],
        hits: &mut [Hit],
        original: impl FnMut(u64) -> Result<T, E>,
    ) -> Result<(), E> {
        remeasure(self, query, hits, original)
    }
}

/// That of an index, or of all its shards.
pub fn rounding(index: &dyn Searchable) -> Option<Rounding> {
    index.parts().iter().filter_map(Index::rounding).reduce(Rounding::joined)
}

/// The hits to measure again, so that the true `k` nearest are among them unless rounding has done great harm.
pub fn candidates_for(k: usize) -> usize {
    /// With few neighbours, twice as many would leave too little to spare.
    const LEAST_SPARE: usize = 10;
    k.saturating_add(k.max(LEAST_SPARE)).min(crate::limits::MAX_K.max(k))
}

/// See [`Index::remeasure`].
pub fn remeasure<T: AsRef<[f32]>, E: From<Error>>(
    index: &dyn Searchable,
    query: &[f32],
    hits: &mut [Hit],
    mut original: impl FnMut(u64) -> Result<T, E>,
) -> Result<(), E> {
    sort_by_new_distances(hits, |id| Ok(distance_from_original(index, query, id, original(id)?.as_ref())?))
}

fn distance_from_original(index: &dyn Searchable, query: &[f32], id: u64, original: &[f32]) -> Result<f32> {
    /// A block of bytes is off by at most √32 / 254 of its largest value,
    const MOST_ERROR: f64 = 0.03;
    /// and a half float that is too small by this.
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
