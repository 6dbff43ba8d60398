//! Tests of what the calling program controls in a search: when its rows are read, how much work the search may do, and
//! when it must stop.

use std::cell::Cell;

use rnnd_build::{Builder, Error, ErrorKind};
use rnnd_graph::{Graph, Layout, Matrix, Metric, Neighbor, RowSet, Scope, Scratch, Search, Steps};
use rnnd_support::random;

const DIM: usize = 24;
const ROWS: usize = 30_000;

/// Returns a synthetic row. The rows vary mainly in eight directions. The first 1,500 form a cluster that is too tight
/// for the quantised codes to resolve, and row 1 is zero.
fn row(number: usize) -> [f32; DIM] {
    let (center, spread) = if number < 1500 { (2.0, 1e-3) } else { (0.0, 1.0) };
    let value =
        |at: usize| random::normal(number as u64, at as u64 % 8) + 0.05 * random::normal(number as u64, at as u64);
    std::array::from_fn(|at| if number == 1 { 0.0 } else { center + spread * value(at) })
}

fn values() -> Vec<f32> {
    (0..ROWS).flat_map(row).collect()
}

/// Runs an ordinary search on rows in memory. Returns the neighbours of the `query`, whether the search's budget ran
/// out, and the number of distances that it computed.
fn from_slice(
    graph: &Graph,
    values: &[f32],
    query: &[f32],
    search: Search<'_>,
    scope: Scope<'_>,
) -> Result<(Vec<Neighbor>, bool, u64), Error> {
    let mut scratch = Scratch::default();
    let mut queries = scratch.start(graph.metric(), Matrix::new(query, DIM)?, &search)?;
    queries.search(graph, &Matrix::new(values, DIM)?, &scope)?;
    let found = queries.found().next().unwrap();
    Ok((found.neighbors().collect(), found.ran_out(), found.distance_evals()))
}

/// Gives a stepwise search the rows that it wants until it ends, and returns the number of rounds that took.
///
/// `outside_bounds` counts the candidates whose true `distance` lies within their stated bounds at index 0, and the
/// others at index 1. Rows of the tight cluster are not counted.
fn feed(
    mut steps: Steps<'_>,
    scope: Scope<'_>,
    distance: impl Fn(u32) -> f32,
    outside_bounds: &mut [usize; 2],
) -> usize {
    let mut rounds = 0;
    while !steps.wanted().is_empty() {
        assert!(steps.wanted().is_sorted_by(|a, b| a.row < b.row));
        for candidate in steps
            .wanted()
            .iter()
            .filter(|candidate| candidate.lower_bound < candidate.estimate && candidate.row >= 1500)
        {
            outside_bounds
                [usize::from(!(candidate.lower_bound..=candidate.upper_bound).contains(&distance(candidate.row)))] += 1;
        }
        let fetched = Vec::from_iter(steps.wanted().iter().flat_map(|candidate| row(candidate.row as usize)));
        assert_eq!(
            steps.measure(Matrix::new(&fetched[DIM..], DIM).unwrap(), &scope).unwrap_err().kind(),
            ErrorKind::Mismatch
        );
        steps.measure(Matrix::new(&fetched, DIM).unwrap(), &scope).unwrap();
        rounds += 1;
    }
    rounds
}

