//! Hits as the arrays of keys and distances that Python gets.

use pyo3::prelude::*;
use rnnd::__private::Searchable;
use rnnd::Hit;
use rnnd_support::reserve;

use crate::arrays::shaped;
use crate::error::Result;
use crate::keys::key_array;

/// `(keys, distances)`.
pub type Pair<'py> = (Bound<'py, PyAny>, Bound<'py, PyAny>);

/// Arrays of this `shape` for the `hits`. A place without a hit gets an infinite distance.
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

/// Arrays with a row for each of the `lists`, as wide as the longest, or `k` wide if there is none. If the query
/// `is_single`, they have one axis.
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
