//! The largest inputs that rnnd accepts. A later release may raise these limits, and will not lower them.

/// The highest dimension, which is the number of values in a row.
pub const MAX_DIM: usize = rnnd_distance::MAX_DIM;
/// The most rows in one index, or in one shard.
pub const MAX_ROWS: usize = rnnd_graph::MAX_ROWS;
/// The most shards in a sharded index.
pub const MAX_SHARDS: usize = 4096;
/// The most neighbours that a search can ask for.
pub const MAX_K: usize = rnnd_graph::MAX_K;
/// The widest beam, which is the number of candidates that a search keeps.
pub const MAX_BEAM: usize = rnnd_graph::MAX_BEAM;
/// The highest value of each of the parameters S, R, T1 and T2 of [`Preset::Paper`](crate::Preset::Paper).
pub const MAX_PAPER_PARAMETER: usize = rnnd_build::Schedule::MOST;
/// The greatest Euclidean length of a row or query under L2 and inner product, so that every distance fits an `f32`.
/// Cosine accepts any finite row.
pub const MAX_LENGTH: f64 = rnnd_distance::MAX_LENGTH;
