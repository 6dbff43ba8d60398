//! This crate's `Metric`. It mirrors `rnnd_distance::Metric`, which does the measuring, and adds the names by which the
//! command line and Python choose a metric.

use std::fmt;
use std::str::FromStr;

use crate::error::out_of_range;
use crate::{Error, Result};

/// The way that an index measures distance. Under every metric, a smaller distance is nearer.
///
/// Each metric has a name, which `Display` writes and `FromStr` reads.
///
/// Use this type with everything in this crate. `rnnd_distance::Metric` has the same variants and distances, but is a
/// separate type, for programs that call the core crates (`rnnd-distance`, `rnnd-graph` and `rnnd-build`) directly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Metric {
    /// The squared Euclidean distance, `|a − b|²`. Named `l2`.
    #[default]
    L2,
    /// One minus the cosine of the angle between the rows. A zero row is at distance 1 from everything. Named `cosine`.
    Cosine,
    /// Minus the dot product. Named `ip`.
    InnerProduct,
    /// The number of bits in which two rows differ. Named `hamming`.
    ///
    /// The rows are of `u8`, with eight bits packed into each value, so the dimension counts bytes. In rows of `i8`, as
    /// sentence-transformers gives them, the value `v` stands for the byte `v + 128`. A query that is given as `f32`
    /// has one value from 0 to 255 for each byte; [`Index::search_bits`](crate::Index::search_bits) takes the bytes
    /// themselves.
    Hamming,
    /// `1 − (bits set in both rows) / (bits set in either row)`, also called Tanimoto distance. Two rows with no bit
    /// set are at distance 0. Rows and queries are given as for [`Hamming`](Self::Hamming). Named `jaccard`.
    Jaccard,
}

impl Metric {
    /// Returns the same metric as the core crates' type.
    #[inline]
    pub(crate) fn core(self) -> rnnd_distance::Metric {
        match self {
            Self::L2 => rnnd_distance::Metric::L2,
            Self::Cosine => rnnd_distance::Metric::Cosine,
            Self::InnerProduct => rnnd_distance::Metric::InnerProduct,
            Self::Hamming => rnnd_distance::Metric::Hamming,
            Self::Jaccard => rnnd_distance::Metric::Jaccard,
        }
    }

    /// Returns whether this metric measures rows of packed bits, as Hamming and Jaccard do.
    #[inline]
    pub fn is_for_bits(self) -> bool {
        self.core().is_for_bits()
    }
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::L2 => "l2",
            Self::Cosine => "cosine",
            Self::InnerProduct => "ip",
            Self::Hamming => "hamming",
            Self::Jaccard => "jaccard",
        })
    }
}

impl FromStr for Metric {
    type Err = Error;

    /// Reads a metric's name, or one of the aliases `euclidean`, `angular`, `dot` and `tanimoto`, in any letter case.
    fn from_str(name: &str) -> Result<Self> {
        match &*name.to_ascii_lowercase() {
            "l2" | "euclidean" => Ok(Self::L2),
            "cosine" | "angular" => Ok(Self::Cosine),
            "ip" | "dot" => Ok(Self::InnerProduct),
            "hamming" => Ok(Self::Hamming),
            "jaccard" | "tanimoto" => Ok(Self::Jaccard),
            _ => Err(out_of_range(format!(
                "there is no metric {name:?}; choose l2, cosine or ip, or for bits hamming or jaccard"
            ))),
        }
    }
}
