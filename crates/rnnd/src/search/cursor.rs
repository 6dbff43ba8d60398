//! `Cursor`, a search that can be resumed, and so returns a query's hits a *page*, or a chosen number, at a time. It
//! wraps `rnnd_graph::Cursor`, which does the paging, and gives it a closure that searches a clone of the index, or of
//! each shard.

use std::fmt;

use rnnd_graph::Queries;
use rnnd_support::collect;

use crate::{Filter, Hit, Index, Result, Search};

/// Searches every graph of the index, which may have several if it is sharded or rows have been added to it. The inner
/// cursor calls it whenever it needs more rows.
type SearchGraphs<'a> = Box<dyn FnMut(&mut Queries<'_>) -> Result<()> + Send + 'a>;

/// A search that returns a query's nearest rows a page at a time, or one by one as an iterator. [`Index::cursor`] makes
/// it.
///
/// Each page resumes the same search, so ten pages cost about as much as one search for all their rows. A cursor never
/// repeats a row, and in the end has given every row that the search allows, subject to any radius and to any
/// `Search::per_label` limit on rows with one label. Each page goes from near to far, but a row that one page has
/// missed may come on a later page. The cursor sees the index as it was when the cursor was made, and can be sent to
/// another thread.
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
    /// Starts a cursor over `parts`, which is one index or all the shards of one. The cursor owns `filter`, and applies
    /// it on top of the restrictions in `search`.
    #[doc(hidden)]
    pub fn new(parts: &[Index], query: &[f32], search: &Search<'a>, filter: Option<Filter>) -> Result<Self> {
        search.check_count(1)?;
        let (search, request, parts) = (search.for_query(0), parts[0].request(search, query.len())?, parts.to_vec());
        let filter = [search.only.cloned(), filter].into_iter().flatten().reduce(|a, b| a & b);
        filter.iter().try_for_each(|filter| filter.prepare(&parts, search.cancel.unwrap_or(&|| false)))?;
        let metric = parts[0].metric.core();
        let search_graphs = move |queries: &mut Queries<'_>| {
            let search = filter.iter().fold(search, Search::only);
            parts.iter().try_for_each(|part| part.answer(queries, &search, 1.0))
        };
        Ok(Self(rnnd_graph::Cursor::new(metric, query, &request, Box::new(search_graphs) as SearchGraphs<'a>)?))
    }

    /// Returns the next `count` hits, from near to far. There are fewer only if no more are left.
    ///
    /// # Errors
    ///
    /// Fails with [`Error::Cancelled`](crate::Error::Cancelled) if the search's `cancel` returns true, and with
    /// [`Error::OutOfMemory`](crate::Error::OutOfMemory) if an allocation fails. The cursor may then have lost rows, so
    /// every later call fails too.
    pub fn next_page(&mut self, count: usize) -> Result<Vec<Hit>> {
        Ok(collect(self.0.next_page(count)?.into_iter().map(Hit::of))?)
    }
}

/// The iterator gives one hit at a time, and ends after the first error.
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

/// Defines the cursor methods of both `Index` and `ShardedIndex`. `$parts` gives the slice of indexes to search.
macro_rules! cursor_methods {
    ($this:ident => $parts:expr) => {
        /// Starts a [`Cursor`], which gives the rows nearest to `query` a page at a time.
        ///
        /// The `k` of `search` does not limit the cursor. The search's beam, which is the number of candidates that it
        /// keeps, applies to the first `k` rows, and grows as more rows are given. As an iterator, the cursor finds at
        /// least `k` rows at a time. The search's filters apply to every page.
        ///
        /// # Errors
        ///
        /// Fails as [`search_with`](Self::search_with) does, and also if `Search::budget` limits the search's work.
        pub fn cursor<'a>(&self, query: &[f32], search: &Search<'a>) -> Result<Cursor<'a>> {
            let $this = self;
            Cursor::new($parts, query, search, None)
        }

        /// Starts a cursor as [`cursor`](Self::cursor) does, restricted to the rows of `filter`. The cursor owns the
        /// filter, whereas one given to [`Search::only`] stays borrowed for as long as the cursor lives.
        ///
        /// # Errors
        ///
        /// Fails as [`cursor`](Self::cursor) does.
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
