//! `Filter`, a set of allowed rows that is made once and used for many searches, and the methods that make one.
//!
//! A filter has a *rule*, such as a set of keys or a predicate. An index is a list of *segments*, each a table of rows
//! with its own graph, and the filter caches a *binding* for each: the segment's rows that the rule allows. The module
//! `binding` keeps those up to date, `key_set` finds the rows that have given keys, and `operators` combines filters.
//!
//! A *key* is a row's unique name: either its numeric id or a text. A *label* is a text that rows may share.

mod binding;
mod join;
mod key_set;
mod operators;

use std::fmt;
use std::sync::Arc;

use self::binding::Bindings;
use self::key_set::KeySet;
use self::operators::Step;
use crate::control::Control;
use crate::error::invalid;
use crate::store::Texts;
use crate::{Index, Key, Result};

/// A test of many keys at once. It is given an iterator of keys and a callback, and must call the callback once for
/// each key, in order, with whether that key is allowed.
#[doc(hidden)]
pub type Predicate = dyn Fn(&mut dyn Iterator<Item = Key<'_>>, &mut dyn FnMut(bool)) -> Result<()> + Send + Sync;

/// A prepared set of the rows that a search may return. Make it once, with [`Index::filter`], [`Index::filter_by`] or
/// [`Index::filter_labels`], and pass it to [`Search::only`](crate::Search::only) for many queries. To restrict just
/// one search, [`Search::filter`](crate::Search::filter) and [`Search::among`](crate::Search::among) need no
/// preparation.
///
/// A filter remembers its keys, labels or predicate, and not just the rows' positions, so it stays correct after its
/// index has changed. It also works with that index's clones and snapshots. Using it with any other index is an error,
/// even with one loaded from the same file.
///
/// Filters combine with `&`, `|` and `!`. Combining filters of different indexes gives a filter that fails when it is
/// used. A clone is cheap.
///
/// ```
/// use rnnd::{Index, Key, Rows, Search};
///
/// let line: Vec<f32> = (0..1000).map(|x| x as f32).collect();
/// let mut index = Index::builder().build(Rows::new(&line, 1)?)?;
/// let shelf = index.filter([3, 40, 900, 1000])?;
/// let even = index.filter_by(|key| matches!(key, Key::Number(id) if id % 2 == 0))?;
/// let (both, elsewhere) = (&shelf & &even, !&shelf);
///
/// index.add(Rows::new(&[41.5], 1)?.ids([1000])?)?;
/// let mut hits = Vec::new();
/// index.search_with(&[41.0], &Search::nearest(5).only(&both), &mut hits)?;
/// assert!(hits.iter().map(|hit| hit.id).eq([1000, 40, 900]));
/// assert_eq!(index.count_allowed(&elsewhere)?, 997);
/// # Ok::<(), rnnd::Error>(())
/// ```
#[derive(Clone)]
pub struct Filter(Arc<Inner>);

struct Inner {
    /// The `lineage` of the index that the filter was made for: a number that only that index, its clones and its
    /// fellow shards have.
    owner: u64,
    rule: Rule,
    /// Whether each binding gets a graph of only the allowed rows, unless those are few enough to scan.
    wants_graph: bool,
    bindings: Bindings,
}

enum Rule {
    Keys(KeySet),
    Labels(Texts),
    Predicate(Box<Predicate>),
    /// A combination of other filters, as one flat expression in postfix order. Its operands are filters with the rules
    /// above, so that no depth of nesting can overflow the stack.
    Steps(Vec<Step>),
    /// The filter cannot be bound, for the reason given. The operators `&`, `|` and `!` cannot return an error, so they
    /// return such a filter, which fails when it is used.
    Refused(&'static str),
}

impl Filter {
    fn new(owner: u64, rule: Rule) -> Self {
        Self(Arc::new(Inner { owner, rule, wants_graph: false, bindings: Bindings::default() }))
    }

    /// Wraps `rows`, a ready-made binding for the only segment of `index`. The filter has no rule to bind other
    /// segments with, so it fails if the index gets another segment.
    pub(crate) fn of_rows(index: &Index, rows: rnnd_graph::Filter) -> Self {
        let filter = Self::new(index.lineage, Rule::Refused("the filter's index has changed"));
        filter.0.bindings.insert(&index.segments[0], Default::default(), rows);
        filter
    }

    /// Returns the memory that the filter takes, in bytes, including that of any filters that it combines.
    pub fn bytes(&self) -> usize {
        self.0.bindings.bytes()
            + match &self.0.rule {
                Rule::Keys(keys) => keys.bytes(),
                Rule::Labels(labels) => labels.held_bytes() as usize,
                Rule::Steps(steps) => steps.iter().filter_map(Step::operand).map(Self::bytes).sum(),
                Rule::Predicate(_) | Rule::Refused(_) => 0,
            }
    }
}

impl fmt::Debug for Filter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Filter").field("has_graph", &self.0.wants_graph).finish_non_exhaustive()
    }
}

