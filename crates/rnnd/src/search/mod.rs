//! Checking queries, planning their way through the segments, and turning rows into ids.

mod cursor;
mod options;
mod stored;

use std::cell::Cell;
use std::ops::Range;
use std::time::Duration;

use rayon::prelude::*;
use rnnd_distance::internal::same_dim;
use rnnd_graph::{Found, Matrix, Queries, Row, RowSet, RowSource, Scope, Scratch};
use rnnd_support::{Stopwatch, Threads, reserve};

pub use self::cursor::Cursor;
pub(crate) use self::options::Goal;
pub use self::options::{IdSet, Search};
use crate::control::Monitor;
use crate::file::legacy::version_1_beam;
use crate::store::{Segment, Table, Values};
use crate::{Answers, Builder, Effort, Error, Hit, Index, Result, Rows};

/// Queries in a parallel task. A scan converts every row once for each, so its tasks are larger.
const GROUP: usize = 64;
const SCAN_GROUP: usize = 512;

/// Lends the thread's scratch. It is taken out while in use, so a filter may search too, and a panic only loses it.
#[inline]
pub(crate) fn with_scratch<R>(job: impl FnOnce(&mut Scratch) -> R) -> R {
    thread_local!(static IDLE: Cell<Option<Box<Scratch>>> = const { Cell::new(None) });
    let mut scratch = IDLE.try_with(Cell::take).ok().flatten().unwrap_or_default();
    let result = job(&mut scratch);
    scratch.shrink();
    let _thread_is_ending = IDLE.try_with(|idle| idle.set(Some(scratch)));
    result
}

impl Effort {
    pub(crate) fn of(found: Found<'_>) -> Self {
        Self { distance_evals: found.distance_evals(), ran_out: found.ran_out() }
    }
}

impl Answers {
    pub(crate) fn push_found(&mut self, queries: &Queries<'_>) -> Result<()> {
        queries.found().try_for_each(|found| self.push(found.neighbors().map(Hit::of), Effort::of(found)))
    }
}

/// Adds the first query's hits to `hits`.
#[inline]
pub(crate) fn take_hits(queries: &Queries<'_>, hits: &mut Vec<Hit>) -> Result<Effort> {
    let Some(found) = queries.found().next() else { return Ok(Effort::default()) };
    reserve(hits, found.neighbors().len())?;
    hits.extend(found.neighbors().map(Hit::of));
    Ok(Effort::of(found))
}

/// Has `answer` fill in the answers to each `group` of `count` queries, given the first one's position, in parallel.
pub(crate) fn in_groups(
    count: usize,
    most: usize,
    answer: impl Fn(usize, usize, &mut Answers) -> Result<()> + Sync,
) -> Result<Answers> {
    let task = |first: usize, size: usize| {
        let mut answers = Answers::default();
        answer(first, size.min(count - first), &mut answers).map(|()| answers)
    };
    if count <= 1 {
        return task(0, count);
    }
    let all = || {
        let size = most.min(count.div_ceil(rayon::current_num_threads()));
        Answers::join((0..count).into_par_iter().step_by(size).with_max_len(1).map(|first| task(first, size)).collect())
    };
    Threads::default().run(all)?.0
}

