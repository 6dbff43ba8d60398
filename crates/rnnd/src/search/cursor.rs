//! A query's hits, a page at a time.

use std::fmt;

use rnnd_graph::Queries;
use rnnd_support::collect;

use crate::{Filter, Hit, Index, Result, Search};

type SearchGraphs<'a> = Box<dyn FnMut(&mut Queries<'_>) -> Result<()> + Send + 'a>;

/// A query's nearest rows, a page at a time or one by one. [`Index::cursor`] makes it.
///
/// It carries on one walk, so ten pages cost about what one search for all their rows does. It never repeats a row, and in the
/// end has given every allowed row. Each page goes from near to far, but a row that one page has missed may come on a later
/// one. It keeps the index as it was when it began, and can move to another thread.
///
/// ```
/// use rnnd::{Index, Rows, Search};
///
/// let line: Vec<f32> = (0..1000).map(|x| x as f32).collect();
/// let mut index = Index::builder().build(Rows::new(&line, 1)?)?;
/// let mut cursor = index.cursor(&[0.0], &Search::nearest(10))?;
/// assert!(cursor.next_page(3)?.iter().map(|hit| hit.id).eq([0, 1, 2]));
///
/// index.remove(0..500)?;
/// assert_eq!(cursor.next().transpose()?.map(|hit| hit.id), Some(3));
/// assert_eq!(cursor.count(), 996);
/// # Ok::<(), rnnd::Error>(())
/// ```
pub struct Cursor<'a>(rnnd_graph::Cursor<SearchGraphs<'a>>);

impl<'a> Cursor<'a> {
    /// A cursor over an index or its shards, which are the `parts`. It owns the `filter`, if there is one.
    #[doc(hidden)]
    pub fn new(parts: &[Index], query: &[f32], search: &Search<'a>, filter: Option<Filter>) -> Result<Self> {
        search.check_count(1)?;
        let (search, request, parts) = (search.for_query(0), parts[0].request(search, query.len())?, parts.to_vec());
        let filter = [search.only.cloned(), filter].into_iter().flatten().reduce(|a, b| a & b);
        filter.iter().try_for_each(|filter| filter.prepare(&parts, &|| false))?;
        let metric = parts[0].metric.core();
        let search_graphs = move |queries: &mut Queries<'_>| {
            let search = filter.iter().fold(search, Search::only);
            parts.iter().try_for_each(|part| part.answer(queries, &search, 1.0))
        };
        Ok(Self(rnnd_graph::Cursor::new(metric, query, &request, Box::new(search_graphs) as SearchGraphs<'a>)?))
    }

    /// The next `count` hits, from near to far. There are fewer only if no more are left.
    ///
    /// # Errors
    ///
    /// It fails as a search does. The cursor may then have lost rows, so every later call fails too.
    pub fn next_page(&mut self, count: usize) -> Result<Vec<Hit>> {
        Ok(collect(self.0.next_page(count)?.into_iter().map(Hit::of))?)
    }
}

/// It ends after the first error.
impl Iterator for Cursor<'_> {
    type Item = Result<Hit>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.0.next()?.map(Hit::of))
    }
}

impl fmt::Debug for Cursor<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// The methods that an index and a sharded one share.
macro_rules! cursor_methods {
    ($this:ident => $parts:expr) => {
        /// Starts a [`Cursor`] on a `query`. The `search` gives the filters, and the beam for its `k` rows, which then grows with
        /// the rows given. As an iterator, the cursor finds at least `k` rows at a time.
        ///
        /// # Errors
        ///
        /// It fails as a search does, and if the search has a budget.
        pub fn cursor<'a>(&self, query: &[f32], search: &Search<'a>) -> Result<Cursor<'a>> {
            let $this = self;
            Cursor::new($parts, query, search, None)
        }

        /// [`cursor`](Self::cursor) with a `filter` that the cursor owns, so that it need not borrow anything.
        ///
        /// # Errors
        ///
        /// It fails as [`cursor`](Self::cursor) does.
        pub fn cursor_with<'a>(&self, query: &[f32], search: &Search<'a>, filter: Filter) -> Result<Cursor<'a>> {
            let $this = self;
            Cursor::new($parts, query, search, Some(filter))
        }
    };
}

impl Index {
    cursor_methods!(index => std::slice::from_ref(index));
}

#[cfg(feature = "files")]
impl crate::ShardedIndex {
    cursor_methods!(index => index.shards());
}
