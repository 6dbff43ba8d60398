//! Keeping rows in fewer bytes than they were given in, and what that costs.

use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use rnnd_codes::record_bytes;
use rnnd_distance::Isa;
use rnnd_distance::internal::squared_length;
use rnnd_distance::internal::{Kind, same_dim};
use rnnd_support::random;

use crate::error::invalid;
use crate::searchable::Searchable;
use crate::store::{Table, squared_distance};
use crate::{Error, Hit, Index, Result, Rows, Search};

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
        Ok(named.ok_or_else(|| invalid(format!("there is no store {name:?}; choose exact, f16 or 8bit")))?.0)
    }
}

/// A number of rows, and the sum of a figure over them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
struct Mean {
    rows: f64,
    sum: f64,
}

impl Mean {
    fn joined(self, other: Self) -> Self {
        Self { rows: self.rows + other.rows, sum: self.sum + other.sum }
    }

    fn value(self) -> f64 {
        self.sum / self.rows.max(1.0)
    }
}

/// What a [`Store`] has cost the rows that an index has had.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rounding {
    error: Mean,
    /// Each sampled row stands for the others that came with it.
    loss: Mean,
}

impl Rounding {
    /// The distance from a stored row to its original, as a share of the original's length, on average.
    pub fn relative_error(&self) -> f64 {
        self.error.value()
    }

    /// The share of the originals' ten nearest neighbours that even an exact search of the stored rows misses. It is
    /// measured as rows come in, with a sample of them as queries.
    pub fn recall_loss(&self) -> f64 {
        self.loss.value()
    }

    /// What to tell a user, if that loss is over 0.02.
    pub fn warning(&self) -> Option<String> {
        const MOST_LOSS: f64 = 0.02;
        /// With fewer, one miss in the sample would be too much.
        const FEWEST_ROWS: f64 = 4.0 * ROWS_PER_PROBE as f64;
        (self.recall_loss() > MOST_LOSS && self.loss.rows >= FEWEST_ROWS).then(|| {
            format!(
                "rounding the rows costs about {:.2} of recall@10, since neighbours differ by little more than it does; build with --store exact, or search with --originals",
                self.recall_loss()
            )
        })
    }

    pub(crate) fn joined(self, other: Self) -> Self {
        Self { error: self.error.joined(other.error), loss: self.loss.joined(other.loss) }
    }

    pub(crate) fn to_numbers(self) -> [f64; 4] {
        bytemuck::cast([self.error, self.loss])
    }

    /// `None` unless they could be [its own](Self::to_numbers).
    pub(crate) fn from_numbers(numbers: [f64; 4]) -> Option<Self> {
        let [error, loss] = bytemuck::cast(numbers);
        numbers.iter().all(|number| number.is_finite() && *number >= 0.0).then_some(Self { error, loss })
    }
}

/// Rows that have just been rounded, as they were given, and the table that holds them now.
pub(crate) struct Originals<'a> {
    pub rows: Rows<'a>,
    pub table: Arc<Table>,
    /// The sum of their relative errors.
    pub error: f64,
}

/// Of rows that come a few at a time, one in this many is a query to measure the loss with.
const ROWS_PER_PROBE: usize = 16;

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

    /// Accounts for rows that it has just taken in.
    pub(crate) fn measure_rounding(&mut self, originals: &Originals<'_>) -> Result<()> {
        /// Enough to know a loss of 0.02 to a fifth.
        const MOST_PROBES: usize = 128;
        let (count, before) = (originals.rows.len(), self.rounding.error.rows as usize);
        let is_many = count >= ROWS_PER_PROBE;
        let probes =
            if is_many { MOST_PROBES.min(count / 4) } else { (before % ROWS_PER_PROBE + count) / ROWS_PER_PROBE };
        let rows = if is_many { count } else { probes * ROWS_PER_PROBE } as f64;
        let mut sum = 0.0;
        for row in random::sample(before as u64, count, probes).take_while(|_| originals.error > 0.0) {
            sum += self.loss_around(originals, row)? * rows / probes as f64;
        }
        let (error, loss) = (Mean { rows: count as f64, sum: originals.error }, Mean { rows, sum });
        self.rounding = self.rounding.joined(Rounding { error, loss });
        Ok(())
    }

    /// The share of the nearest to one of the `originals` that rounding puts out of the first ten places.
    fn loss_around(&self, Originals { rows, table, .. }: &Originals<'_>, row: usize) -> Result<f64> {
        const K: usize = 10;
        /// A true neighbour lies further down than this only if most are lost anyway.
        const CANDIDATES: usize = 25;
        const TIE: f32 = 1e-6;
        let (isa, metric, mut hits) = (Isa::current()?, self.metric.core(), Vec::new());
        let (query, stored_query) = (rows.get_once(row).unwrap_or_default(), table.get(row as u32));
        self.search_with(&query, &Search::nearest(CANDIDATES + 1).beam(2 * CANDIDATES), &mut hits)?;
        hits.retain(|hit| hit.id != table.id(row as u32));
        // Each one's distance with a rounded row and without. An earlier row's original is gone, and rounding the
        // query in its place moves the distance as much.
        let both = |hit: &Hit| match table.find(hit.id.into(), |_| true).and_then(|row| rows.get_once(row as usize)) {
            Some(original) => Ok([hit.distance, isa.distance(metric, &query, &original)?]),
            None => Ok([isa.distance(metric, &stored_query, &self.get(hit.id).unwrap_or_default())?, hit.distance]),
        };
        let mut pairs = hits.iter().map(both).collect::<Result<Vec<_>>>()?;
        pairs.sort_by(|a, b| a[0].total_cmp(&b[0]));
        let mut truths = Vec::from_iter(pairs.iter().map(|pair| pair[1]));
        truths.sort_by(f32::total_cmp);
        let bound = truths.get(K - 1).map_or(f32::INFINITY, |last| last + TIE * last.abs());
        Ok(pairs.iter().take(K).filter(|pair| pair[1] > bound).count() as f64 / K as f64)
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
    let distances =
        hits.iter().map(|hit| Ok(distance_from_original(index, query, hit.id, original(hit.id)?.as_ref())?));
    let distances = distances.collect::<Result<Vec<_>, E>>()?;
    hits.iter_mut().zip(distances).for_each(|(hit, distance)| hit.distance = distance);
    hits.sort_unstable_by(|a, b| a.distance.total_cmp(&b.distance).then(a.id.cmp(&b.id)));
    Ok(())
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
