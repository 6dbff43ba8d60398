//! How builds and searches read the user's vectors, or *rows*, from a [`RowSource`] without being generic over its
//! type. They see only a [`RowAccess`].
//!
//! Two kinds of rows are *in memory*, and are read directly. A *plain matrix* holds the rows' values back to back, in
//! one element type. *Compact* rows are compressed to about one byte a value, in one *record* for each row. Any other
//! rows are fetched from the source, by calling `RowSource::read`.
//!
//! A read that fails yields zeros for the rows that were not delivered, as do all later reads, and its error is
//! recorded. The build or search carries on until it next checks [`RowAccess::has_failed`] or finishes, and its result
//! is then replaced by the recorded error. This keeps error handling out of the inner loops.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use rnnd_distance::internal::{Kind, in_range};
use rnnd_distance::{Error, ErrorKind, Isa, MAX_DIM, Matrix, Result, Row, RowSource};
use rnnd_support::{OutOfMemory, Spill};

use crate::compact::CompactRows;
use crate::owned_matrix::OwnedMatrix;

/// The most rows that a source is asked for at a time. The bits of one `u64` track which of them it has delivered.
pub const BATCH: usize = 64;

/// A [`RowSource`] as a trait object, with its error type erased.
trait Reader {
    /// Calls `each(position in rows, matrix of that one row)` exactly once for each of up to [`BATCH`] `rows`, even if
    /// the source fails.
    fn read(&self, rows: &[u32], each: &mut dyn FnMut(usize, Matrix<'_>));
    fn prefetch(&self, rows: &[u32]);
    fn has_failed(&self) -> bool;
}

/// Implements [`Reader`] for a source, and records the source's first error.
struct Adapter<'a, S: RowSource + ?Sized> {
    source: &'a S,
    dim: usize,
    has_failed: AtomicBool,
    failure: Mutex<Option<S::Error>>,
}

impl<S: RowSource + ?Sized> Reader for Adapter<'_, S> {
    fn read(&self, rows: &[u32], each: &mut dyn FnMut(usize, Matrix<'_>)) {
        static ZEROS: [u8; MAX_DIM] = [0; MAX_DIM];
        // Bit `at` of `missing` is set until the source has delivered `rows[at]`.
        let (mut missing, mut wrong_dim) = (!u64::MAX.unbounded_shl(rows.len() as u32), None);
        let mut lend = |at: usize, row: Row<'_>| {
            let (bytes, kind) = row.parts();
            match Matrix::from_bytes(bytes, kind, self.dim).filter(|row| row.len() == 1) {
                Some(row) if at < BATCH && missing >> at & 1 == 1 => {
                    missing ^= 1 << at;
                    each(at, row);
                }
                Some(_) => {}
                None => wrong_dim = Some(bytes.len() / kind.size()),
            }
        };
        let failure = match (if self.has_failed() { Ok(()) } else { self.source.read(rows, &mut lend) }, wrong_dim) {
            (Err(error), _) => error,
            (_, Some(found)) => Error::Dimension { expected: self.dim, found }.into(),
            _ if missing == 0 => return,
            _ => ErrorKind::Mismatch.invalid("the source did not lend every row that it was asked for").into(),
        };
        self.failure.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(failure);
        self.has_failed.store(true, Relaxed);
        let zeros = Matrix::from_bytes(&ZEROS[..self.dim], Kind::U8, self.dim).expect("it is one whole row");
        (0..rows.len()).filter(|at| missing >> at & 1 == 1).for_each(|at| each(at, zeros));
    }

    fn prefetch(&self, rows: &[u32]) {
        self.source.prefetch(rows);
    }

    fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }
}

impl<'a, S: RowSource + ?Sized> Adapter<'a, S> {
    #[inline]
    fn new(source: &'a S) -> Self {
        Self { source, dim: source.dim(), has_failed: AtomicBool::new(false), failure: Mutex::new(None) }
    }

    /// Makes the [`RowAccess`] for the source. `reader` is this adapter itself, or a thread-safe wrapper around it.
    #[inline]
    fn access<'b>(&'b self, reader: &'b (dyn Reader + Sync)) -> Result<RowAccess<'b>> {
        if let Some(matrix) = self.source.as_matrix() {
            return Ok(RowAccess { reader: Some(reader), ..matrix.into() });
        }
        let (len, dim) = (self.source.len(), in_range("the dimension", self.dim, MAX_DIM)?);
        let row_size = self.source.bytes_per_row().clamp(1, 4 * MAX_DIM);
        let compact = self.source.as_compact().and_then(<dyn std::any::Any>::downcast_ref);
        Ok(RowAccess { matrix: None, compact, reader: Some(reader), len, dim, row_size })
    }