impl Monitor<'_> {
    /// Has `answer` run `search` as an exact one, which ends soon once the work is cancelled.
    pub(crate) fn exact(
        &self,
        search: Search<'_>,
        answer: impl FnOnce(&Search<'_>) -> Result<Answers>,
    ) -> Result<Answers> {
        answer(&search.exact().cancel(&|| self.check().is_err()))
    }

    /// Has `answer` take `queries` in parts that are brief enough for a cancel to be heard.
    pub(crate) fn in_parts(
        &self,
        queries: &Rows<'_>,
        answer: impl Fn(&Rows<'_>) -> Result<Answers>,
    ) -> Result<Answers> {
        /// Parts grow for as long as one takes less than this.
        const BRIEF: Duration = Duration::from_millis(50);
        let (mut parts, mut first, mut size) = (Vec::new(), 0, 4 * rayon::current_num_threads());
        while first < queries.len() {
            self.check()?;
            let clock = Stopwatch::start();
            parts.push(answer(&queries.part(first, size)).map_err(|error| error.offset(first)));
            first += size;
            size *= if clock.elapsed() < BRIEF { 4 } else { 1 };
        }
        Answers::join(parts)
    }
}

impl Search<'_> {
    /// Before a batch of this many `queries`: brings its filters up to date, once and not on every thread.
    pub(crate) fn prepare(&self, parts: &[Index], queries: usize) -> Result<()> {
        self.check_count(queries)?;
        self.only
            .into_iter()
            .chain(self.only_each.unwrap_or_default())
            .try_for_each(|filter| filter.prepare(parts, self.cancel.unwrap_or(&|| false)))
    }
}

impl Index {
    /// The `k` rows nearest to `query`, from near to far, with ties in order of id.
    pub fn search(&self, query: &[f32], k: usize) -> Result<Vec<Hit>> {
        let mut hits = Vec::new();
        self.search_with(query, &Search::nearest(k), &mut hits)?;
        Ok(hits)
    }

    /// Replaces the contents of `hits` by what `search` finds. Once a thread and any [`Filter`](crate::Filter) are
    /// warm, this allocates nothing.
    pub fn search_with(&self, query: &[f32], search: &Search<'_>, hits: &mut Vec<Hit>) -> Result<()> {
        self.search_counted(query, search, hits).map(drop)
    }

    /// Like [`search_with`](Self::search_with), and tells what it cost and whether its budget ran out.
    ///
    /// ```
    /// # use rnnd::{Index, Rows, Search};
    /// # let values: Vec<f32> = (0..16_000u32).map(|at| (at.pow(2) as f32).sin()).collect();
    /// let (index, mut hits) = (Index::builder().build(Rows::new(&values, 16)?)?, Vec::new());
    /// assert!(index.search_counted(&values[..16], &Search::nearest(5).budget(100), &mut hits)?.ran_out);
    /// assert!(!index.search_counted(&values[..16], &Search::nearest(5).budget(10_000), &mut hits)?.ran_out);
    /// # Ok::<(), rnnd::Error>(())
    /// ```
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

    /// Answers many queries in parallel. Each gets the hits that it would get alone, only sooner.
    ///
    /// ```
    /// # use rnnd::{Index, Rows, Search};
    /// let index = Index::builder().build(Rows::new(&[0.0, 10.0, 20.0], 1)?)?;
    /// let answers = index.search_batch(&Rows::new(&[19.0, 1.0], 1)?, &Search::nearest(1))?;
    /// assert!(answers.iter().map(|hits| hits[0].id).eq([2, 0]));
    /// # Ok::<(), rnnd::Error>(())
    /// ```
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

    /// The exact `k` nearest among the rows that `search` allows, unless `monitor` is cancelled first.
    pub(crate) fn truth(&self, queries: &Rows<'_>, search: Search<'_>, monitor: &Monitor<'_>) -> Result<Answers> {
        monitor.exact(search, |search| self.search_batch(queries, search))
    }

    /// Checks `search`, and fills in this index's defaults.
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

    /// Starts on these of `all` queries.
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

    /// Adds this index's rows to the answers. `weight` is its share of the rows wanted.
    #[inline]
    pub(crate) fn answer(&self, queries: &mut Queries<'_>, search: &Search<'_>, weight: f64) -> Result<()> {
        let (mut before, bound) = (0, search.only.map(|filter| filter.bound(self)).transpose()?);
        for segment in self.segments.iter().filter(|segment| segment.live() > 0) {
            let filter = bound.as_ref().and_then(|bound| bound.of(segment));
            let distinct = segment
                .graph
                .vertices()
                .min(segment.live())
                .min(filter.map_or(usize::MAX, |filter| filter.rows().len()));
            // A later segment has only to better what the earlier ones found.
            before += distinct;
            let weight = weight * distinct.max(1) as f64 / before.max(1) as f64;
            let scope = Scope::default().keys(&segment.table.ids).weight(weight.min(1.0));
            segment.answer(
                queries,
                &SegmentRows { index: self, values: &segment.table.values },
                search,
                filter,
                scope,
            )?;
        }
        Ok(())
    }
}

