//! The C functions that search an index, and the options and hits that they share with the `cursor` module, whose
//! searches return a page of hits at a time.
//!
//! The *pointer contract* is the C caller's promise that each pointer is null or valid, as the crate root sets out.

mod cursor;
mod filter;

use std::cell::Cell;
use std::ffi::{c_int, c_void};
use std::mem::MaybeUninit;

use rnnd::Search;

use self::filter::FilterHandle;
use crate::error::{Outcome, Status, guarded};
use crate::index::{CallbackContext, IndexHandle};
use crate::pointers::{self, Growable};
use crate::rows::{self, RowList};

/// A row, or stored vector, that a search found.
#[repr(C)]
pub struct Hit {
    /// The row's id. If the rows have text keys, which are unique strings, `rnnd_key` gives the key for this id.
    pub id: u64,
    /// The row's distance from the query under the index's metric. It is measured on the stored row, which the index
    /// may have rounded, and is not an estimate.
    pub distance: f32,
}

/// The options of a search or a cursor. Set `size`, and leave any other field zero for its default.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct SearchOptions {
    /// Set this to `sizeof(rnnd_search_options)`.
    pub size: usize,
    /// The number of candidates that the search keeps. It is raised to `k`, the number of hits wanted, if it is less. A
    /// wider beam is slower and misses fewer neighbours. By default the index chooses it.
    pub beam: usize,
    /// The most hits to return that share one label (see `labels` in `rnnd_rows`). With 1, only the nearest row of each
    /// label is returned. Rows without a label are not limited. By default there is no limit.
    pub per_label: usize,
    /// If this is non-zero, the search scans all allowed rows instead of using the graph, and so misses none.
    pub exact: usize,
    /// An optional filter. The search returns only rows that it allows.
    pub filter: *const FilterHandle,
    /// An optional callback. The search returns only rows for whose id it returns non-zero. It may be called for any
    /// row, and more than once. Prefer `filter`, which is faster. If both are set, a row must pass both.
    pub allow: Option<extern "C" fn(id: u64, context: *mut c_void) -> c_int>,
    /// An optional callback that is called every few microseconds. Once it returns non-zero, the search fails with
    /// `RNND_ERROR_CANCELLED`.
    pub cancel: Option<extern "C" fn(context: *mut c_void) -> c_int>,
    /// The pointer that is passed to `allow` and `cancel`.
    pub context: *mut c_void,
}

// SAFETY: the struct is `repr(C)`, starts with its size, has no padding, and holds only integers, raw pointers and
// optional functions, for all of which zero is valid.
unsafe impl Growable for SearchOptions {
    const FIRST_SIZE: usize = size_of::<[usize; 8]>();
}

/// A search's C callbacks, wrapped as Rust closures. They live apart from the [`Search`], which only borrows them.
struct Callbacks<A, C> {
    allow: Option<A>,
    cancel: Option<C>,
}

impl SearchOptions {
    fn callbacks(self) -> Callbacks<impl Fn(u64) -> bool + Send + Sync, impl Fn() -> bool + Send + Sync> {
        let context = CallbackContext(self.context);
        Callbacks {
            allow: self.allow.map(|allow| move |id| allow(id, { context }.0) != 0),
            cancel: self.cancel.map(|cancel| move || context.is_cancelled(Some(cancel))),
        }
    }

    /// Converts these options to a search for `k` rows.
    ///
    /// # Safety
    ///
    /// `self.filter` must be null, or a handle that stays live for `'a`.
    #[inline]
    unsafe fn search<'a>(
        self,
        k: usize,
        callbacks: &'a Callbacks<impl Fn(u64) -> bool + Sync, impl Fn() -> bool + Sync>,
    ) -> Outcome<Search<'a>> {
        let given = |count: usize| (count > 0).then_some(count).into_iter();
        let search = if self.exact == 0 { Search::nearest(k) } else { Search::nearest(k).exact() };
        let search = given(self.per_label).fold(given(self.beam).fold(search, Search::beam), Search::per_label);
        let search = callbacks.allow.iter().fold(search, |search, allow| search.filter(allow));
        let search = callbacks.cancel.iter().fold(search, |search, cancel| search.cancel(cancel));
        if self.filter.is_null() {
            return Ok(search);
        }
        // SAFETY: the filter is not null, so the caller guarantees that it is a handle that stays live for `'a`.
        let filter = unsafe { pointers::value(self.filter, "filter") }?;
        Ok(search.only(&filter.0))
    }
}

