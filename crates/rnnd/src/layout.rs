//! The two ways that an index can lie in memory.

use std::fmt;
use std::str::FromStr;

use crate::error::out_of_range;
use crate::{Error, Result};

/// How an index lies in memory. Both layouts do everything; they trade memory for speed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Layout {
    /// `Fast`, unless that would not pay on these rows or would add more than 4 GiB. The machine has no say, and
    /// each rebuild chooses anew. Named `auto`.
    #[default]
    Auto,
    /// With a code for every edge: about twice as fast to search, for 400 bytes a row or more, and at most about six
    /// for each dimension. Named `fast`.
    Fast,
    /// With a code for every row: about 140 bytes a row and the code. Named `lean`.
    Lean,
}

impl Layout {
    pub(crate) fn core(self) -> rnnd_graph::Layout {
        match self {
            Self::Auto => rnnd_graph::Layout::Auto,
            Self::Fast => rnnd_graph::Layout::Fast,
            Self::Lean => rnnd_graph::Layout::Lean,
        }
    }
}

impl fmt::Display for Layout {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_ascii_lowercase())
    }
}

impl FromStr for Layout {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let named = [Self::Auto, Self::Fast, Self::Lean]
            .into_iter()
            .find(|layout| layout.to_string().eq_ignore_ascii_case(name));
        named.ok_or_else(|| out_of_range(format!("there is no layout {name:?}; choose auto, fast or lean")))
    }
}
