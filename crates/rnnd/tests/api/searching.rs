//! Tests the options of a search (beams, filters, ranges, batches, tuning and budgets), and its use of memory.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::sync::LazyLock;

use rnnd::{IdSet, Index, Metric, Rows, Search};

use crate::support::{METRICS, Rng, build, build_as, bytes, distance, find, recall, recall_among, rows};

static BASE: LazyLock<Vec<Vec<f32>>> = LazyLock::new(|| Rng(1).sheet(40_000, 48));
static QUERIES: LazyLock<Vec<Vec<f32>>> = LazyLock::new(|| Rng(2).sheet(40, 48));
static INDEX: LazyLock<Index> = LazyLock::new(|| build_as(rnnd::Layout::Fast, Metric::L2, &BASE));
static LEAN: LazyLock<Index> = LazyLock::new(|| build_as(rnnd::Layout::Lean, Metric::L2, &BASE));

#[test]
fn distances_are_the_true_ones() {
    for metric in METRICS {
        for hit in build(metric, &BASE[..3000]).search(&QUERIES[0], 20).unwrap() {
            let truth = distance(metric, &QUERIES[0], &BASE[hit.id as usize]);
            assert!((f64::from(hit.distance) - truth).abs() <= 1e-5 * truth.abs(), "{metric}");
        }
    }
}

#[test]
fn any_k_works_and_a_narrow_beam_is_raised_to_it() {
    for k in [1, 10, 100] {
        assert!(recall_among(&*INDEX, &BASE, &QUERIES, k, Search::nearest(k), |_| true) >= 0.97);
        assert_eq!(
            find(&INDEX, &QUERIES[0], Search::nearest(k).beam(1)),
            find(&INDEX, &QUERIES[0], Search::nearest(k).beam(k))
        );
    }
}

#[test]
fn a_wider_beam_finds_more_and_never_costs_much_more_than_a_scan() {
    // In the fast layout, the estimate for each edge counts as a distance although it costs only a fraction of one.
    // That layout is therefore allowed more distances for each row.
    for (index, most_per_row) in [(&INDEX, 4), (&LEAN, 2)] {
        let effort = |search| index.search_counted(&QUERIES[0], &search, &mut Vec::new()).unwrap().distance_evals;
        for beam in [300, 3000, 30_000, 33_000, 39_999] {
            let distances = effort(Search::nearest(10).beam(beam));
            assert!(distances <= most_per_row * BASE.len() as u64, "{} {beam}: {distances}", index.layout());
            assert_eq!(recall(&**index, &BASE, &QUERIES[..3], 10, beam), 1.0);
        }
        assert!(effort(Search::nearest(10).beam(300)) < BASE.len() as u64);
        assert!(recall(&**index, &BASE, &QUERIES[..3], 400, 500) >= 0.98);
    }
}

#[test]
fn whole_numbers_are_measured_as_floats_would_be() {
    // The squared distance between an even and an odd row is too large for an `f32` to hold exactly, so an integer sum
    // and a float sum could differ.
    let row = |row: usize| Vec::from_iter((0..700).map(|at| [(row * at % 7) as u8, 255 - (row % 3) as u8][row % 2]));
    let bytes = Vec::from_iter((0..200).flat_map(row));
    let floats = Vec::from_iter(bytes.iter().map(|&byte| f32::from(byte)));
    let lean = || Index::builder().layout(rnnd::Layout::Lean);
    let indexes = [Rows::new(&bytes, 700), Rows::new(&floats, 700)].map(|rows| lean().build(rows.unwrap()).unwrap());
    let [whole, plain] = indexes.map(|index| [4, 150].map(|k| find(&index, &floats[1400..2100], Search::nearest(k))));
    assert_eq!(whole, plain);
}

#[test]
fn a_degree_limit_saves_distances() {
    for index in [&INDEX, &LEAN] {
        let evals = |edges| {
            index.search_batch(&rows(&QUERIES), &Search::nearest(10).max_degree(edges)).unwrap().distance_evals()
        };
        assert!(evals(8) < evals(16) && evals(16) < evals(32) && evals(32) == evals(1000));
    }
}

#[test]
fn a_query_gets_the_same_answer_alone_or_in_a_batch() {
    let (wide, queries) = (build(Metric::Cosine, &Rng(1).sheet(5000, 256)), Rng(2).sheet(150, 256));
    for search in [Search::nearest(10).beam(10), Search::within(0.2), Search::nearest(5).filter(&|id| id % 3 == 0)] {
        let batch = wide.search_batch(&rows(&queries), &search).unwrap();
        assert!(queries.iter().zip(batch.iter()).all(|(query, hits)| find(&wide, query, search) == hits));
    }
}

#[test]
fn filters_keep_recall_at_any_share_near_or_far() {
    let mut by_first: Vec<u64> = (0..BASE.len() as u64).collect();
    by_first.sort_by(|&a, &b| BASE[a as usize][0].total_cmp(&BASE[b as usize][0]));
    for one_in in [2, 10, 100, 1000, 10_000] {
        let scattered: Vec<u64> = (0..BASE.len() as u64).step_by(one_in).collect();
        for ids in [&scattered, &by_first[..scattered.len()]] {
            let mut allowed = vec![false; BASE.len()];
            ids.iter().for_each(|&id| allowed[id as usize] = true);
            let (allow, set) = (|id: u64| allowed[id as usize], ids.iter().copied().collect::<IdSet>());
            for search in [Search::nearest(10).filter(&allow), Search::nearest(10).among(&set)] {
                for index in [&INDEX, &LEAN] {
                    assert!(recall_among(&**index, &BASE, &QUERIES, 10, search, allow) >= 0.97, "one in {one_in}");
                }
            }
        }
    }
    assert_eq!(find(&INDEX, &QUERIES[0], Search::nearest(10).filter(&|_| false)), []);
}

