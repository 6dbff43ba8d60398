//! The three ways to measure distance.

use std::fmt;
use std::str::FromStr;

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
}

impl Metric {
    #[inline]
    pub(crate) fn core(self) -> rnnd_distance::Metric {
        match self {
            Self::L2 => rnnd_distance::Metric::L2,
            Self::Cosine => rnnd_distance::Metric::Cosine,
            Self::InnerProduct => rnnd_distance::Metric::InnerProduct,
        }
    }
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::L2 => "l2",
            Self::Cosine => "cosine",
            Self::InnerProduct => "ip",
        })
    }
}

impl FromStr for Metric {
    type Err = Error;

    /// Also takes `euclidean`, `angular` and `dot`, in any letter case.
    fn from_str(name: &str) -> Result<Self> {
        match &*name.to_ascii_lowercase() {
            "l2" | "euclidean" => Ok(Self::L2),
            "cosine" | "angular" => Ok(Self::Cosine),
            "ip" | "dot" => Ok(Self::InnerProduct),
            _ => Err(Error::Invalid(format!("there is no metric {name:?}; choose l2, cosine or ip"))),
        }
    }
}
