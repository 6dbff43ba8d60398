//! This crate's `Layout`. It mirrors `rnnd_graph::Layout`, which the build acts on, and adds the names by which the
//! command line and Python choose a layout.

use std::fmt;
use std::str::FromStr;

use crate::error::out_of_range;
use crate::{Error, Result};

/// The way that an index's graph is laid out in memory. The layouts support the same operations, and trade memory for
/// speed. They differ in where they keep *codes*, the compressed rows that a search compares with the query.
///
/// The sizes below come on top of the rows themselves. Each layout has a name, which `Display` writes and `FromStr`
/// reads.
///
/// Use this type with everything in this crate. `rnnd_graph::Layout` has the same variants, but is a separate type, for
/// programs that call the core crates (`rnnd-distance`, `rnnd-graph` and `rnnd-build`) directly.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Layout {
    /// Chooses `Fast`, unless that would not speed up searches of these rows or would take over 4 GiB more than `Lean`.
    /// With `Preset::Paper`, or with Hamming or Jaccard distance, it chooses `Lean`. The choice does not depend on the
    /// machine, and each rebuild makes it afresh, except that an index built under the limit of `Builder::memory` is
    /// `Lean` and stays so. Named `auto`.
    #[default]
    Auto,
    /// Keeps a code for every distinct row, and beside it a short code for each of the row's neighbours. That makes
    /// searches about twice as fast as with `Lean`. Each row takes 400 bytes or more, up to about six bytes for each
    /// dimension. Hamming and Jaccard distance refuse this layout. Named `fast`.
    Fast,
    /// Keeps one code for every distinct row. Each row takes about 145 bytes, plus its code. Named `lean`.
    Lean,
}

impl Layout {
    /// Returns the same layout as the core crates' type.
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
