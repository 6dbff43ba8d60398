//! Cursors, which give a query's nearest rows a page at a time.
//!
//! A cursor keeps each graph's walk, with every vertex that the walk has met, and takes it deeper for each page. If the
//! walk is ever in doubt, or stops being the cheapest route, that graph is from then on searched anew for twice as many rows
//! each time. Such a search scans in the end, so every allowed row is given at last.

use std::cell::RefCell;
use std::collections::{HashSet, VecDeque};
use std::fmt;

use rnnd_codes::Space;
use rnnd_distance::{Error, ErrorKind, Matrix, Metric, Result};
use rnnd_support::{OutOfMemory, collect, reserve};

use super::answer::{Verdict, judge};
use super::best::{Entry, order};
use super::groups::GroupCounts;
use super::plan::{Plan, Route};
use super::request::{Goal, Request, Search};
use super::selection::Selection;
use super::walk::Walk;
use super::{Context, Neighbor, Queries, Scratch};
use crate::graph::Graph;
use crate::parts::Parts;
use crate::{MAX_BEAM, MAX_K};

/// A query's nearest rows, a page at a time or one by one, from any number of graphs.
///
/// It never repeats a row, and in the end has given every allowed row. Each page goes from near to far. As with any
/// approximate search, a row that one page has missed may come on a later one.
///
/// The cursor owns a function that puts its query to the graphs. That function must search the same graphs with the same
/// scopes each time, so it typically owns a snapshot of them. The cursor is `Send` if the function is.
///
/// ```
/// use rnnd_graph::{Cursor, Graph, Matrix, Metric, Queries, Scope, Search};
///
/// let parts = [Matrix::new(&[0.0f32, 4.0, 9.0], 1)?, Matrix::new(&[5.0f32, 3.0], 1)?];
/// let graphs = [Graph::without_edges(&parts[0], Metric::L2)?, Graph::without_edges(&parts[1], Metric::L2)?];
/// let search_all = move |queries: &mut Queries<'_>| {
///     graphs.iter().zip(&parts).try_for_each(|(graph, rows)| queries.search(graph, rows, &Scope::default()))
/// };
/// let mut cursor = Cursor::new(Metric::L2, &[4.2], &Search::nearest(2), search_all)?;
/// assert!(cursor.next_page(2)?.iter().map(|found| (found.graph, found.row)).eq([(0, 1), (1, 0)]));
/// assert_eq!(cursor.count(), 3);
/// # Ok::<(), rnnd_graph::Error>(())
/// ```
pub struct Cursor<F> {
    search_graphs: F,
    pages: Pages,
    /// The rows that have been found and ordered, and not given yet.
    waiting: VecDeque<Neighbor>,
    given: usize,
    groups: GroupCounts,
    has_failed: bool,
}

impl<E: From<Error>, F: FnMut(&mut Queries<'_>) -> Result<(), E>> Cursor<F> {
    /// Starts on a `query`. For each page, `search_graphs` must call [`Queries::search`] once for each graph.
    ///
    /// The `search` gives the beam for its `k` rows, which then grows with the rows given. As an iterator, the cursor finds at
    /// least `k` rows at a time. After [`Search::within`] it ends at the radius, and after [`Search::per_group`] it passes over
    /// the rows of a group that has had its share.
    ///
    /// # Errors
    ///
    /// It fails if the query cannot be measured, or if the search has a setting that is out of range, a budget, or a filter,
    /// which belongs in the scope of a graph.
    pub fn new(metric: Metric, query: &[f32], search: &Search<'_>, search_graphs: F) -> Result<Self> {
        let request = search.for_several_graphs()?;
        if request.budget != u64::MAX {
            return Err(ErrorKind::Mismatch.invalid("a cursor gives every row in the end, and so takes no budget"));
        }
        let mut pages =
            Pages { metric, query: collect(query.iter().copied())?, request, wanted: 0, sources: Vec::new() };
        pages.add_source()?;
        let (waiting, groups) = Default::default();
        Ok(Self { search_graphs, pages, waiting, given: 0, groups, has_failed: false })
    }

    /// The next `count` rows, from near to far. There are fewer only if no more are left.
    ///
    /// # Errors
    ///
    /// It fails if the search of a graph does. The cursor may then have lost rows, so every later call fails too.
    pub fn next_page(&mut self, count: usize) -> Result<Vec<Neighbor>, E> {
        self.fill(count)?;
        let mut page = collect(self.waiting.drain(..count.min(self.waiting.len()))).map_err(Error::from)?;
        page.sort_by(|a, b| a.distance.total_cmp(&b.distance));
        Ok(page)
    }

    /// Finds rows until this many are waiting, or none is left.
    fn fill(&mut self, count: usize) -> Result<(), E> {
        /// Each round finds at least this share of the rows so far, so that many small pages do not take quadratic time.
        const LEAST_SHARE: usize = 16;
        if std::mem::replace(&mut self.has_failed, true) {
            return Err(ErrorKind::Mismatch.invalid("the cursor has failed before, and may have lost rows").into());
        }
        // Rows of full groups are passed over, so each further round asks for twice as many.
        let mut factor = 1usize;
        while let Some(missing @ 1..) = count.checked_sub(self.waiting.len()) {
            self.pages.wanted = missing.saturating_mul(factor).max(self.given / LEAST_SHARE);
            (self.search_graphs)(&mut Queries::of_cursor(&mut Scratch::default(), &mut self.pages))?;
            if self.merge().map_err(Error::from)? < self.pages.wanted {
                break;
            }
            factor = factor.saturating_mul(2);
        }
        self.has_failed = false;
        Ok(())
    }

    /// Takes the wanted number of the nearest rows that the graphs have ready, and returns how many there were.
    fn merge(&mut self) -> Result<usize, OutOfMemory> {
        let Pages { sources, wanted, request, .. } = &mut self.pages;
        let count = sources.iter().map(|source| source.ready.len()).sum::<usize>().min(*wanted);
        self.waiting.try_reserve(count).map_err(|_| OutOfMemory { bytes: count * size_of::<Neighbor>() })?;
        self.groups.make_room(request.per_group.map_or(0, |_| count))?;
        for _ in 0..count {
            let lists = sources.iter_mut().map(|source| &mut source.ready).filter(|ready| !ready.is_empty());
            let nearest = lists.min_by(|a, b| order(&a[a.len() - 1], &b[b.len() - 1])).and_then(Vec::pop);
            let has_room =
                |entry: &Entry| request.per_group.is_none_or(|most| self.groups.admit(entry.named.group, most));
            self.waiting.extend(nearest.filter(has_room).map(|entry| entry.neighbor()));
        }
        self.given += count;
        Ok(count)
    }
}

