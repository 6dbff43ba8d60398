//! Searches, filters and cursors.

use std::cell::Cell;
use std::ffi::{c_char, c_int, c_void};
use std::mem::MaybeUninit;
use std::ptr::null_mut;
use std::sync::Mutex;

use rnnd::{Cursor, Filter, Index, Search};

use crate::error::{Outcome, Status, bad_argument, guarded};
use crate::index::{CallbackContext, IndexHandle};
use crate::pointers::{self, Growable};
use crate::rows::{self, RowList};

/// A row that a search found.
#[repr(C)]
pub struct Hit {
    /// The row's id.
    pub id: u64,
    /// The row's true distance from the query.
    pub distance: f32,
}

/// The rows that a search may return. It serves the index that it was made for, also after changes, and any number of threads
/// may use it at once. Free it with `rnnd_filter_free`.
pub struct FilterHandle(Filter);

/// The options of a search. Set `size`, and leave any other field zero for its default.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct SearchOptions {
    /// `sizeof(rnnd_search_options)`.
    pub size: usize,
    /// The number of candidates to keep. A wider beam is slower and misses less.
    pub beam: usize,
    /// The most rows with one label to return. By default there is no limit.
    pub per_label: usize,
    /// Non-zero for a search that misses no row, by measuring all of them.
    pub exact: usize,
    /// Allows only this filter's rows.
    pub filter: *const FilterHandle,
    /// Allows only the rows for whose ids it returns non-zero. It may be asked about any row, more than once. A filter is faster.
    pub allow: Option<extern "C" fn(id: u64, context: *mut c_void) -> c_int>,
    /// Is asked every few microseconds. Once it returns non-zero, the search fails with `RNND_ERROR_CANCELLED`.
    pub cancel: Option<extern "C" fn(context: *mut c_void) -> c_int>,
    /// Is passed to `allow` and `cancel`.
    pub context: *mut c_void,
}

// SAFETY: the struct starts with its size, has no padding, and holds only numbers, raw pointers and optional functions.
unsafe impl Growable for SearchOptions {
    const FIRST_SIZE: usize = size_of::<[usize; 8]>();
}

/// A search's callbacks as Rust's closures.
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

    /// The search for `k` rows with these options.
    ///
    /// # Safety
    ///
    /// The options' filter must be null or live for `'a`.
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
        // SAFETY: the caller promises that a filter which is not null is a live handle.
        let filter = unsafe { pointers::value(self.filter, "filter") }?;
        Ok(search.only(&filter.0))
    }
}

/// Writes the `found` hits to the first of the `slots`, and returns their number.
#[inline]
fn write_hits(found: &[rnnd::Hit], slots: &mut [MaybeUninit<Hit>]) -> usize {
    slots.iter_mut().zip(found).map(|(slot, hit)| slot.write(Hit { id: hit.id, distance: hit.distance })).count()
}

/// Finds the `k` rows nearest to a `query` of `dim` floats, on the calling thread. It writes them to `hits` from near to far, and
/// sets `*count` to their number, which is less than `k` only if fewer rows are allowed. `options` may be null.
///
/// For a query of another type, such as packed bits, use `rnnd_search_batch`.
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
    // The list is taken out while it is in use, so that a callback may search too.
    thread_local!(static IDLE: Cell<Vec<rnnd::Hit>> = const { Cell::new(Vec::new()) });
    guarded(|| {
        // SAFETY: the arguments keep to the crate's contract, here and below.
        let (count, index, query) = unsafe {
            (
                pointers::result(count, 0, "count")?,
                pointers::value(index, "index")?,
                pointers::slice(query, dim, "query")?,
            )
        };
        // SAFETY: as above.
        let (options, hits) = unsafe { (pointers::growable(options, "options")?, pointers::slots(hits, k, "hits")?) };
        let (callbacks, mut found) = (options.callbacks(), IDLE.try_with(Cell::take).unwrap_or_default());
        // SAFETY: as above.
        index.shared.search_with(query, &unsafe { options.search(k, &callbacks) }?, &mut found)?;
        *count = write_hits(&found, hits);
        let _thread_is_ending = IDLE.try_with(|idle| idle.set(found));
        Ok(())
    })
}

/// Answers each of the `queries` as `rnnd_search` would, on the index's threads, which may all call the options' callbacks.
///
/// `hits` has room for `k` hits for each query, and those of query `q` start at `hits[q * k]`. `counts` gets each query's number.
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
        // SAFETY: the arguments keep to the crate's contract, here and below.
        let (index, queries, options) = unsafe {
            (pointers::value(index, "index")?, rows::read(queries)?, pointers::growable(options, "options")?)
        };
        let (callbacks, most) = (options.callbacks(), k.saturating_mul(queries.len()));
        // SAFETY: as above.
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

/// Sets `*filter` to the one that `make` gives for an `index`.
///
/// # Safety
///
/// The pointers must keep to the crate's contract, and `make` is called under it.
unsafe fn make_filter<T: Send>(
    index: *const IndexHandle,
    filter: *mut *mut FilterHandle,
    keys: Outcome<T>,
    make: impl FnOnce(&Index, T) -> rnnd::Result<Filter> + Send,
) -> Outcome {
    // SAFETY: the caller's promise is passed on.
    let (filter, index, keys) =
        unsafe { (pointers::result(filter, null_mut(), "filter")?, pointers::value(index, "index")?, keys?) };
    *filter = Box::into_raw(Box::new(FilterHandle(index.run(|| make(&index.shared.snapshot(), keys))?)));
    Ok(())
}

