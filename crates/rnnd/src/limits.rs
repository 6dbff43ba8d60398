//! The largest input that is accepted. A later release may raise these, and will not lower them.

/// Values in a row.
pub const MAX_DIM: usize = rnnd_distance::MAX_DIM;
/// Rows in an index.
pub const MAX_ROWS: usize = rnnd_graph::MAX_ROWS;
/// Shards in a sharded index.
pub const MAX_SHARDS: usize = 4096;
/// Neighbours asked for.
pub const MAX_K: usize = rnnd_graph::MAX_K;
/// Candidates kept by a search.
pub const MAX_BEAM: usize = rnnd_graph::MAX_BEAM;
/// Each of the paper's parameters S, R, T1 and T2.
pub const MAX_PAPER_PARAMETER: usize = rnnd_build::Schedule::MOST;
/// The length of a row or query under L2 and inner product, so that every distance fits an `f32`.
/// Cosine takes any finite row.
pub const MAX_LENGTH: f64 = rnnd_distance::MAX_LENGTH;
