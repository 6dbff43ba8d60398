//! Checking queries, planning their way through the segments, and turning rows into ids.

mod options;

use std::cell::Cell;

use rayon::prelude::*;
use rnnd_build::internal::{Monitor, Threads};
use rnnd_distance::internal::same_dim;
use rnnd_graph::internal::{Fetch, Goal, Request, Selection};
use rnnd_graph::{Found, RowSet, Scratch};
use rnnd_support::{ExactFloats, reserve};

pub use self::options::{IdSet, Search};
use crate::file::legacy::version_1_beam;
use crate::store::{Segment, Table};
use crate::{Answers, Builder, Effort, Hit, Index, Result, Rows};

/// Queries in a parallel task. A scan converts every row once for each, so its tasks are larger.
const GROUP: usize = 64;
const SCAN_GROUP: usize = 512;

/// Lends the thread's scratch. It is taken out while in use, so a filter may search too, and a panic only loses it.
#[inline]
pub(crate) fn with_scratch<R>(job: impl FnOnce(&mut Scratch) -> R) -> R {
    thread_local!(static IDLE: Cell<Option<Box<Scratch>>> = const { Cell::new(None) });
    let (_floats, mut scratch) = (ExactFloats::enter(), IDLE.try_with(Cell::take).ok().flatten().unwrap_or_default());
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

impl Search<'_> {
    /// Before a batch of this many `queries`: brings its filters up to date, once and not on every thread.
    pub(crate) fn prepare(&self, parts: &[Index], queries: usize) -> Result<()> {
        self.check_count(queries)?;
        self.only
            .into_iter()
            .chain(self.only_each.unwrap_or_default())
            .try_for_each(|filter| filter.prepare(parts, &|| false))
    }
}

impl Index {
    /// The `k` rows nearest to `query`, from near to far, with ties in order of id.
    pub fn search(&self, query: &[f32], k: usize) -> Result<Vec<Hit>> {
        let mut hits = Vec::new();
        self.search_with(query, &Search::nearest(k), &mut hits)?;
        Ok(hits)
    }

    /// Replaces the contents of `hits` by what `search` finds. Once a thread is warm, this allocates nothing.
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
            self.begin(scratch, &request, (0, 1), |_, point| point.copy_from_slice(query))?;
            self.answer(scratch, &request, &search.for_query(0), 1.0)?;
            reserve(hits, scratch.found(0).entries().len())?;
            hits.extend(scratch.found(0).entries().iter().map(Hit::of));
            Ok(Effort::of(scratch.found(0)))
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
        let (request, matrix) = (self.request(search, queries.dim())?, queries.matrix());
        search.prepare(std::slice::from_ref(self), queries.len())?;
        in_groups(queries.len(), if request.exact { SCAN_GROUP } else { GROUP }, |first, count, answers| {
            with_scratch(|scratch| {
                let together = if search.only_each.is_some() { 1 } else { count.max(1) };
                (first..first + count).step_by(together).try_for_each(|first| {
                    self.begin(scratch, &request, (first, together), |at, point| matrix.widen(at, point))?;
                    self.answer(scratch, &request, &search.for_query(first), 1.0)?;
                    let mut found = (0..together).map(|at| scratch.found(at));
                    found.try_for_each(|found| answers.push(found.entries().iter().map(Hit::of), Effort::of(found)))
                })
            })
        })
    }

    /// The exact `k` nearest among the rows that `search` allows, unless `monitor` is cancelled first.
    pub(crate) fn truth(&self, queries: &Rows<'_>, search: Search<'_>, monitor: &Monitor<'_>) -> Result<Answers> {
        let allow = |id: u64| monitor.wants_row(id as u32) && search.filter.is_none_or(|allow| allow(id));
        let answers = self.search_batch(queries, &search.exact().filter(&allow))?;
        Ok(monitor.check().map(|()| answers)?)
    }

    /// Checks `search`, and fills in this index's defaults.
    #[inline]
    pub(crate) fn request(&self, search: &Search<'_>, dim: usize) -> Result<Request> {
        same_dim(self.dim(), dim)?;
        search.request.check()?;
        let (request, defaults) = (search.request, self.defaults());
        let beam = if let Goal::Nearest(k) = request.goal { defaults.beam_for(k) } else { defaults.beam };
        let is_widened = self.has_version_1_beams && (search.is_filtered() || self.segments[0].removed.count() > 0);
        Ok(Request {
            beam: request
                .beam
                .map(|beam| if is_widened { version_1_beam(beam, request.goal) } else { beam })
                .or(Some(beam)),
            max_degree: request.max_degree.or(defaults.max_degree),
            ..request
        })
    }

    #[inline]
    pub(crate) fn begin(
        &self,
        scratch: &mut Scratch,
        request: &Request,
        group: (usize, usize),
        fill: impl Fn(usize, &mut [f32]),
    ) -> Result<()> {
        Ok(scratch.begin(
            (self.segments[0].table.checked.isa, self.metric.core(), self.dim()),
            request.goal,
            group,
            fill,
        )?)
    }

    /// Adds this index's rows to the answers in `scratch`. `weight` is its share of the rows wanted.
    #[inline]
    pub(crate) fn answer(
        &self,
        scratch: &mut Scratch,
        request: &Request,
        search: &Search<'_>,
        weight: f64,
    ) -> Result<()> {
        let distinct =
            |segment: &Segment| segment.graph.as_ref().map_or(usize::MAX, |graph| graph.rows.len()).min(segment.live());
        let (mut before, bound) = (0, search.only.map(|filter| filter.bound(self)).transpose()?);
        for segment in self.segments.iter().filter(|segment| segment.live() > 0) {
            let filter = bound.as_ref().and_then(|bound| bound.of(segment));
            let distinct = |segment| distinct(segment).min(filter.map_or(usize::MAX, |filter| filter.rows().len()));
            // A later segment has only to better what the earlier ones found.
            before += distinct(segment);
            let weight = weight * distinct(segment).max(1) as f64 / before.max(1) as f64;
            #[cfg(all(feature = "files", target_os = "linux"))]
            if let Some(mapped) =
                self.mapped.as_ref().filter(|mapped| mapped.are_cold(self.segments[0].table.matrix.view()))
            {
                segment.answer(
                    scratch,
                    request,
                    (search, filter),
                    weight,
                    Some(&|rows| mapped.fetch(segment.table.matrix.view(), rows)),
                )?;
                continue;
            }
            segment.answer(scratch, request, (search, filter), weight, None)?;
        }
        Ok(())
    }
}

