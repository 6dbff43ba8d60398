//! Cursors, which give a query's nearest rows a page at a time.
//!
//! A cursor may search several graphs, each over rows of its own. For each graph, it keeps the *walk* (the best-first
//! search) with every vertex that the walk has met, and takes it deeper for each page. The rows that a graph has found
//! for the next page are *ready*, and the cursor merges the graphs' ready rows.
//!
//! If a walk's result is ever in doubt, as when its estimated distances prove too noisy, or a walk stops being the
//! cheapest way to search, that graph is from then on searched from scratch, for at least twice as many rows each time.
//! Such searches end in an exact scan, so every row that the filters allow is found at last. The exception is a cursor
//! with a radius, which makes one ordinary range search of each graph.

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

/// Gives a query's nearest rows a page at a time, or one by one as an iterator, from any number of graphs. Use it when
/// the number of rows that will be needed is not known in advance.
///
/// A cursor never repeats a row, and in the end has given every allowed row, unless it has a radius or a limit on the
/// rows of each group, such as a document. Each page goes from near to far. The search is approximate, so a row that
/// one page has missed may come on a later page.
///
/// The cursor owns a function `F` that searches the graphs for its query. That function must search the same graphs
/// with the same `Scope`s, or options for each graph, each time, so it typically owns a snapshot of them. The cursor is
/// `Send` if the function is.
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
    /// The rows that have been merged from the graphs, and not yet given to the caller.
    waiting: VecDeque<Neighbor>,
    /// How many rows have been merged from the graphs so far, including any that the limit for each group has dropped.
    merged: usize,
    /// How many graphs the first call of `search_graphs` searched.
    graph_count: Option<usize>,
    groups: GroupCounts,
    has_failed: bool,
}

impl<E: From<Error>, F: FnMut(&mut Queries<'_>) -> Result<(), E>> Cursor<F> {
    /// Makes a cursor for `query`, in graphs that have this `metric`. Whenever the cursor needs more rows it calls
    /// `search_graphs`, which must call [`Queries::search`] once for each graph, always in the same order.
    ///
    /// The `k` of [`Search::nearest`] does not limit the rows. It is the least number of rows that the iterator finds
    /// at a time, and the number that the beam is meant for. The beam grows as more rows are given. With
    /// [`Search::within`] the cursor gives the rows that one search within that radius finds. With
    /// [`Search::per_group`] it skips the rows of any group that has had its share.
    ///
    /// # Errors
    ///
    /// - The query is empty, or has values that `Scratch::start` refuses, such as NaN or infinity.
    /// - `search` has a budget, or an option that is [out of range](Search::check).
    /// - `search` has a predicate, a filter, groups or a `cancel`. Give those to the [`Scope`](crate::Scope) of each
    ///   graph instead.
    /// - Memory runs out.
    pub fn new(metric: Metric, query: &[f32], search: &Search<'_>, search_graphs: F) -> Result<Self> {
        let request = search.for_several_graphs()?;
        if request.budget != u64::MAX {
            return Err(ErrorKind::Mismatch.invalid("a cursor gives every row in the end, and so takes no budget"));
        }
        let query = collect(query.iter().copied())?;
        let mut pages = Pages { metric, query, request, wanted: 0, searched: 0, sources: Vec::new() };
        pages.add_source()?;
        let (waiting, groups) = Default::default();
        Ok(Self { search_graphs, pages, waiting, merged: 0, graph_count: None, groups, has_failed: false })
    }

    /// Returns the next `count` rows, from near to far. There are fewer only if no more are left.
    ///
    /// # Errors
    ///
    /// Fails if the search of a graph fails, if the cursor's function searches other graphs than before, or if memory
    /// runs out. A failed search may have lost rows, so every later call then fails too.
    pub fn next_page(&mut self, count: usize) -> Result<Vec<Neighbor>, E> {
        self.fill(count)?;
        let mut page = collect(self.waiting.drain(..count.min(self.waiting.len()))).map_err(Error::from)?;
        page.sort_by(|a, b| a.distance.total_cmp(&b.distance));
        Ok(page)
    }

    /// Searches until `count` rows are waiting, or no more are left.
    fn fill(&mut self, count: usize) -> Result<(), E> {
        /// Each search looks for at least `merged / LEAST_SHARE` rows, so that many small pages do not take quadratic
        /// time.
        const LEAST_SHARE: usize = 16;
        // The flag stays set if this function returns early with an error.
        if std::mem::replace(&mut self.has_failed, true) {
            return Err(ErrorKind::Mismatch.invalid("the cursor has failed before, and may have lost rows").into());
        }
        // The limit for each group may drop some of the rows found, so each further search asks for twice as large a
        // multiple of the rows that are missing.
        let mut factor = 1usize;
        while let Some(missing @ 1..) = count.checked_sub(self.waiting.len()) {
            self.pages.wanted = missing.saturating_mul(factor).max(self.merged / LEAST_SHARE);
            self.pages.searched = 0;
            (self.search_graphs)(&mut Queries::of_cursor(&mut Scratch::default(), &mut self.pages))?;
            if *self.graph_count.get_or_insert(self.pages.searched) != self.pages.searched {
                return Err(other_graphs().into());
            }
            if self.merge().map_err(Error::from)? < self.pages.wanted {
                break;
            }
            factor = factor.saturating_mul(2);
        }
        self.has_failed = false;
        Ok(())
    }

    /// Moves the nearest `wanted` of the graphs' ready rows to `waiting`, but drops those whose group is full. Returns
    /// how many rows it took, dropped or not. Fewer than `wanted` means that the graphs have no more.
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
        self.merged += count;
        Ok(count)
    }
}

