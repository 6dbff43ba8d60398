//! Filters that are made once and used many times.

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

/// Asks about each of some keys in turn, and passes on the answers.
#[doc(hidden)]
pub type Predicate = dyn Fn(&mut dyn Iterator<Item = Key<'_>>, &mut dyn FnMut(bool)) -> Result<()> + Send + Sync;

/// The rows that a search [may return](crate::Search::only). Make it once, and use it for many queries.
///
/// A filter is bound to keys. It stays right after its index has changed, and serves that index's clones and snapshots
/// too; with any other index it is an error. Filters combine with `&`, `|` and `!`, and a clone is cheap.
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
    /// The [lineage](Index::lineage) of its index.
    owner: u64,
    rule: Rule,
    wants_graph: bool,
    bindings: Bindings,
}

enum Rule {
    Keys(KeySet),
    Labels(Texts),
    Predicate(Box<Predicate>),
    /// In postfix order, over filters of the kinds above, so that no depth of nesting can overflow the stack.
    Steps(Vec<Step>),
    /// Why it cannot be used. An operator has no other way to fail.
    Refused(&'static str),
}

impl Filter {
    fn new(owner: u64, rule: Rule) -> Self {
        Self(Arc::new(Inner { owner, rule, wants_graph: false, bindings: Bindings::default() }))
    }

    /// For an `index` of one segment that will not change.
    pub(crate) fn of_rows(index: &Index, rows: rnnd_graph::Filter) -> Self {
        let filter = Self::new(index.lineage, Rule::Refused("the filter's index has changed"));
        filter.0.bindings.insert(&index.segments[0], Default::default(), rows);
        filter
    }

    /// The memory that it takes, with that of any filters that it combines.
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

/// Each takes an index, or the shards of one.
#[doc(hidden)]
impl Filter {
    pub fn of_keys<'k>(parts: &[Index], keys: impl IntoIterator<Item = impl Into<Key<'k>>>) -> Result<Self> {
        Self::of_set(parts, KeySet::new(keys.into_iter().map(Into::into))?)
    }

    /// The same with no copy.
    pub fn of_numbers(parts: &[Index], keys: Vec<u64>) -> Result<Self> {
        Self::of_set(parts, KeySet::of_numbers(keys))
    }

    fn of_set(parts: &[Index], keys: KeySet) -> Result<Self> {
        rnnd_distance::internal::in_range("the number of a filter's keys", keys.len().max(1), crate::limits::MAX_ROWS)?;
        Self::new(parts[0].lineage, Rule::Keys(keys)).ready(parts, &|| false)
    }

    pub fn of_labels(parts: &[Index], labels: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        Self::new(parts[0].lineage, Rule::Labels(Texts::collect(labels.into_iter())?)).ready(parts, &|| false)
    }

    pub fn of_predicate(parts: &[Index], predicate: Box<Predicate>) -> Result<Self> {
        Self::new(parts[0].lineage, Rule::Predicate(predicate)).ready(parts, &|| false)
    }

    pub fn with_graph(&self, parts: &[Index], cancel: &(dyn Fn() -> bool + Sync)) -> Result<Self> {
        self.check()?;
        let (owner, rule) = (self.0.owner, Rule::Steps(self.steps().collect()));
        Self(Arc::new(Inner { owner, rule, wants_graph: true, bindings: Bindings::default() })).ready(parts, cancel)
    }

    fn ready(self, parts: &[Index], cancel: &(dyn Fn() -> bool + Sync)) -> Result<Self> {
        self.prepare(parts, cancel).map(|()| self)
    }

    /// Brings it up to date, which a search would otherwise do.
    pub fn prepare(&self, parts: &[Index], cancel: &(dyn Fn() -> bool + Sync)) -> Result<()> {
        let control = || Control { cancel: Some(Box::new(cancel)), ..Control::default() };
        parts.iter().try_for_each(|index| self.bound_with(index, control).map(drop))
    }

    /// The same, short of building any graph.
    pub fn prepare_rows(&self, parts: &[Index]) -> Result<()> {
        if !self.0.wants_graph {
            return self.prepare(parts, &|| false);
        }
        self.steps().try_for_each(|step| step.operand().map_or(Ok(()), |operand| operand.prepare(parts, &|| false)))
    }

    pub fn is_prepared(&self, parts: &[Index]) -> bool {
        parts.iter().all(|index| self.0.bindings.current(index).is_some())
    }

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

    /// The ids of the rows that it allows, in the order of [`Index::ids`].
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

    /// Fails if it came from operands that do not go together.
    pub fn check(&self) -> Result<()> {
        if let Rule::Refused(cause) = self.0.rule { Err(invalid(cause)) } else { Ok(()) }
    }
}

/// The methods that an index and a sharded one share.
macro_rules! filter_methods {
    ($this:ident => $parts:expr) => {
        /// A filter that allows the rows with these keys, now or once they are added. For all other rows, negate it.
        pub fn filter<'k>(&self, keys: impl IntoIterator<Item = impl Into<Key<'k>>>) -> Result<Filter> {
            let $this = self;
            Filter::of_keys($parts, keys)
        }

        /// A filter that allows the rows whose key `allow` accepts. It is asked about every row now, and about new or
        /// rebuilt ones at the next search after a change, so it must always give one answer for a key.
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

        /// The same `filter` with a graph of its own, which searches about as fast as an index of only its rows. It
        /// shares this index's rows, and costs what their build and graph would. After a rebuild, the next search with
        /// it builds that graph again. A combination of such filters has no graph.
        pub fn filter_with_graph(&self, filter: &Filter) -> Result<Filter> {
            let $this = self;
            filter.with_graph($parts, &|| false)
        }

        /// The ids of the rows that `filter` allows.
        pub fn ids_allowed(&self, filter: &Filter) -> Result<Vec<u64>> {
            let $this = self;
            filter.ids($parts)
        }

        /// The number of rows that `filter` allows. After a change this brings it up to date, so that no search has to.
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
