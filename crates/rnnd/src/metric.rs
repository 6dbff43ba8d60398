//! The ways to measure distance, by their names.

use std::fmt;
use std::str::FromStr;

use crate::error::out_of_range;
use crate::{Error, Result};

/// How distance is measured. Under each, smaller is nearer.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Metric {
    /// The squared Euclidean distance. Named `l2`.
    #[default]
    L2,
    /// One minus the cosine of the angle. A zero row is at distance 1 from everything. Named `cosine`.
    Cosine,
    /// Minus the dot product. Named `ip`.
    InnerProduct,
    /// The number of bits in which two rows differ. Named `hamming`.
    ///
    /// The rows are of `u8`, with eight bits packed into each value, so the dimension counts bytes. Rows of `i8` are taken
    /// for those bytes less 128, which is how sentence-transformers gives them. A query that is given as `f32` has one
    /// value from 0 to 255 for each byte; [`Index::search_bits`](crate::Index::search_bits) takes the bytes themselves.
    Hamming,
    /// One minus the bits that two rows share over the bits that either has, also called Tanimoto distance. Two empty rows
    /// are at distance 0. Rows and queries are as under [`Hamming`](Self::Hamming). Named `jaccard`.
    Jaccard,
}

impl Metric {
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

    /// Whether it measures rows of packed bits.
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

    /// Also takes `euclidean`, `angular`, `dot` and `tanimoto`, in any letter case.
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