    /// Returns the source's recorded error if a read has failed, and otherwise the job's `outcome`.
    #[inline]
    fn finish<T>(self, outcome: Result<T>) -> Result<T, S::Error> {
        self.failure.into_inner().unwrap_or_else(PoisonError::into_inner).map_or_else(|| Ok(outcome?), Err)
    }
}

/// Makes a reader `Sync` by panicking if any thread but its creator uses it. This lets a search take a source that is
/// not `Sync`.
struct Confined<'a> {
    reader: &'a dyn Reader,
    thread: usize,
}

// SAFETY: `reader` need not be `Sync`, so only one thread may use it. Every use goes through `get`, which panics on any
// thread but the one that made this wrapper.
unsafe impl Sync for Confined<'_> {}

/// Returns a number that is unique among the running threads: the address of a thread-local variable.
#[inline]
fn this_thread() -> usize {
    thread_local!(static MARK: u8 = const { 0 });
    MARK.with(|mark| std::ptr::from_ref(mark).addr())
}

impl Confined<'_> {
    fn get(&self) -> &dyn Reader {
        assert_eq!(self.thread, this_thread(), "a search stays on its thread");
        self.reader
    }
}

impl Reader for Confined<'_> {
    fn read(&self, rows: &[u32], each: &mut dyn FnMut(usize, Matrix<'_>)) {
        self.get().read(rows, each);
    }

    fn prefetch(&self, rows: &[u32]) {
        self.get().prefetch(rows);
    }

    fn has_failed(&self) -> bool {
        self.get().has_failed()
    }
}

/// A handle through which builds and searches read rows, whether those are a plain matrix, [`CompactRows`] or any other
/// [`RowSource`].
#[derive(Clone, Copy)]
pub struct RowAccess<'a> {
    /// The rows, if they are a plain matrix. When `matrix` or `compact` is set, rows are read directly from it, and
    /// `reader` only receives prefetch hints.
    matrix: Option<Matrix<'a>>,
    compact: Option<&'a CompactRows>,
    reader: Option<&'a (dyn Reader + Sync)>,
    len: usize,
    dim: usize,
    row_size: usize,
}

impl<'a> From<Matrix<'a>> for RowAccess<'a> {
    #[inline]
    fn from(matrix: Matrix<'a>) -> Self {
        Self {
            matrix: Some(matrix),
            compact: None,
            reader: None,
            len: matrix.len(),
            dim: matrix.dim(),
            row_size: matrix.row_size(),
        }
    }
}

impl<'a> RowAccess<'a> {
    /// Runs a `job` that may read `source` from many threads.
    ///
    /// # Errors
    ///
    /// Fails with the first error of a read, or else with the job's error. A read also fails if the source leaves out a
    /// row or gives one of the wrong dimension. The job is not run if the source's dimension is out of range.
    pub fn shared<S, T>(source: &S, job: impl FnOnce(RowAccess<'_>) -> Result<T>) -> Result<T, S::Error>
    where
        S: RowSource<Error: Send> + Sync + ?Sized,
    {
        let adapter = Adapter::new(source);
        let outcome = adapter.access(&adapter).and_then(job);
        adapter.finish(outcome)
    }

    /// Runs a `job` that reads `source` only on this thread, so the source need not be `Sync`. Fetching rows from the
    /// source on another thread panics.
    ///
    /// # Errors
    ///
    /// Fails as [`Self::shared`] does.
    #[inline]
    pub fn local<S, T>(source: &S, job: impl FnOnce(RowAccess<'_>) -> Result<T>) -> Result<T, S::Error>
    where
        S: RowSource + ?Sized,
    {
        let adapter = Adapter::new(source);
        let outcome = adapter.access(&Confined { reader: &adapter, thread: this_thread() }).and_then(job);
        adapter.finish(outcome)
    }

    /// The number of rows.
    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    /// Whether there are no rows.
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// The number of values in a row.
    #[inline(always)]
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// The number of bytes in a row. Unless the rows are a plain matrix, this comes from `RowSource::bytes_per_row`.
    #[inline(always)]
    pub fn row_size(&self) -> usize {
        self.row_size
    }

    /// The rows as a plain matrix, or `None` if they are compact or must be fetched from the source.
    #[inline(always)]
    pub fn in_place(&self) -> Option<Matrix<'a>> {
        self.matrix
    }

    #[inline(always)]
    pub(crate) fn compact(&self) -> Option<&'a CompactRows> {
        self.compact
    }

    /// The bytes of all rows, if they lie back to back in memory, as a plain matrix or as compact records.
    #[inline(always)]
    pub(crate) fn bytes(&self) -> Option<&'a [u8]> {
        self.matrix.map(|matrix| matrix.bytes()).or(self.compact.map(|rows| &*rows.records))
    }

    /// Whether the rows are in memory, as a plain matrix or as compact records, so that the source is never asked for
    /// them.
    pub fn is_in_memory(&self) -> bool {
        self.bytes().is_some()
    }

    /// Returns the bytes from the first of `rows` to the last, for the caller to prefetch. The slice is empty unless
    /// the rows are in memory and that range holds at most twice as many rows as `rows` lists.
    #[inline]
    pub fn span(&self, rows: &[u32]) -> &'a [u8] {
        let (Some(bytes), Some(&first), Some(&last)) = (self.bytes(), rows.first(), rows.last()) else { return &[] };
        let is_dense = (first as usize..first as usize + 2 * rows.len()).contains(&(last as usize));
        if is_dense { &bytes[first as usize * self.row_size..(last as usize + 1) * self.row_size] } else { &[] }
    }

