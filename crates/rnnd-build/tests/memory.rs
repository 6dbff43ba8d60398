//! Tests of builds and searches under a global allocator that tracks the bytes in use, and can refuse a chosen large
//! request. They check that each refusal becomes an error, and that the estimate of memory is close.

use std::alloc::{GlobalAlloc, Layout as Request, System};
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use rnnd_build::{Builder, Error, ErrorKind};
use rnnd_graph::{Layout, Matrix, Metric, RowSet, Scratch, Search};
use rnnd_support::random;

/// Only requests of at least this many bytes are counted and may be refused.
const LARGE: usize = 128 << 10;

static HELD: AtomicUsize = AtomicUsize::new(0);
static PEAK: AtomicUsize = AtomicUsize::new(0);
/// The number of large requests so far.
static REQUESTS: AtomicUsize = AtomicUsize::new(0);
/// The number of the large request to refuse, counted from 0.
static REFUSED: AtomicUsize = AtomicUsize::new(usize::MAX);
/// The allocator is shared by the whole process, so each test holds this lock while it runs.
static TURN: Mutex<()> = Mutex::new(());

struct Watched;

impl Watched {
    fn take(size: usize, allocate: impl FnOnce() -> *mut u8) -> *mut u8 {
        if size >= LARGE && REQUESTS.fetch_add(1, SeqCst) == REFUSED.load(SeqCst) {
            return std::ptr::null_mut();
        }
        PEAK.fetch_max(HELD.fetch_add(size, SeqCst) + size, SeqCst);
        allocate()
    }
}

// SAFETY: an allocator must return valid memory or null, and must not unwind. Each method passes its call on to
// `System` unchanged or returns null, and otherwise only updates atomic counters.
unsafe impl GlobalAlloc for Watched {
    unsafe fn alloc(&self, request: Request) -> *mut u8 {
        // SAFETY: `request` has a size other than zero, as the caller of `alloc` must guarantee.
        Self::take(request.size(), || unsafe { System.alloc(request) })
    }

    unsafe fn alloc_zeroed(&self, request: Request) -> *mut u8 {
        // SAFETY: `request` has a size other than zero, as the caller of `alloc_zeroed` must guarantee.
        Self::take(request.size(), || unsafe { System.alloc_zeroed(request) })
    }

    unsafe fn dealloc(&self, memory: *mut u8, request: Request) {
        HELD.fetch_sub(request.size(), SeqCst);
        // SAFETY: the caller guarantees that this allocator returned `memory` for this `request`, and all of its memory
        // comes from `System`.
        unsafe { System.dealloc(memory, request) }
    }
}

#[global_allocator]
static ALLOCATOR: Watched = Watched;

/// Returns synthetic rows that lie in a shifted subspace of at most 12 dimensions. The last hundred rows are equal.
fn values(rows: usize, dim: usize) -> Vec<f32> {
    let axes = Vec::from_iter((0..12 * dim as u64).map(|at| random::normal(0, at)));
    let row = |row: usize| {
        let weights: [f32; 12] = std::array::from_fn(|at| random::normal(1 + row.min(rows - 100) as u64, at as u64));
        axes.chunks(12).map(move |axis| 1.0 + axis.iter().zip(weights).map(|(a, b)| a * b).sum::<f32>())
    };
    (0..rows).flat_map(row).collect()
}

/// Runs `job` repeatedly, refusing each of its large requests in turn, and at last none. Checks that each refusal gives
/// a memory error, and returns the number of large requests.
fn refuse_each(mut job: impl FnMut() -> Result<(), Error>) -> usize {
    let refusals = (0..).take_while(|&refused| {
        REQUESTS.store(0, SeqCst);
        REFUSED.store(refused, SeqCst);
        let outcome = job();
        REFUSED.store(usize::MAX, SeqCst);
        let was_refused = REQUESTS.load(SeqCst) > refused;
        assert_eq!(outcome.map_err(|error| error.kind()), if was_refused { Err(ErrorKind::Memory) } else { Ok(()) });
        was_refused
    });
    refusals.count()
}

#[test]
fn a_build_fails_cleanly_at_each_large_allocation() {
    let _turn = TURN.lock();
    let (narrow, wide) = (values(34_000, 8), values(4200, 260));
    let (narrow, wide) = (Matrix::new(&narrow, 8).unwrap(), Matrix::new(&wide, 260).unwrap());
    let builder = |metric, layout| Builder::new().metric(metric).layout(layout).threads(1);
    assert!(refuse_each(|| builder(Metric::Cosine, Layout::Fast).build(narrow).map(drop)) > 20);
    assert!(refuse_each(|| builder(Metric::L2, Layout::Fast).build(wide).map(drop)) > 20);
    assert!(
        refuse_each(|| builder(Metric::InnerProduct, Layout::Lean)
            .sample_queries(wide.rows(0..200)?)
            .build(wide)
            .map(drop))
            > 20
    );
    assert!(refuse_each(|| builder(Metric::L2, Layout::Lean).knn_graph(&narrow.rows(0..17_000)?, 4).map(drop)) > 10);
}

#[test]
fn a_search_fails_cleanly_at_each_large_allocation() {
    let _turn = TURN.lock();
    let values = values(400_000, 6);
    let (rows, is_odd) = (Matrix::new(&values, 6).unwrap(), |row| row % 2 == 1);
    for layout in [Layout::Fast, Layout::Lean] {
        let graph = Builder::new().layout(layout).build(rows).unwrap();
        let searches = [
            Search::nearest(6000),
            Search::nearest(20_000).exact(),
            Search::within(f32::MAX),
            Search::nearest(3000).filter(&is_odd),
        ];
        for search in searches {
            assert!(refuse_each(|| graph.search(rows, &values[..6], &search, &mut Scratch::default()).map(drop)) > 0);
        }
        let filtered = || {
            let filter = graph.filter(RowSet::from_fn(rows.len(), |row| row % 9 == 0)?)?;
            graph.search(rows, &values[..6], &Search::nearest(9000).only(&filter), &mut Scratch::default()).map(drop)
        };
        assert!(refuse_each(filtered) > 1);
    }
}

#[test]
fn the_estimate_is_a_little_over_the_peak() {
    let _turn = TURN.lock();
    let values = values(150_000, 64);
    let rows = Matrix::new(&values, 64).unwrap();
    for layout in [Layout::Fast, Layout::Lean] {
        let builder = Builder::new().layout(layout).threads(2);
        let (estimate, before) = (builder.estimate(&rows).unwrap(), HELD.load(SeqCst));
        PEAK.store(0, SeqCst);
        let graph = builder.build(rows).unwrap();
        let peak = estimate.peak_bytes as f64 / (PEAK.load(SeqCst) - before) as f64;
        let size = estimate.graph_bytes as f64 / graph.bytes() as f64;
        assert!((1.0..1.3).contains(&peak) && (1.0..1.1).contains(&size), "{layout:?}: {peak} {size}");
    }
}
