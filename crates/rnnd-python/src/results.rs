//! Turns the hits of a search into the NumPy arrays of keys and distances that `Index` and `Cursor` return. A *key* is
//! the caller's unique name for a row of the index.

use pyo3::prelude::*;
use rnnd::__private::Searchable;
use rnnd::Hit;
use rnnd_support::reserve;

use crate::arrays::shaped;
use crate::error::Result;
use crate::keys::key_array;

/// The two arrays `(keys, distances)`.
pub type Pair<'py> = (Bound<'py, PyAny>, Bound<'py, PyAny>);

/// Returns the keys and distances of the `hits`, as arrays of this `shape`. A hit of `None` is padding: it gets an
/// infinite distance, and the padding key of [`key_array`], which is `None` or a number with all bits set.
pub fn pair<'a, 'py>(
    py: Python<'py>,
    index: &dyn Searchable,
    hits: impl Iterator<Item = Option<&'a Hit>> + Clone,
    shape: &[usize],
) -> Result<Pair<'py>> {
    let mut distances = Vec::new();
    reserve(&mut distances, shape.iter().product())?;
    distances.extend(hits.clone().map(|hit| hit.map_or(f32::INFINITY, |hit| hit.distance)));
    Ok((key_array(py, index, hits.map(|hit| hit.map(|hit| hit.id)), shape)?, shaped(py, distances, shape)?))
}

/// Returns the keys and distances of a batch as two matrices. `lists` has each query's hits, which make one matrix row.
///
/// Shorter lists are padded to the length of the longest. An empty batch gets the shape `(0, k)`. `is_single` says that
/// the query was one vector, and the arrays then have one axis.
pub fn table<'a, 'py>(
    py: Python<'py>,
    index: &dyn Searchable,
    lists: impl Iterator<Item = &'a [Hit]> + Clone,
    k: usize,
    is_single: bool,
) -> Result<Pair<'py>> {
    let shape = [lists.clone().count(), lists.clone().map(<[Hit]>::len).max().unwrap_or(k)];
    let padded = lists.flat_map(|hits| (0..shape[1]).map(move |rank| hits.get(rank)));
    pair(py, index, padded, &shape[usize::from(is_single)..])
}