    /// Whether a read has failed. The job's result will then be discarded, so the job may stop early.
    pub fn has_failed(&self) -> bool {
        self.reader.is_some_and(|reader| reader.has_failed())
    }

    /// Tells the source that `rows` are about to be read, so that it can prefetch them.
    #[inline(always)]
    pub fn hint_prefetch(&self, rows: &[u32]) {
        self.reader.iter().for_each(|reader| reader.prefetch(rows));
    }

    /// Fetches `rows` that are not in memory, and calls `each(position in rows, matrix of that one row)` in any order.
    /// The rows are sorted, up to 4,096 at a time, before the source is asked for them, so that rows on the same page
    /// of its storage are read together.
    pub(crate) fn read(&self, rows: &[u32], each: &mut dyn FnMut(usize, Matrix<'_>)) {
        /// The most rows that are sorted together, which bounds the memory that sorting takes.
        const SORTED: usize = 64 * BATCH;
        let reader = self.reader.expect("rows that are not in place have a reader");
        // A search reads few rows at a time and must not allocate, so up to `BATCH` rows are sorted on the stack.
        let (mut few, mut many) =
            ([(0, 0); BATCH], vec![(0, 0); if rows.len() > BATCH { rows.len().min(SORTED) } else { 0 }]);
        for (first, rows) in (0..).step_by(SORTED).zip(rows.chunks(SORTED)) {
            let order = if rows.len() > BATCH { &mut many[..rows.len()] } else { &mut few[..rows.len()] };
            order.iter_mut().zip(rows.iter().zip(0u32..)).for_each(|(slot, (&row, at))| *slot = (row, at));
            order.sort_unstable();
            for batch in order.chunks(BATCH) {
                let sorted = std::array::from_fn::<_, BATCH, _>(|at| batch.get(at).map_or(0, |&(row, _)| row));
                reader.read(&sorted[..batch.len()], &mut |at, row| each(first + batch[at].1 as usize, row));
            }
        }
    }

    /// Converts `rows` to `f32`, and writes them to `out` back to back. Rows that are not in memory are fetched in
    /// batches.
    pub fn widen_all(&self, isa: Isa, rows: &[u32], out: &mut [f32]) {
        if self.is_in_memory() {
            return rows.iter().zip(out.chunks_exact_mut(self.dim)).for_each(|(&row, out)| self.widen(isa, row, out));
        }
        self.read(rows, &mut |at, one| one.widen_from(isa, 0, 0, &mut out[at * self.dim..][..self.dim]));
    }

    /// Converts one row to `f32`, and writes it to `out`.
    #[inline(always)]
    pub fn widen(&self, isa: Isa, row: u32, out: &mut [f32]) {
        match (self.matrix, self.compact) {
            (Some(matrix), _) => matrix.widen_from(isa, row as usize, 0, out),
            (_, Some(compact)) => compact.widen(row, out),
            _ => self.read(&[row], &mut |_, one| one.widen_from(isa, 0, 0, out)),
        }
    }

    /// Copies `rows`, in the order given, into memory from `spill`, which may be backed by a file. The rows of a plain
    /// matrix keep their element type, and any others become `f32`.
    ///
    /// # Errors
    ///
    /// Fails if memory runs out.
    pub fn gather(&self, rows: &[u32], spill: Spill<'_>) -> Result<OwnedMatrix, OutOfMemory> {
        let (isa, kind) = (Isa::current_or_scalar(), self.matrix.map_or(Kind::F32, |matrix| matrix.kind()));
        OwnedMatrix::from_runs(spill, kind, self.dim, rows.len(), |run, bytes| match self.matrix {
            Some(matrix) => (rows[run].iter().zip(bytes.chunks_exact_mut(matrix.row_size())))
                .for_each(|(&row, bytes)| bytes.copy_from_slice(matrix.row_bytes(row as usize))),
            None => self.widen_all(isa, &rows[run], bytemuck::cast_slice_mut(bytes)),
        })
    }
}

impl fmt::Debug for RowAccess<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "RowAccess({} x {})", self.len, self.dim)
    }
}