/// The iterator gives one row at a time, and ends after the first error.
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

/// A cursor's query and settings, and the state of its search in each graph.
pub(super) struct Pages {
    pub metric: Metric,
    pub query: Vec<f32>,
    pub request: Request,
    /// How many rows each graph must have ready for the next merge. Any one graph might supply all of them.
    wanted: usize,
    /// How many graphs have been searched for the next merge.
    searched: usize,
    sources: Vec<Source>,
}

fn other_graphs() -> Error {
    ErrorKind::Mismatch.invalid("a cursor must be given the same graphs and filters for every page")
}

impl Pages {
    /// Adds the state for one more graph, which checks the query and the settings.
    fn add_source(&mut self) -> Result<()> {
        let mut scratch = IDLE.try_with(|idle| idle.borrow_mut().pop()).ok().flatten().unwrap_or_default();
        self.request.check()?;
        let request = Request { per_group: None, ..self.request };
        scratch.start_at(0, self.metric, Matrix::new(&self.query, self.query.len())?, request)?;
        reserve(&mut self.sources, 1)?;
        self.sources.push(Source { scratch, stage: Stage::New, graph: None, found: Vec::new(), ready: Vec::new() });
        Ok(())
    }

    /// Searches `graph` until it has `wanted` rows ready, or has no more. `Queries::search` calls this for a cursor's
    /// query.
    pub fn advance(&mut self, graph: &Graph, space: Space<'_>, selection: Selection<'_>) -> Result<()> {
        if self.sources.len() == selection.graph as usize {
            self.add_source()?;
        }
        let (source, parts) = (&mut self.sources[selection.graph as usize], selection.parts(graph.parts.as_ref()));
        let identity = selection.identity(graph);
        if *source.graph.get_or_insert(identity) != identity {
            return Err(other_graphs());
        }
        self.searched += 1;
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

/// Adapts the cursor's `first` request to one for the nearest `count` rows of a graph that has this many `rows`. The
/// limit for each group is removed, since the cursor applies it when it merges. A range search keeps its radius. Any
/// other becomes an exact scan for all rows once `count` reaches `rows` or `MAX_K`.
fn request_for(first: Request, count: usize, rows: usize) -> Request {
    let Goal::Nearest(k) = first.goal else { return Request { per_group: None, ..first } };
    if count >= rows.min(MAX_K) {
        return Request { exact: true, ..Request::new(Goal::Within(f32::INFINITY)) };
    }
    // A beam that the caller has set grows as the default beam does, by two for each further row.
    let beam = first.beam.map(|beam| MAX_BEAM.min(beam + 2 * count.saturating_sub(k)));
    Request { goal: Goal::Nearest(count), beam, per_group: None, ..first }
}

thread_local! {
    /// Scratch memory from cursors that have been dropped, for reuse. Allocating a walk's lists anew would cost as much
    /// as finding a first page.
    static IDLE: RefCell<Vec<Scratch>> = const { RefCell::new(Vec::new()) };
}

/// How a graph finds its rows for the next page.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// The graph has not been searched yet.
    New,
    /// The walk is kept, and goes deeper.
    Walking,
    /// The walk has been given up, and each search starts from scratch.
    SearchingAnew,
    /// The graph has no more rows to give: all allowed rows, or all that a range search found, have been made ready.
    Exhausted,
}

/// The state of a cursor's search in one graph.
struct Source {
    scratch: Scratch,
    stage: Stage,
    /// Identifies the graph and the edges that the first page searched (see `Selection::identity`), which every later
    /// page must match.
    graph: Option<(u64, Option<usize>)>,
    /// Every row that has been made ready so far.
    found: Vec<u32>,
    /// The rows that are ready to be merged, from far to near, so that the nearest can be popped.
    ready: Vec<Entry>,
}

impl Source {
    /// Starts the walk or takes it deeper, and makes `more` further rows ready. Returns false, with no rows made ready,
    /// if a walk is not the cheapest way to search or its result cannot be trusted.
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

    /// Answers `request` by an ordinary search, and makes those of its rows ready that have not been found before.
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
        /// The most idle scratches that a thread keeps. This is enough for one cursor over a main graph and a few small
        /// graphs of recently added rows.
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
