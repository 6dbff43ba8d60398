//! How builds and searches read a [`RowSource`], without being generic over it.
//!
//! A read that fails gives rows of zeros, and its error is kept. The work goes on until it next looks, and its result
//! is then replaced by that error. So no inner loop has a way out to pay for.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Mutex, PoisonError};

use rnnd_distance::internal::{Kind, in_range};
use rnnd_distance::{Error, ErrorKind, Isa, MAX_DIM, Matrix, Result, Row, RowSource};
use rnnd_support::{OutOfMemory, Spill};

use crate::compact::CompactRows;
use crate::owned_matrix::OwnedMatrix;

/// The most rows that a source is asked for at a time: one for each bit of a word.
pub const BATCH: usize = 64;

/// A source without its type.
trait Reader {
    /// Calls `each` exactly once for each of up to [`BATCH`] `rows`, with a matrix of that one row.
    fn read(&self, rows: &[u32], each: &mut dyn FnMut(usize, Matrix<'_>));
    fn prefetch(&self, rows: &[u32]);
    fn has_failed(&self) -> bool;
}

struct Adapter<'a, S: RowSource + ?Sized> {
    source: &'a S,
    dim: usize,
    has_failed: AtomicBool,
    failure: Mutex<Option<S::Error>>,
}

impl<S: RowSource + ?Sized> Reader for Adapter<'_, S> {
    fn read(&self, rows: &[u32], each: &mut dyn FnMut(usize, Matrix<'_>)) {
        static ZEROS: [u8; MAX_DIM] = [0; MAX_DIM];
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

    /// `reader` stands for this one.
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

    #[inline]
    fn finish<T>(self, outcome: Result<T>) -> Result<T, S::Error> {
        self.failure.into_inner().unwrap_or_else(PoisonError::into_inner).map_or_else(|| Ok(outcome?), Err)
    }
}

/// A reader that only the thread which made it may use.
struct Confined<'a> {
    reader: &'a dyn Reader,
    thread: usize,
}

// SAFETY: every use of `reader` is through `get`, which refuses any other thread.
unsafe impl Sync for Confined<'_> {}

/// Differs among the threads that are alive.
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

/// Rows of any source.
#[derive(Clone, Copy)]
pub struct RowAccess<'a> {
    /// If one of these is there, `reader` only hears of prefetches.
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
    pub fn shared<S, T>(source: &S, job: impl FnOnce(RowAccess<'_>) -> Result<T>) -> Result<T, S::Error>
    where
        S: RowSource<Error: Send> + Sync + ?Sized,
    {
        let adapter = Adapter::new(source);
        let outcome = adapter.access(&adapter).and_then(job);
        adapter.finish(outcome)
    }

    /// Runs a `job` that reads `source` only on this thread.
    #[inline]
    pub fn local<S, T>(source: &S, job: impl FnOnce(RowAccess<'_>) -> Result<T>) -> Result<T, S::Error>
    where
        S: RowSource + ?Sized,
    {
        let adapter = Adapter::new(source);
        let outcome = adapter.access(&Confined { reader: &adapter, thread: this_thread() }).and_then(job);
        adapter.finish(outcome)
    }

    #[inline(always)]
    pub fn len(&self) -> usize {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline(always)]
    pub fn dim(&self) -> usize {
        self.dim
    }

    /// Bytes in a row.
    #[inline(always)]
    pub fn row_size(&self) -> usize {
        self.row_size
    }

    /// The rows, if they can be read in place.
    #[inline(always)]
    pub fn in_place(&self) -> Option<Matrix<'a>> {
        self.matrix
    }

    #[inline(always)]
    pub(crate) fn compact(&self) -> Option<&'a CompactRows> {
        self.compact
    }

    /// The bytes of all rows, if they lie back to back in some form.
    #[inline(always)]
    pub(crate) fn bytes(&self) -> Option<&'a [u8]> {
        self.matrix.map(|matrix| matrix.bytes()).or(self.compact.map(|rows| &*rows.records))
    }

    /// Whether the rows lie back to back in some form, so that no source has to be asked for them.
    pub fn is_in_memory(&self) -> bool {
        self.bytes().is_some()
    }

    /// For prefetching: the bytes from the first of `rows` to the last, if those are in memory and nearly consecutive.
    #[inline]
    pub fn span(&self, rows: &[u32]) -> &'a [u8] {
        let (Some(bytes), Some(&first), Some(&last)) = (self.bytes(), rows.first(), rows.last()) else { return &[] };
        let is_dense = (first as usize..first as usize + 2 * rows.len()).contains(&(last as usize));
        if is_dense { &bytes[first as usize * self.row_size..(last as usize + 1) * self.row_size] } else { &[] }
    }

    /// Whether a read has failed, so that the work is in vain.
    pub fn has_failed(&self) -> bool {
        self.reader.is_some_and(|reader| reader.has_failed())
    }

    /// Tells the source of `rows` that are about to be read.
    #[inline(always)]
    pub fn announce(&self, rows: &[u32]) {
        self.reader.iter().for_each(|reader| reader.prefetch(rows));
    }

    /// For rows that have no [bytes](Self::bytes): passes on each of `rows` as a matrix of one, with its position, in any
    /// order. The source is asked for them in ascending order, so that it meets each of its pages once.
    pub(crate) fn read(&self, rows: &[u32], each: &mut dyn FnMut(usize, Matrix<'_>)) {
        /// The most rows that are sorted together, which bounds the memory for that.
        const SORTED: usize = 64 * BATCH;
        let reader = self.reader.expect("rows that are not in place have a reader");
        // A search reads few rows at a time, and allocates nothing.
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

    /// Writes `rows` as `f32`, back to back. A source is asked for many at once.
    pub fn widen_all(&self, isa: Isa, rows: &[u32], out: &mut [f32]) {
        if self.is_in_memory() {
            return rows.iter().zip(out.chunks_exact_mut(self.dim)).for_each(|(&row, out)| self.widen(isa, row, out));
        }
        self.read(rows, &mut |at, one| one.widen_from(isa, 0, 0, &mut out[at * self.dim..][..self.dim]));
    }

    /// Writes a row as `f32`.
    #[inline(always)]
    pub fn widen(&self, isa: Isa, row: u32, out: &mut [f32]) {
        match (self.matrix, self.compact) {
            (Some(matrix), _) => matrix.widen_from(isa, row as usize, 0, out),
            (_, Some(compact)) => compact.widen(row, out),
            _ => self.read(&[row], &mut |_, one| one.widen_from(isa, 0, 0, out)),
        }
    }

    /// A copy of `rows`, in that order.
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