#[test]
fn a_search_in_steps_gives_the_answer_of_a_slice_by_every_route() {
    let (values, mut scratch) = (values(), Scratch::default());
    for (metric, layout) in
        [(Metric::L2, Layout::Fast), (Metric::Cosine, Layout::Lean), (Metric::InnerProduct, Layout::Lean)]
    {
        let graph = Builder::new().metric(metric).layout(layout).build(Matrix::new(&values, DIM).unwrap()).unwrap();
        let (few, ten) =
            (graph.filter(RowSet::from_fn(ROWS, |row| row % 40 == 1).unwrap()).unwrap(), Search::nearest(10));
        let (all, mut bounds, mut most_rounds) = (Scope::default(), [0; 2], Vec::new());
        let kernel = rnnd_distance::Distance::<f32>::new(metric, DIM).unwrap();
        for number in [1, 7, 8].into_iter().chain(ROWS..ROWS + 6) {
            let searches = [ten, ten.exact(), ten.budget(900), ten.exact().budget(5000), Search::within(0.02)];
            let scopes = [all, all.only(&few), all.filter(&|row| row % 3 == 1), all.filter(&|row| row % 2000 == 1)];
            for (at, (search, scope)) in
                searches.into_iter().flat_map(|search| scopes.map(|scope| (search, scope))).enumerate()
            {
                let query = row(number);
                let mut queries = scratch.start(metric, Matrix::new(&query, DIM).unwrap(), &search).unwrap();
                let steps = queries.begin(&graph, &scope, 4 * DIM).unwrap();
                let distance = |other: u32| kernel.pair(&query, &row(other as usize)).unwrap();
                let rounds = feed(steps, scope, distance, &mut bounds);
                most_rounds.extend((at == 0 && number >= ROWS).then_some(rounds));
                let (found, expected) =
                    (queries.found().next().unwrap(), from_slice(&graph, &values, &query, search, scope).unwrap());
                assert_eq!(
                    (found.neighbors().collect(), found.ran_out()),
                    (expected.0, expected.1),
                    "{metric:?} {number} {at}"
                );
            }
        }
        assert!(
            most_rounds.iter().all(|&rounds| rounds <= 2) && 20 * bounds[1] < bounds[0],
            "{metric:?} {most_rounds:?} {bounds:?}"
        );
    }
}

#[test]
fn steps_that_are_dropped_or_cancelled_leave_no_answer() {
    let (values, mut scratch) = (&values()[..100 * DIM], Scratch::default());
    let (rows, all) = (Matrix::new(values, DIM).unwrap(), Scope::default());
    let graph = Graph::without_edges(&rows, Metric::L2).unwrap();
    for cancels in [false, true] {
        let mut queries = scratch.start(Metric::L2, rows.rows(0..1).unwrap(), &Search::nearest(1)).unwrap();
        let mut steps = queries.begin(&graph, &all, 4 * DIM).unwrap();
        assert!(!cancels || steps.measure(rows, &all.cancel(&|| true)) == Err(Error::Cancelled));
        drop(steps);
        assert_eq!(queries.found().len(), 0);
    }
}

#[test]
fn a_budget_counts_the_predicate_and_a_cancel_is_heard_soon() {
    let (values, query) = (values(), row(ROWS));
    for (metric, layout) in
        [(Metric::L2, Layout::Fast), (Metric::L2, Layout::Lean), (Metric::InnerProduct, Layout::Lean)]
    {
        let graph = Builder::new().metric(metric).layout(layout).build(Matrix::new(&values, DIM).unwrap()).unwrap();
        for (search, every) in [Search::nearest(10), Search::nearest(10).exact()]
            .into_iter()
            .flat_map(|search| [1, 2, 50, 1000].map(|every| (search, every)))
        {
            let (calls, context) = (Cell::new(0), format!("{metric:?} {layout:?} {search:?}, every {every}"));
            let allow = |row: u32| calls.replace(calls.get() + 1) < u64::MAX && row.is_multiple_of(every);
            let scope = if every > 1 { Scope::default().filter(&allow) } else { Scope::default() };
            for budget in [200, 500, 3000] {
                calls.set(0);
                let (found, ran_out, distances) =
                    from_slice(&graph, &values, &query, search.budget(budget), scope).unwrap();
                let work = distances + calls.get();
                assert!(work <= budget + budget / 4 + 150, "{context}: {work} of {budget}");
                assert!(
                    found.len() == 10 || ran_out && every > 1 && found.len() >= 8 / every as usize,
                    "{context}: {} rows in {budget}",
                    found.len()
                );
            }
            calls.set(0);
            from_slice(&graph, &values, &query, search, scope).unwrap();
            for last_call in [1, calls.get() / 3, calls.get() / 2].into_iter().filter(|_| every > 1) {
                calls.set(0);
                let cancel = || calls.get() >= last_call;
                assert_eq!(from_slice(&graph, &values, &query, search, scope.cancel(&cancel)), Err(Error::Cancelled));
                assert!(calls.get() < last_call + 1500, "{context}: {} calls after {last_call}", calls.get());
            }
            let watched = from_slice(&graph, &values, &query, search, scope.cancel(&|| false));
            assert_eq!(watched, from_slice(&graph, &values, &query, search, scope));
        }
    }
}
