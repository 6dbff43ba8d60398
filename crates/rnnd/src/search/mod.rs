//! The search methods of `Index`.
//!
//! A search is checked here, and its missing settings are filled in from the index's defaults. The queries are then
//! loaded into a `Queries` of `rnnd-graph` (the *core*), which holds the best rows found so far. An index has one graph
//! for the rows of its last full build, and may have a few more for rows added since. The module `segments` searches
//! each of them with the same `Queries`, and the module `scratch` copies the results out as hits.

mod batch;
mod cursor;
mod exact;
mod options;
mod scratch;
mod segments;
mod stored;

use std::ops::Range;

use rnnd_distance::internal::same_dim;
use rnnd_graph::{Matrix, Queries, Scratch};

pub(crate) use self::batch::in_groups;
pub use self::cursor::Cursor;
pub(crate) use self::options::Goal;
pub use self::options::{IdSet, Search};
pub(crate) use self::scratch::{take_hits, with_scratch};
use crate::file::legacy::version_1_beam;
use crate::{Answers, Effort, Error, Hit, Index, Result, Rows};

/// The most queries in one parallel task of a batch.
const GROUP: usize = 64;
/// The most queries in one parallel task of an exact batch. An exact scan first rules far rows out by a matrix product
/// in integers. Each task converts the stored rows for that anew, so larger tasks waste less.
const SCAN_GROUP: usize = 512;

impl Index {
    /// Returns the `k` rows nearest to `query`, from near to far, with ties in order of id. If the index has fewer than
    /// `k` rows, it returns them all.
    ///
    /// The search is approximate, but the distances are exact for the rows as they are stored. For more options, use
    /// [`search_with`](Self::search_with).
    ///
    /// # Errors
    ///
    /// - [`Error::Dimension`] if the query does not have the index's dimension.
    /// - [`Error::NotFinite`] if the query holds NaN or infinity, or [`Error::TooLong`] if its norm is over
    ///   `limits::MAX_LENGTH` and the metric is not cosine.
    /// - [`Error::Invalid`] if `k` is 0 or above [`MAX_K`](crate::limits::MAX_K), or if the metric is Hamming or
    ///   Jaccard and a value, which then stands for a byte, is not a whole number from 0 to 255.
    /// - [`Error::OutOfMemory`] if an allocation fails.
    pub fn search(&self, query: &[f32], k: usize) -> Result<Vec<Hit>> {
        let mut hits = Vec::new();
        self.search_with(query, &Search::nearest(k), &mut hits)?;
        Ok(hits)
    }

    /// Runs `search` for `query`, and replaces the contents of `hits` with the rows found, from near to far.
    ///
    /// Once earlier searches have grown `hits` and the thread's buffers, and have brought any [`Filter`](crate::Filter)
    /// up to date, this allocates nothing, except to turn a small set given to `Search::among` into a set of rows.
    ///
    /// # Errors
    ///
    /// Fails as [`search`](Self::search) does, and also with:
    ///
    /// - [`Error::Invalid`] if a setting of `search` is out of range, such as a `beam` or a `budget` of 0 or a radius
    ///   of NaN.
    /// - [`Error::Invalid`] if a [`Filter`](crate::Filter) was made for another index, or if [`Search::only_each`] was
    ///   not given exactly one filter.
    /// - [`Error::Cancelled`] if [`Search::cancel`] stops the search.
    pub fn search_with(&self, query: &[f32], search: &Search<'_>, hits: &mut Vec<Hit>) -> Result<()> {
        self.search_counted(query, search, hits).map(drop)
    }

