//! Finds vectors that are stored with one field for each value, in Parquet, Arrow or JSON.
//!
//! A series is a set of numeric fields whose names differ only in a number, such as `x0, x1, x2`. The stem is the part
//! that the names share. The module `choice` asks here for a series before it looks for one field that has a whole list
//! in each row. Text tables have their own rules, in `text::roles`, and share only the helpers for names.

use std::collections::BTreeMap;

use super::choice::{Field, Holds, is_vector_name, likely_lists, may_name_ids, position};
use super::options::{Options, Role};
use crate::Result;
use crate::error::{quoted, refuse};

/// A series must have at least this many fields.
pub(super) const MIN_SERIES_LEN: usize = 3;

/// Returns `name` in lower case and without its digits, so `X12` gives `x`.
pub(super) fn stem(name: &str) -> String {
    name.replace(|c: char| c.is_ascii_digit(), "").to_lowercase()
}

/// Returns the number in `name`, or `None` unless the name has exactly one run of digits.
pub(super) fn number(name: &str) -> Option<u64> {
    name.trim_matches(|c: char| !c.is_ascii_digit()).parse().ok()
}

/// Sorts field `positions` by the number in each field's name, which `number` gives. Ties keep the file's order.
pub(super) fn sort_by_number(positions: &mut [usize], number: &dyn Fn(usize) -> Option<u64>) {
    positions.sort_unstable_by_key(|&at| (number(at), at));
}

/// Returns the positions of the fields that hold the vector's values, in order, or `None` if the vector is not stored
/// with a field for each value. `what` is the format's word for a field, for messages.
pub(super) fn choose(options: &Options, what: &str, fields: &[Field]) -> Result<Option<Vec<usize>>> {
    let cells = match &options.column {
        Some(wanted) => range(options, wanted, fields),
        None => likeliest(what, fields)?,
    };
    let is_number = |at: usize| matches!(fields[at].holds, Holds::Scalars | Holds::WholeNumbers);
    if let Some(&at) = cells.iter().flatten().find(|&&at| !is_number(at)) {
        refuse!(
            "the {what} {} is among the numbers and holds none; choose the vector with --column FIRST-LAST",
            quoted(&fields[at].name)
        );
    }
    Ok(cells)
}

/// Returns the positions in the inclusive range `wanted`, such as `2-129` (counted from 1) or `x0-x127`, without the id
/// column. Returns `None` if `wanted` is not such a range, or is itself a field's name.
fn range(options: &Options, wanted: &str, fields: &[Field]) -> Option<Vec<usize>> {
    let names = Vec::from_iter(fields.iter().map(|field| field.name.clone()));
    let by_number = |end: &str| end.parse::<usize>().ok()?.checked_sub(1).filter(|&at| at < names.len());
    let ends = |find: &dyn Fn(&str) -> Option<usize>| {
        wanted.match_indices('-').find_map(|(at, _)| find(&wanted[..at]).zip(find(&wanted[at + 1..])))
    };
    let (first, last) = ends(&by_number).or_else(|| ends(&|end| position(&names, end)))?;
    let cells = Vec::from_iter((first..=last).filter(|&at| options.id_column.as_ref() != Some(&names[at])));
    (position(&names, wanted).is_none() && !cells.is_empty()).then_some(cells)
}

/// Finds the series without help from the caller. Returns `None` if there is none, and fails if another series or a
/// field of lists could just as well hold the vectors.
fn likeliest(what: &str, fields: &[Field]) -> Result<Option<Vec<usize>>> {
    let mut by_stem = BTreeMap::<_, Vec<_>>::new();
    for (at, field) in fields.iter().enumerate().filter(|(_, field)| number(&field.name).is_some()) {
        by_stem.entry(stem(&field.name)).or_default().push(at);
    }
    let has_numbers = |at: &&usize| matches!(fields[**at].holds, Holds::Scalars | Holds::WholeNumbers);
    by_stem.retain(|stem, members| members.iter().filter(has_numbers).count() >= MIN_SERIES_LEN && !may_name_ids(stem));
    let lists = likely_lists(fields, Role::Base);
    let is_named = |stem: &str| stem.contains("emb") || is_vector_name(stem);
    // If a field of lists could hold the vectors, a series is ignored except in two cases, which make the file
    // ambiguous. In the first, the series is named like vectors, as `emb0` is. In the second, it has more than
    // `MIN_SERIES_LEN` fields and starts with a floating-point one, and no list is named like vectors.
    let has_named_list = lists.iter().any(|&at| is_vector_name(&fields[at].name));
    let has_fractions =
        |members: &[usize]| members.len() > MIN_SERIES_LEN && fields[members[0]].holds == Holds::Scalars;
    by_stem.retain(|stem, members| lists.is_empty() || is_named(stem) || !has_named_list && has_fractions(members));
    let mut all = Vec::from_iter(by_stem.into_values());
    all.iter_mut().for_each(|members| sort_by_number(members, &|at| number(&fields[at].name)));
    let describe = |members: &Vec<usize>| {
        format!("{}-{}", fields[members[0]].name.escape_debug(), fields[members[members.len() - 1]].name.escape_debug())
    };
    if all.len() > 1 || !all.is_empty() && !lists.is_empty() {
        let rivals = all.iter().map(describe).chain(lists.iter().map(|&at| quoted(&fields[at].name)));
        let rivals = Vec::from_iter(rivals.take(4)).join(" or ");
        refuse!("the vectors could be in the {what}s {rivals}; choose with --column");
    }
    Ok(all.pop())
}
