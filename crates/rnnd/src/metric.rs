//! The three ways to measure distance.

use std::fmt;
use std::str::FromStr;

use rnnd_distance::{Isa, Points};

use crate::limits::MAX_LENGTH;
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
    /// Checks a row or query, and returns its squared length.
    pub(crate) fn admit(self, isa: Isa, values: &[f32], row: usize) -> Result<f64> {
        let squared = Points::squared_length(isa, values);
        if !squared.is_finite() {
            let column = values.iter().position(|value| !value.is_finite()).unwrap_or(0);
            return Err(Error::NotFinite { row, column, value: values[column] });
        }
        if self != Self::Cosine && squared > MAX_LENGTH * MAX_LENGTH {
            return Err(Error::TooLong { row });
        }
        Ok(squared)
    }

    /// What a row is multiplied by to make the point that the graph is built on; zero if it has none.
    ///
    /// Inner product uses x/|x|², whose Euclidean neighbours are the rows that compete for the same queries.
    pub(crate) fn scale(self, squared_length: f64) -> f64 {
        /// Shorter rows are inverted as if they were this long, so that their points stay finite.
        const SHORTEST: f64 = 1e-30;
        let length = squared_length.sqrt();
        match self {
            Self::L2 => 1.0,
            _ if length == 0.0 => 0.0,
            Self::Cosine => 1.0 / length,
            Self::InnerProduct => 1.0 / (length * length.max(SHORTEST)),
        }
    }

    /// The distance when the row or the query is zero and has no point.
    pub(crate) fn distance_to_zero(self) -> f64 {
        if self == Self::Cosine { 1.0 } else { 0.0 }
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