impl Segment {
    #[inline]
    fn answer(
        &self,
        scratch: &mut Scratch,
        request: &Request,
        (search, filter): (&Search<'_>, Option<&rnnd_graph::Filter>),
        weight: f64,
        fetch: Option<&Fetch<'_>>,
    ) -> Result<()> {
        /// A set of ids with more than this share of the rows costs more to look up than to test as they are met.
        const LISTED_SHARE: usize = 64;
        let (table, rows) = (&*self.table, self.table.len());
        let few = search.among.filter(|ids| filter.is_none() && ids.0.len() <= rows / LISTED_SHARE);
        let listed = few.map(|ids| {
            let listed = RowSet::new(rows, ids.0.iter().filter_map(|&id| self.find(id.into())))?;
            rnnd_graph::Filter::new(table.space(), self.graph.as_deref(), listed)
        });
        let (listed, search) =
            (listed.transpose()?, Search { among: search.among.filter(|_| few.is_none()), ..*search });
        let asks_ids = search.filter.is_some() || search.among.is_some();
        let allow = |row: u32| !self.removed.has(row) && (!asks_ids || search.allows(table.id(row)));
        let selection = Selection {
            filter: filter.or(listed.as_ref()),
            allow: if asks_ids || self.removed.count() > 0 { Some(&allow) } else { None },
            allow_share: (!asks_ids).then(|| self.live() as f64 / rows as f64),
            weight,
            ranks: &table.ids,
            fetch,
        };
        Ok(scratch.answer(table.space(), self.graph.as_deref(), request, &selection)?)
    }
}

impl Builder<'_> {
    /// The true `k` nearest of `rows` to each of `queries`, by brute force and without building an index.
    pub fn exact_neighbors(&self, rows: Rows<'_>, queries: &Rows<'_>, k: usize) -> Result<Answers> {
        let job = |monitor: &Monitor<'_>| {
            let flat =
                Index::of(Segment::unindexed(Table::new(rows, self.metric.core(), 0, monitor.spill)?), self.metric);
            flat.truth(queries, Search::nearest(k), monitor)
        };
        self.control.run(job).map(|(answers, ..)| answers)
    }
}