    /// Searches as [`search_with`](Self::search_with) does, and returns how many distances the search computed and
    /// whether its [budget](Search::budget) ran out.
    ///
    /// ```
    /// # use rnnd::{Index, Rows, Search};
    /// # let values: Vec<f32> = (0..16_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
    /// let (index, mut hits) = (Index::builder().build(Rows::new(&values, 16)?)?, Vec::new());
    /// assert!(index.search_counted(&values[..16], &Search::nearest(5).budget(100), &mut hits)?.ran_out);
    /// assert!(!index.search_counted(&values[..16], &Search::nearest(5).budget(10_000), &mut hits)?.ran_out);
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails as [`search_with`](Self::search_with) does.
    pub fn search_counted(&self, query: &[f32], search: &Search<'_>, hits: &mut Vec<Hit>) -> Result<Effort> {
        hits.clear();
        let request = self.request(search, query.len())?;
        search.check_count(1)?;
        with_scratch(|scratch| {
            let mut queries = scratch.start(self.metric.core(), Matrix::new(query, query.len())?, &request)?;
            self.answer(&mut queries, &search.for_query(0), 1.0)?;
            take_hits(&queries, hits)
        })
    }

    /// Runs `search` for each of the `queries`, in parallel. Each query gets the same hits as it would get alone.
    ///
    /// ```
    /// # use rnnd::{Index, Rows, Search};
    /// let index = Index::builder().build(Rows::new(&[0.0, 10.0, 20.0], 1)?)?;
    /// let answers = index.search_batch(&Rows::new(&[19.0, 1.0], 1)?, &Search::nearest(1))?;
    /// assert!(answers.iter().map(|hits| hits[0].id).eq([2, 0]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
    ///
    /// # Errors
    ///
    /// Fails as [`search_with`](Self::search_with) does if any one query fails, except that [`Search::only_each`] must
    /// have one filter for each query. It also fails if threads cannot be started.
    pub fn search_batch(&self, queries: &Rows<'_>, search: &Search<'_>) -> Result<Answers> {
        let bits = queries.unsigned_bits(self.metric)?;
        let (request, matrix) = (self.request(search, queries.dim())?, bits.as_ref().unwrap_or(queries).matrix());
        search.prepare(std::slice::from_ref(self), queries.len())?;
        in_groups(queries.len(), if search.exact { SCAN_GROUP } else { GROUP }, |first, count, answers| {
            with_scratch(|scratch| {
                let together = if search.only_each.is_some() { 1 } else { count.max(1) };
                (first..first + count).step_by(together).try_for_each(|first| {
                    let mut queries = self.begin(scratch, matrix, first..first + together, &request)?;
                    self.answer(&mut queries, &search.for_query(first), 1.0)?;
                    answers.push_found(&queries)
                })
            })
        })
    }

    /// Checks `search` and the queries' dimension `dim`. Returns the core's form of the search, with this index's
    /// default beam (the number of candidates kept) and degree limit (the most edges followed from a vertex) wherever
    /// `search` sets none.
    #[inline]
    pub(crate) fn request(&self, search: &Search<'_>, dim: usize) -> Result<rnnd_graph::Search<'static>> {
        same_dim(self.dim(), dim)?;
        search.core().check()?;
        let defaults = self.defaults();
        let is_widened = self.has_version_1_beams && (search.is_filtered() || self.segments[0].removed.count() > 0);
        let given = search.beam.map(|beam| if is_widened { version_1_beam(beam, search.goal) } else { beam });
        let mut request =
            search.beam(given.unwrap_or_else(|| search.k().map_or(defaults.beam, |k| defaults.beam_for(k))));
        request.max_degree = search.max_degree.or(defaults.max_degree);
        Ok(request.core())
    }

    /// Loads the queries at the positions `these` of `all` into `scratch`. An error names a bad query by its position
    /// in `all`.
    pub(crate) fn begin<'s>(
        &self,
        scratch: &'s mut Scratch,
        all: Matrix<'_>,
        these: Range<usize>,
        request: &rnnd_graph::Search<'_>,
    ) -> Result<Queries<'s>> {
        scratch
            .start(self.metric.core(), all.rows(these.clone())?, request)
            .map_err(|error| Error::from(error).offset(these.start))
    }
}
