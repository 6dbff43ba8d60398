//! Makes filters from *masks*, which are columns with a boolean for each row, and catches a mask or a dict that was
//! passed where *keys* were expected. A key is the caller's unique name for a row, and is a whole number or a string.
//! The `filter` module calls both functions.

use numpy::PyArray1;
use numpy::prelude::*;
use pyo3::prelude::*;
use pyo3::types::PyMapping;
use rnnd::__private::Searchable;
use rnnd::{Index, KeyKind};
use rnnd_support::collect;

use crate::calling::{call, helper};
use crate::error::{Result, invalid, warn};
use crate::keys::Keys;

const NAME_THE_KEYS: &str = "to say which row each value is for, give their keys too: filter(keys, mask=mask)";

/// Returns a filter of the rows for which `mask` is true.
///
/// With `keys`, `mask[i]` belongs to `keys[i]`. Otherwise it belongs to the row whose id (the index's number for it) is
/// `i`, and the mask must have exactly one value for each id from 0 to the highest that the index has had.
pub fn filter(
    index: &dyn Searchable,
    mask: &Bound<'_, PyAny>,
    keys: Option<&Bound<'_, PyAny>>,
) -> Result<rnnd::Filter> {
    let (py, parts) = (mask.py(), index.parts());
    let mask = call(&helper(py, "rnnd._labels", "as_mask")?, (mask,))?;
    let mask = mask.cast::<PyArray1<bool>>().map_err(PyErr::from)?.to_vec().map_err(invalid)?;
    let chosen = (0..mask.len()).filter(|&at| mask[at]);
    if let Some(keys) = Keys::optional(keys)? {
        if keys.len() != mask.len() {
            return Err(invalid(format!("the mask has {} values for {} keys", mask.len(), keys.len())));
        }
        return Ok(py.detach(|| rnnd::Filter::of_keys(parts, chosen.map(|at| keys.get(at))))?);
    }
    // A number key is its row's id. Rows with text keys get ids in order of arrival, and keep them when they are
    // updated by `upsert` or other rows are removed. But `rnnd.spark` numbers them shard by shard, and a sharded index
    // does not record what built it.
    if index.is_sharded() && index.key_kind() == KeyKind::Text {
        return Err(invalid(format!("the rows of shards with text keys have no order; {NAME_THE_KEYS}")));
    }
    let numbered = parts.iter().map(Index::next_id).max().unwrap_or(0);
    if numbered != mask.len() as u64 {
        let problem = format!("the mask has {} values, and the rows are numbered up to {numbered}", mask.len());
        return Err(invalid(format!("{problem}; {NAME_THE_KEYS}")));
    }
    if index.key_kind() == KeyKind::Text {
        return Ok(py.detach(|| rnnd::Filter::of_keys(parts, chosen.filter_map(|id| index.key(id as u64))))?);
    }
    if index.len() == mask.len() && !parts.iter().all(|part| part.ids().is_sorted()) {
        warn(py, &format!("the keys did not come in order, and mask[i] is taken for the key i; {NAME_THE_KEYS}"))?;
    }
    let numbers = collect(chosen.map(|id| id as u64))?;
    Ok(py.detach(|| rnnd::Filter::of_numbers(parts, numbers))?)
}

/// Checks that `object`, which has been read as these `keys`, is not really a mask of 0s and 1s or a dict of metadata
/// such as `{"year": 2024}`. It raises `ValueError` if the mistake is taken as certain: no key of the dict is in the
/// index, or the 0s and 1s are more than two and at least as many as the rows. It warns if the mistake is only likely.
pub fn check_meant_as_keys(index: &dyn Searchable, object: &Bound<'_, PyAny>, keys: &Keys) -> Result<()> {
    /// Nobody would list this many keys that are all 0 or 1, so such a list is probably a mask.
    const MANY: usize = 8;
    let is_mapping = keys.len() > 0 && object.cast::<PyMapping>().is_ok();
    let is_mask = keys.len() > 2 && matches!(keys, Keys::Numbers(numbers) if numbers.iter().all(|&number| number <= 1));
    let (problem, is_certain) = if is_mapping {
        let names_no_row = keys.iter().all(|key| !matches!(index.id_of(key), Ok(Some(_))));
        ("the filter is a dict, whose values mean nothing to an index; give a list of the allowed keys", names_no_row)
    } else if is_mask && keys.len() >= MANY.min(index.len()) {
        (
            "the filter's keys are all 0 or 1; if they are a mask, use index.filter(mask=values != 0)",
            keys.len() >= index.len(),
        )
    } else {
        return Ok(());
    };
    if is_certain { Err(invalid(problem)) } else { warn(object.py(), problem) }
}