#[test]
fn a_loose_filter_does_not_scan() {
    // The fast layout gets a looser limit, since each of its cheap estimates for an edge counts as a distance.
    for (index, divisor) in [(&LEAN, 8), (&INDEX, 4)] {
        let answers = index.search_batch(&rows(&QUERIES), &Search::nearest(10).filter(&|id| id % 2 == 0)).unwrap();
        assert!(answers.distance_evals() < (QUERIES.len() * BASE.len() / divisor) as u64);
    }
}

#[test]
fn range_search_finds_all_within_the_radius() {
    for metric in METRICS {
        let (base, mut found, mut wanted) = (&BASE[..20_000], 0, 0);
        let index = build(metric, base);
        for (query, inside) in QUERIES.iter().zip([0, 1, 10, 60, 200, 3000].into_iter().cycle()) {
            let mut all: Vec<f64> = base.iter().map(|row| distance(metric, query, row)).collect();
            all.sort_by(f64::total_cmp);
            let radius = if inside == 0 { all[0] - 0.01 } else { all[inside - 1].midpoint(all[inside]) } as f32;
            let hits = find(&index, query, Search::within(radius));
            assert!(
                hits.len() <= inside && hits.iter().all(|hit| hit.distance <= radius) && hits.len() >= inside * 8 / 10,
                "{metric} {inside}"
            );
            (found, wanted) = (found + hits.len(), wanted + inside);
        }
        assert!(found * 100 >= wanted * 99, "{metric}: {found} of {wanted}");
    }
}

#[test]
fn a_filter_may_search_or_panic() {
    let nested = |id: u64| INDEX.search(&QUERIES[1], 1).unwrap()[0].id != id;
    assert_eq!(
        find(&INDEX, &QUERIES[1], Search::nearest(1).filter(&nested))[0],
        INDEX.search(&QUERIES[1], 2).unwrap()[1]
    );
    let before = INDEX.search(&QUERIES[0], 10).unwrap();
    let fails = |id: u64| id != before[3].id || panic!("the caller's own fault");
    assert!(std::panic::catch_unwind(|| find(&INDEX, &QUERIES[0], Search::nearest(10).filter(&fails))).is_err());
    assert_eq!(INDEX.search(&QUERIES[0], 10).unwrap(), before);
}

#[test]
fn tuning_lands_near_the_request_on_unseen_queries_and_is_saved() {
    let (base, seen, unseen) = (&BASE[..24_000], Rng(3).sheet(1500, 48), Rng(4).sheet(1000, 48));
    let mut index = build(Metric::L2, base);
    for (request, queries) in [(0.9, None), (0.97, Some(&rows(&seen)))] {
        let tuning = index.tune(request, 10, queries).unwrap();
        let loaded = Index::from_bytes(&bytes(&index)).unwrap();
        assert_eq!((loaded.default_beam(10), loaded.stats().max_degree), (tuning.beam, tuning.max_degree));
        let reached = recall_among(&loaded, base, &unseen, 10, Search::nearest(10), |_| true);
        assert!((reached - request).abs() <= 0.01, "{reached} for {request}");
    }
    assert_eq!(recall(&index, base, &QUERIES, 10, base.len()), 1.0);
}

thread_local! {
    static ALLOCATIONS: Cell<usize> = const { Cell::new(0) };
    /// The bytes that this thread has allocated, less those that it has freed.
    static HELD: Cell<isize> = const { Cell::new(0) };
}

/// The system's allocator, with counts for each thread.
struct Counting;

// SAFETY: every call is passed on unchanged to the system's allocator, which keeps the contract of `GlobalAlloc`. The
// counters are constant-initialised thread locals, so updating them does not allocate.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.set(ALLOCATIONS.get() + 1);
        HELD.set(HELD.get() + layout.size() as isize);
        // SAFETY: the caller guarantees that `layout` has a non-zero size, which is all that `System.alloc` requires.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        HELD.set(HELD.get() - layout.size() as isize);
        // SAFETY: the caller guarantees that `pointer` came from this allocator, and hence from `System`, with this
        // `layout`.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

#[test]
fn a_warm_search_allocates_nothing() {
    let mut hits = Vec::new();
    let mut pass = || {
        let before = ALLOCATIONS.get();
        QUERIES.iter().for_each(|query| INDEX.search_with(query, &Search::nearest(10), &mut hits).unwrap());
        ALLOCATIONS.get() - before
    };
    assert!(pass() > 0);
    assert_eq!(pass(), 0);
}

#[test]
fn a_huge_query_leaves_no_huge_scratch_behind() {
    find(&INDEX, &QUERIES[0], Search::nearest(10));
    let before = HELD.get();
    assert_eq!(find(&INDEX, &QUERIES[0], Search::nearest(30_000)).len(), 30_000);
    assert!(HELD.get() <= before);
}

#[test]
fn a_budget_stops_a_search_and_says_so() {
    for (index, search) in
        [(&INDEX, Search::nearest(10)), (&LEAN, Search::nearest(10)), (&LEAN, Search::nearest(10).exact())]
    {
        let (mut hits, mut cut) = (Vec::new(), Vec::new());
        let whole = index.search_counted(&QUERIES[0], &search, &mut hits).unwrap();
        let effort = index.search_counted(&QUERIES[0], &search.budget(whole.distance_evals / 3), &mut cut).unwrap();
        assert!(
            !whole.ran_out && effort.ran_out && effort.distance_evals < whole.distance_evals / 2 && !cut.is_empty()
        );
        assert!(!index.search_counted(&QUERIES[0], &search.budget(100_000), &mut cut).unwrap().ran_out && cut == hits);
    }
}