/// These methods serve `Index`, `ShardedIndex` and the other rnnd crates. `parts` is a slice of one index, or of all
/// the shards of one.
#[doc(hidden)]
impl Filter {
    pub fn of_keys<'k>(parts: &[Index], keys: impl IntoIterator<Item = impl Into<Key<'k>>>) -> Result<Self> {
        Self::of_set(parts, KeySet::new(keys.into_iter().map(Into::into))?)
    }

    /// Makes a filter of number keys as `of_keys` does, but takes over the vector instead of copying it.
    pub fn of_numbers(parts: &[Index], keys: Vec<u64>) -> Result<Self> {
        Self::of_set(parts, KeySet::of_numbers(keys))
    }

    fn of_set(parts: &[Index], keys: KeySet) -> Result<Self> {
        rnnd_distance::internal::in_range("the number of a filter's keys", keys.len().max(1), crate::limits::MAX_ROWS)?;
        Self::new(parts[0].lineage, Rule::Keys(keys)).prepared(parts, &|| false)
    }

    pub fn of_labels(parts: &[Index], labels: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        Self::new(parts[0].lineage, Rule::Labels(Texts::collect(labels.into_iter())?)).prepared(parts, &|| false)
    }

    pub fn of_predicate(parts: &[Index], predicate: Box<Predicate>) -> Result<Self> {
        Self::new(parts[0].lineage, Rule::Predicate(predicate)).prepared(parts, &|| false)
    }

    /// Returns a filter with the same rule that also builds its own graph of its allowed rows in each segment, unless
    /// those rows are few enough to scan.
    pub fn with_graph(&self, parts: &[Index], cancel: &(dyn Fn() -> bool + Sync)) -> Result<Self> {
        self.check()?;
        let (owner, rule) = (self.0.owner, Rule::Steps(self.steps().collect()));
        Self(Arc::new(Inner { owner, rule, wants_graph: true, bindings: Bindings::default() })).prepared(parts, cancel)
    }

    fn prepared(self, parts: &[Index], cancel: &(dyn Fn() -> bool + Sync)) -> Result<Self> {
        self.prepare(parts, cancel).map(|()| self)
    }

    /// Binds the filter to every segment that it has no valid binding for, which the next search would otherwise do.
    /// `cancel` can stop the build of the filter's own graph.
    pub fn prepare(&self, parts: &[Index], cancel: &(dyn Fn() -> bool + Sync)) -> Result<()> {
        let control = || Control { cancel: Some(Box::new(cancel)), ..Control::default() };
        parts.iter().try_for_each(|index| self.bound_with(index, control).map(drop))
    }

    /// Works out the allowed rows as `prepare` does, but builds no graph. For a filter that has its own graph, it
    /// prepares only the filters that it was made from.
    pub fn prepare_rows(&self, parts: &[Index]) -> Result<()> {
        if !self.0.wants_graph {
            return self.prepare(parts, &|| false);
        }
        self.steps().try_for_each(|step| step.operand().map_or(Ok(()), |operand| operand.prepare(parts, &|| false)))
    }

    /// Returns whether every segment has a valid binding, so that a search has nothing to prepare.
    pub fn is_prepared(&self, parts: &[Index]) -> bool {
        parts.iter().all(|index| self.0.bindings.current(index).is_some())
    }

    /// Returns the number of rows that the filter allows, not counting removed ones.
    pub fn count(&self, parts: &[Index]) -> Result<usize> {
        let count = |index: &Index| {
            let bound = self.bound(index)?;
            let live = |segment: &crate::store::Segment| match (bound.of(segment), segment.removed.count()) {
                (None, _) => 0,
                (Some(filter), 0) => filter.rows().len(),
                (Some(filter), _) => filter.rows().iter().filter(|&row| !segment.removed.has(row)).count(),
            };
            Ok(index.segments.iter().map(live).sum::<usize>())
        };
        parts.iter().map(count).sum()
    }

    /// Returns the ids of the rows that the filter allows, in the order of [`Index::ids`].
    pub fn ids(&self, parts: &[Index]) -> Result<Vec<u64>> {
        let mut ids = Vec::new();
        for index in parts {
            let bound = self.bound(index)?;
            for (segment, filter) in index.segments.iter().filter_map(|segment| Some((segment, bound.of(segment)?))) {
                rnnd_support::reserve(&mut ids, filter.rows().len())?;
                let live = filter.rows().iter().filter(|&row| !segment.removed.has(row));
                ids.extend(live.map(|row| segment.table.id(row)));
            }
        }
        Ok(ids)
    }

    /// Fails if the filter came from an invalid combination: of filters of different indexes, or of too many filters.
    pub fn check(&self) -> Result<()> {
        if let Rule::Refused(cause) = self.0.rule { Err(invalid(cause)) } else { Ok(()) }
    }
}