/// A segment's rows, which may be on a disk.
struct SegmentRows<'a> {
    #[cfg_attr(not(all(feature = "files", target_os = "linux")), expect(dead_code))]
    index: &'a Index,
    values: &'a Values,
}

impl RowSource for SegmentRows<'_> {
    type Error = rnnd_graph::Error;

    fn len(&self) -> usize {
        self.values.len()
    }

    fn dim(&self) -> usize {
        self.values.dim()
    }

    fn read(&self, rows: &[u32], lend: &mut dyn FnMut(usize, Row<'_>)) -> rnnd_graph::Result<()> {
        self.values.read(rows, lend)
    }

    #[cfg(all(feature = "files", target_os = "linux"))]
    fn prefetch(&self, rows: &[u32]) {
        for mapped in
            self.index.mapped.iter().filter(|mapped| mapped.are_cold(self.index.segments[0].table.values.bytes()))
        {
            mapped.fetch(self.values, rows);
        }
    }

    #[inline]
    fn bytes_per_row(&self) -> usize {
        self.values.bytes_per_row()
    }

    #[inline]
    fn as_matrix(&self) -> Option<Matrix<'_>> {
        self.values.as_matrix()
    }

    #[inline]
    fn as_compact(&self) -> Option<&dyn std::any::Any> {
        self.values.as_compact()
    }
}

impl Segment {
    #[inline]
    fn answer(
        &self,
        queries: &mut Queries<'_>,
        source: &SegmentRows<'_>,
        search: &Search<'_>,
        filter: Option<&rnnd_graph::Filter>,
        scope: Scope<'_>,
    ) -> Result<()> {
        /// A set of ids with more than this share of the rows costs more to look up than to test as they are met.
        const LISTED_SHARE: usize = 64;
        let (table, rows, mut search) = (&*self.table, self.table.len(), *search);
        let few = search.among.take_if(|ids| filter.is_none() && ids.0.len() <= rows / LISTED_SHARE);
        let listed =
            few.map(|ids| self.graph.filter(RowSet::new(rows, ids.0.iter().filter_map(|&id| self.find(id.into())))?));
        let (listed, asks_ids) = (listed.transpose()?, search.filter.is_some() || search.among.is_some());
        let allow = |row: u32| !self.removed.has(row) && (!asks_ids || search.allows(table.id(row)));
        let group = |row: u32| table.labels.group(row);
        let scope = search.cancel.map_or(scope, |cancel| scope.cancel(cancel));
        let scope = if search.per_label.is_some() && table.labels.len() > 0 { scope.groups(&group) } else { scope };
        let scope = match (asks_ids, self.removed.count()) {
            (true, _) => scope.filter(&allow),
            (false, 0) => scope,
            (false, _) => scope.filter(&allow).share(self.live() as f64 / rows as f64),
        };
        Ok(queries.search(&self.graph, source, &filter.or(listed.as_ref()).into_iter().fold(scope, Scope::only))?)
    }
}

impl Builder<'_> {
    /// The true `k` nearest of `rows` to each of `queries`, by brute force and without building an index.
    pub fn exact_neighbors(&self, rows: Rows<'_>, queries: &Rows<'_>, k: usize) -> Result<Answers> {
        self.control.run(|monitor| {
            let flat =
                Segment::unindexed(Table::new(rows.for_metric(self.metric)?, 0, monitor.spill)?, self.metric.core())?;
            Index::of(flat, self.metric).truth(queries, Search::nearest(k), monitor)
        })
    }
}