/// Sets `*filter` to one that allows the rows with one of the `length` `ids`, in an `index` whose keys are numbers.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_filter_ids(
    index: *const IndexHandle,
    ids: *const u64,
    length: usize,
    filter: *mut *mut FilterHandle,
) -> Status {
    // SAFETY: the arguments keep to the crate's contract.
    guarded(|| unsafe {
        make_filter(index, filter, pointers::slice(ids, length, "ids"), |index, ids| index.filter(ids.iter().copied()))
    })
}

/// Sets `*filter` to one that allows the rows with one of the `length` text `keys`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_filter_keys(
    index: *const IndexHandle,
    keys: *const *const c_char,
    length: usize,
    filter: *mut *mut FilterHandle,
) -> Status {
    // SAFETY: the arguments keep to the crate's contract.
    guarded(|| unsafe {
        make_filter(index, filter, pointers::texts(keys, length, "keys"), |index, keys| index.filter(keys))
    })
}

/// Sets `*filter` to one that allows the rows with one of the `length` `labels`.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_filter_labels(
    index: *const IndexHandle,
    labels: *const *const c_char,
    length: usize,
    filter: *mut *mut FilterHandle,
) -> Status {
    // SAFETY: the arguments keep to the crate's contract.
    guarded(|| unsafe {
        make_filter(index, filter, pointers::texts(labels, length, "labels"), |index, labels| {
            index.filter_labels(labels)
        })
    })
}

/// Frees a `filter`, unless it is null. No search may be using it. Cursors that were opened with it go on working.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_filter_free(filter: *mut FilterHandle) {
    // SAFETY: the argument keeps to the crate's contract.
    unsafe { pointers::free(filter) }
}

/// A query's nearest rows, a page at a time. It never repeats a row, in the end has given every allowed row, and keeps the index
/// as it was when it was opened. One call at a time may use it, from any thread. Free it with `rnnd_cursor_free`.
pub struct CursorHandle {
    /// The cursor borrows the callbacks, and is dropped before them since it is declared first.
    cursor: Mutex<Cursor<'static>>,
    _callbacks: std::sync::Arc<dyn Send + Sync>,
}

/// Sets `*cursor` to one for the one row in `query`. `options` may be null; its `beam` is for the first ten rows, and its
/// `context` must stay valid until the cursor is freed.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_cursor_open(
    index: *const IndexHandle,
    query: *const RowList,
    options: *const SearchOptions,
    cursor: *mut *mut CursorHandle,
) -> Status {
    /// The rows that the options' beam is meant for.
    const FIRST_PAGE: usize = 10;
    guarded(|| {
        // SAFETY: the arguments keep to the crate's contract, here and below.
        let (cursor, index) =
            unsafe { (pointers::result(cursor, null_mut(), "cursor")?, pointers::value(index, "index")?) };
        // SAFETY: as above.
        let (query, options) = unsafe { (rows::read(query)?, pointers::growable(options, "options")?) };
        let (snapshot, callbacks) = (index.shared.snapshot(), std::sync::Arc::new(options.callbacks()));
        let Some(values) =
            Some(query.for_metric(snapshot.metric())?).filter(|query| query.len() == 1).and_then(|query| query.get(0))
        else {
            return Err(bad_argument("a cursor takes exactly one query"));
        };
        // SAFETY: the handle keeps the callbacks alive for longer than the cursor. The search has no filter.
        let search = unsafe {
            SearchOptions { filter: std::ptr::null(), ..options }
                .search(FIRST_PAGE, &*std::sync::Arc::as_ptr(&callbacks))
        }?;
        // SAFETY: the filter keeps to the crate's contract, and the cursor gets a clone of it.
        let filter =
            (!options.filter.is_null()).then(|| unsafe { pointers::value(options.filter, "filter") }).transpose()?;
        let opened =
            Cursor::new(std::slice::from_ref(&snapshot), &values, &search, filter.map(|filter| filter.0.clone()))?;
        *cursor = Box::into_raw(Box::new(CursorHandle { cursor: Mutex::new(opened), _callbacks: callbacks }));
        Ok(())
    })
}

/// Writes the `cursor`'s next `size` rows to `hits` from near to far, and sets `*count` to their number, which is less only if no
/// more are left. After a failure, every later call fails too.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_cursor_next_page(
    cursor: *mut CursorHandle,
    size: usize,
    hits: *mut Hit,
    count: *mut usize,
) -> Status {
    guarded(|| {
        // SAFETY: the arguments keep to the crate's contract.
        let (count, handle, hits) = unsafe {
            (
                pointers::result(count, 0, "count")?,
                pointers::value(cursor, "cursor")?,
                pointers::slots(hits, size, "hits")?,
            )
        };
        let mut cursor = handle.cursor.try_lock().map_err(|_| bad_argument("the cursor is in use, or has failed"))?;
        *count = write_hits(&cursor.next_page(size)?, hits);
        Ok(())
    })
}

/// Frees a `cursor`, unless it is null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn rnnd_cursor_free(cursor: *mut CursorHandle) {
    // SAFETY: the argument keeps to the crate's contract.
    unsafe { pointers::free(cursor) }
}