/// It ends after the first error.
impl<E: From<Error>, F: FnMut(&mut Queries<'_>) -> Result<(), E>> Iterator for Cursor<F> {
    type Item = Result<Neighbor, E>;

    fn next(&mut self) -> Option<Self::Item> {
        let page = if let Goal::Nearest(k) = self.pages.request.goal { k } else { 1 };
        if self.waiting.is_empty()
            && !self.has_failed
            && let Err(error) = self.fill(page)
        {
            return Some(Err(error));
        }
        self.waiting.pop_front().filter(|_| !self.has_failed).map(Ok)
    }
}

impl<F> fmt::Debug for Cursor<F> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Cursor").field("request", &self.pages.request).finish_non_exhaustive()
    }
}

/// What a cursor knows of its query, and of each graph that it is put to.
pub(super) struct Pages {
    pub metric: Metric,
    pub query: Vec<f32>,
    pub request: Request,
    /// How many rows each graph must have ready for the page in the making.
    wanted: usize,
    sources: Vec<Source>,
}

impl Pages {
    fn add_source(&mut self) -> Result<()> {
        let mut scratch = IDLE.try_with(|idle| idle.borrow_mut().pop()).ok().flatten().unwrap_or_default();
        self.request.check()?;
        let request = Request { per_group: None, ..self.request };
        scratch.start_at(0, self.metric, Matrix::new(&self.query, self.query.len())?, request)?;
        reserve(&mut self.sources, 1)?;
        self.sources.push(Source { scratch, stage: Stage::New, graph: None, found: Vec::new(), ready: Vec::new() });
        Ok(())
    }

    /// Has the next `graph` make its rows for the page ready.
    pub fn advance(&mut self, graph: &Graph, space: Space<'_>, selection: Selection<'_>) -> Result<()> {
        if self.sources.len() == selection.graph as usize {
            self.add_source()?;
        }
        let (source, parts) = (&mut self.sources[selection.graph as usize], selection.parts(graph.parts.as_ref()));
        let identity = selection.identity(graph);
        if *source.graph.get_or_insert(identity) != identity {
            return Err(
                ErrorKind::Mismatch.invalid("a cursor must be given the same graphs and filters for every page")
            );
        }
        let missing = self.wanted.saturating_sub(source.ready.len());
        if missing == 0 || source.stage == Stage::Exhausted {
            return Ok(());
        }
        let (selection, count) = (Selection { weight: 1.0, ..selection }, source.found.len().saturating_add(missing));
        let request = request_for(self.request, count, space.rows.len());
        let can_walk = source.stage != Stage::SearchingAnew && matches!(request.goal, Goal::Nearest(_));
        let has_walked = match parts.filter(|_| can_walk) {
            Some(parts) => {
                let plan = &Plan::new(space, parts, &request, &selection);
                source.walk_on(&Context { space, parts, request: &request, selection: &selection, plan }, missing)?
            }
            None => false,
        };
        if !has_walked {
            let request = request_for(self.request, count.max(2 * source.found.len()), space.rows.len());
            source.search_anew(space, graph.parts.as_ref(), &request, &selection)?;
        }
        source.ready.sort_unstable_by(|a, b| order(b, a));
        Ok(())
    }
}