/// Writes the `found` hits to the first of the `slots`, and returns their number.
#[inline]
fn write_hits(found: &[rnnd::Hit], slots: &mut [MaybeUninit<Hit>]) -> usize {
    slots.iter_mut().zip(found).map(|(slot, hit)| slot.write(Hit { id: hit.id, distance: hit.distance })).count()
}

/// Finds the `k` rows nearest to a `query` of `dim` floats, on the calling thread. It may miss some unless the option
/// `exact` is set. `options` may be null, for the defaults. For a query of another type, such as packed bits, use
/// `rnnd_search_batch`. Under `RNND_HAMMING` and `RNND_JACCARD`, each float stands for a byte of packed bits, and the
/// call fails unless each is a whole number from 0 to 255.
///
/// `hits` must have room for `k` hits, and gets them from nearest to farthest. `*count` is set to their number, which
/// is less than `k` only if the index and the options allow fewer rows.
///
/// The call fails with:
/// - `RNND_ERROR_MISMATCH` if `dim` is not the index's dimension, or if the filter was made for another index;
/// - `RNND_ERROR_VALUE` if the query holds NaN or infinity, or if its Euclidean norm is over 1e18 and the metric is not
///   `RNND_COSINE`;
/// - `RNND_ERROR_OUT_OF_RANGE` if `k` is 0, or if `k`, `beam` or `per_label` exceeds 16,777,216;
/// - `RNND_ERROR_CANCELLED` if `cancel` stops it.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_search(
    index: *const IndexHandle,
    query: *const f32,
    dim: usize,
    k: usize,
    options: *const SearchOptions,
    hits: *mut Hit,
    count: *mut usize,
) -> Status {
    // Each thread reuses one list of hits, to save an allocation. The list is taken out of the cell while it is in use,
    // so that a callback may start a search of its own.
    thread_local!(static SPARE_HITS: Cell<Vec<rnnd::Hit>> = const { Cell::new(Vec::new()) });
    guarded(|| {
        // SAFETY: by the pointer contract, each pointer is null or valid: `count` is writable, `index` is a live
        // handle, and `query` has `dim` floats.
        let (count, index, query) = unsafe {
            (
                pointers::result(count, 0, "count")?,
                pointers::value(index, "index")?,
                pointers::slice(query, dim, "query")?,
            )
        };
        // SAFETY: by the pointer contract, `options` is null or readable, and `hits` is null or has room for `k` hits.
        let (options, hits) = unsafe { (pointers::growable(options, "options")?, pointers::slots(hits, k, "hits")?) };
        let (callbacks, mut found) = (options.callbacks(), SPARE_HITS.try_with(Cell::take).unwrap_or_default());
        // SAFETY: by the pointer contract, the options' filter is null or stays live throughout the call.
        index.shared.search_with(query, &unsafe { options.search(k, &callbacks) }?, &mut found)?;
        *count = write_hits(&found, hits);
        let _thread_is_ending = SPARE_HITS.try_with(|spare| spare.set(found));
        Ok(())
    })
}

/// Finds the `k` rows nearest to each of the `queries`, which may have any element type. The work is shared among as
/// many threads as the index was built or opened with, and all of those may call the options' callbacks at once.
/// `options` and the failures are as for `rnnd_search`.
///
/// `hits` must have room for `k * queries->count` hits, and `counts` for `queries->count` numbers. The hits of query
/// `q` start at `hits[q * k]`, and `counts[q]` is set to their number.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_search_batch(
    index: *const IndexHandle,
    queries: *const RowList,
    k: usize,
    options: *const SearchOptions,
    hits: *mut Hit,
    counts: *mut usize,
) -> Status {
    guarded(|| {
        // SAFETY: by the pointer contract, `index` is null or a live handle. `queries`, its arrays and `options` are
        // null or readable throughout the call.
        let (index, queries, options) = unsafe {
            (pointers::value(index, "index")?, rows::read(queries)?, pointers::growable(options, "options")?)
        };
        let (callbacks, most) = (options.callbacks(), k.saturating_mul(queries.len()));
        // SAFETY: by the pointer contract, each pointer is null or valid: the options' filter stays live throughout the
        // call, and for each query `hits` has room for `k` hits and `counts` for one number.
        let (search, hits, counts) = unsafe {
            (
                options.search(k, &callbacks)?,
                pointers::slots(hits, most, "hits")?,
                pointers::slots(counts, queries.len(), "counts")?,
            )
        };
        let answer = || index.shared.search_batch(&queries, &search);
        let answers = if queries.len() > 1 { index.run(answer)? } else { answer()? };
        for ((found, hits), count) in answers.iter().zip(hits.chunks_mut(k.max(1))).zip(counts) {
            count.write(write_hits(found, hits));
        }
        Ok(())
    })
}
