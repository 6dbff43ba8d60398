//! Lets a program that manages its own threads keep all of rnnd's work on the calling thread.

use rnnd_distance::Result;
use rnnd_support::Threads;

/// Runs `job` and returns its result. Calls to rnnd within `job` work on the calling thread alone, and start no thread.
/// That suits a program that must control its own threads, such as a PostgreSQL extension.
///
/// A call in the job that explicitly asks for several threads still gets them. If the calling thread is a worker of a
/// rayon pool with several threads, it cannot leave that pool, and the job then runs on one other thread.
///
/// ```
/// use rnnd_graph::{Graph, Matrix, Metric, on_calling_thread};
///
/// let rows = Matrix::new(&[0.0f32, 1.0, 2.0], 1)?;
/// let graph = Graph::without_edges(&rows, Metric::L2)?;
/// on_calling_thread(|| graph.verify(rows))??;
/// # Ok::<(), rnnd_graph::Error>(())
/// ```
///
/// # Errors
///
/// Fails only if the job must run on another thread, as described above, and the system will not start one.
pub fn on_calling_thread<T: Send>(job: impl FnOnce() -> T + Send) -> Result<T> {
    Ok(Threads::ONE.run(job)?.0)
}