/// The `first` request of a cursor, made into one for the nearest `count` among a graph's `rows`.
fn request_for(first: Request, count: usize, rows: usize) -> Request {
    let Goal::Nearest(k) = first.goal else { return Request { per_group: None, ..first } };
    if count >= rows.min(MAX_K) {
        return Request { exact: true, ..Request::new(Goal::Within(f32::INFINITY)) };
    }
    // The beam grows as the default one does.
    let beam = first.beam.map(|beam| MAX_BEAM.min(beam + 2 * count.saturating_sub(k)));
    Request { goal: Goal::Nearest(count), beam, per_group: None, ..first }
}

thread_local! {
    /// The scratch of cursors that have ended. Making a walk's lists anew would cost as much as a first page.
    static IDLE: RefCell<Vec<Scratch>> = const { RefCell::new(Vec::new()) };
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    New,
    Walking,
    SearchingAnew,
    Exhausted,
}

/// One graph's part in a cursor.
struct Source {
    scratch: Scratch,
    stage: Stage,
    /// The graph's identity, and the address of the edges that are searched in its place.
    graph: Option<(u64, Option<usize>)>,
    /// Every row that has been made ready so far.
    found: Vec<u32>,
    /// The rows that wait for their turn, from far to near.
    ready: Vec<Entry>,
}

impl Source {
    /// Starts the walk or takes it deeper, and makes this many `more` rows ready. Returns false if the walk cannot be trusted.
    fn walk_on(&mut self, context: &Context<'_>, more: usize) -> Result<bool> {
        let Scratch { queries, walk, reranks: [rerank, _], coder, .. } = &mut self.scratch;
        let (&Context { space, parts, selection, .. }, is_new) = (context, self.stage == Stage::New);
        let attempt = context.plan.first(selection).filter(|attempt| attempt.route == Route::Walk);
        let Some(attempt) = attempt.filter(|_| !queries[0].is_zero(space.metric)) else { return Ok(false) };
        let (mut attempt, walk) = (attempt, Walk::get_or_make(walk)?);
        attempt.is_resumable = true;
        coder.code(space.isa, &parts.coding.codec, Some(&parts.coding.form), &mut queries[..1])?;
        let query = &mut queries[0];
        if is_new {
            query.restart(context.request.goal);
            query.point.adapt(space);
            query.best.start_page(more);
            query.conclude(space, parts, selection);
            walk.run(context, query, attempt, rerank)?;
            rerank.start(context, query, walk)?;
        } else {
            query.best.start_page(more);
            walk.go_deeper(context, query, attempt, rerank)?;
            rerank.go_on(context, walk)?;
        }
        loop {
            rerank.measure(context, query);
            match judge(context, query, rerank) {
                Verdict::Doubted(_) => return Ok(false),
                Verdict::Trusted if rerank.next_round(context, query)? => {}
                Verdict::Trusted => break,
            }
        }
        self.stage = Stage::Walking;
        make_ready(query.best.take_page()?, &mut self.found, &mut self.ready)?;
        Ok(true)
    }

    /// Answers the `request` as any search does, and makes the rows ready that have not been before.
    fn search_anew(
        &mut self,
        space: Space<'_>,
        parts: Option<&Parts>,
        request: &Request,
        selection: &Selection<'_>,
    ) -> Result<()> {
        self.scratch.queries[0].forget(request.goal);
        self.scratch.answer(space, parts, request, selection)?;
        let (result, mut earlier) = (&mut self.scratch.queries[0].result, HashSet::new());
        self.stage = if result.len() < result.wanted() { Stage::Exhausted } else { Stage::SearchingAnew };
        earlier.try_reserve(self.found.len()).map_err(|_| OutOfMemory { bytes: size_of_val(&self.found[..]) })?;
        earlier.extend(self.found.iter().copied());
        let new = collect(result.take_page()?.filter(|entry| !earlier.contains(&entry.named.row)))?;
        Ok(make_ready(new.into_iter(), &mut self.found, &mut self.ready)?)
    }
}

fn make_ready(
    entries: impl ExactSizeIterator<Item = Entry>,
    found: &mut Vec<u32>,
    ready: &mut Vec<Entry>,
) -> Result<(), OutOfMemory> {
    reserve(found, entries.len())?;
    reserve(ready, entries.len())?;
    ready.extend(entries.inspect(|entry| found.push(entry.named.row)));
    Ok(())
}

impl Drop for Source {
    fn drop(&mut self) {
        /// Enough for an index with a few recent segments.
        const MOST_IDLE: usize = 4;
        self.scratch.shrink();
        let _thread_is_ending = IDLE.try_with(|idle| {
            let mut idle = idle.borrow_mut();
            if idle.len() < MOST_IDLE {
                idle.push(std::mem::take(&mut self.scratch));
            }
        });
    }
}