/// Defines the filter methods of both `Index` and `ShardedIndex`. `$parts` gives the slice of indexes to filter.
macro_rules! filter_methods {
    ($this:ident => $parts:expr) => {
        /// Makes a [`Filter`] that allows the rows with these `keys`, including rows that are added later under one of
        /// them. To exclude the keys instead, negate the filter with `!`. Pass the filter to
        /// [`Search::only`](crate::Search::only).
        ///
        /// # Errors
        ///
        /// Fails with [`Error::KeyKind`](crate::Error::KeyKind) if the keys are of the wrong kind for the index. It
        /// also fails if they mix numbers and texts, if there are more than [`MAX_ROWS`](crate::limits::MAX_ROWS), or
        /// if memory runs out.
        pub fn filter<'k>(&self, keys: impl IntoIterator<Item = impl Into<Key<'k>>>) -> Result<Filter> {
            let $this = self;
            Filter::of_keys($parts, keys)
        }

        /// Makes a [`Filter`] that allows the rows whose key `allow` accepts.
        ///
        /// `allow` is called for every row before this method returns. After a change, the next search with the filter
        /// calls it for the new rows and perhaps for other recently added ones, or after a rebuild for all rows. The
        /// answers are cached, so `allow` must always give the same answer for a key. For a condition that changes, use
        /// [`Search::filter`](crate::Search::filter).
        ///
        /// # Errors
        ///
        /// Fails only if memory runs out.
        pub fn filter_by(&self, allow: impl Fn(Key<'_>) -> bool + Send + Sync + 'static) -> Result<Filter> {
            let $this = self;
            Filter::of_predicate(
                $parts,
                Box::new(move |keys, answer| {
                    keys.for_each(|key| answer(allow(key)));
                    Ok(())
                }),
            )
        }

        /// Returns a filter that allows the same rows as `filter`, and has a graph of only those rows, unless they are
        /// few enough to scan. Searches with it are about as fast as searches of a separate index of those rows.
        ///
        /// The filter shares this index's rows, but its graph takes as much time and memory as that separate index's
        /// would. After a rebuild, the next search with the filter builds its graph again. Combining such filters gives
        /// a filter without a graph.
        ///
        /// # Errors
        ///
        /// Fails if `filter` was made for another index or is an invalid combination, if the index turns out to be
        /// damaged, or if memory runs out.
        pub fn filter_with_graph(&self, filter: &Filter) -> Result<Filter> {
            let $this = self;
            filter.with_graph($parts, &|| false)
        }

        /// Returns the ids of the rows that `filter` allows.
        ///
        /// # Errors
        ///
        /// Fails as [`count_allowed`](Self::count_allowed) does.
        pub fn ids_allowed(&self, filter: &Filter) -> Result<Vec<u64>> {
            let $this = self;
            filter.ids($parts)
        }

        /// Returns the number of rows that `filter` allows. After a change, this also brings the filter up to date, so
        /// that no search has to.
        ///
        /// # Errors
        ///
        /// Fails if `filter` was made for another index or is an invalid combination, if its keys are of the wrong kind
        /// for the index, or if memory runs out.
        pub fn count_allowed(&self, filter: &Filter) -> Result<usize> {
            let $this = self;
            filter.count($parts)
        }
    };
}

impl Index {
    filter_methods!(index => std::slice::from_ref(index));
}

#[cfg(feature = "files")]
impl crate::ShardedIndex {
    filter_methods!(index => index.shards());
}
