//! Vectors that have a field for each value, such as `x0, x1, x2`, in a file whose fields have types.

use std::collections::BTreeMap;

use super::choice::{Field, Holds, is_vector_name, likely_lists, may_name_ids, position};
use super::options::{Options, Role};
use crate::Result;
use crate::error::{quoted, refuse};

/// Fewer fields than this make no series.
pub(super) const SERIES: usize = 3;

/// A name without its number.
pub(super) fn stem(name: &str) -> String {
    name.replace(|c: char| c.is_ascii_digit(), "").to_lowercase()
}

/// The number in a name.
pub(super) fn number(name: &str) -> Option<u64> {
    name.trim_matches(|c: char| !c.is_ascii_digit()).parse().ok()
}

/// Puts `places` in the order of the numbers that their names have.
pub(super) fn sort_by_number(places: &mut [usize], number: &dyn Fn(usize) -> Option<u64>) {
    places.sort_unstable_by_key(|&at| (number(at), at));
}

/// The fields of the values in order, unless a list has them.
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

/// The fields in a range, whose ends are counted from 1 or named.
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

fn likeliest(what: &str, fields: &[Field]) -> Result<Option<Vec<usize>>> {
    let mut by_stem = BTreeMap::<_, Vec<_>>::new();
    for (at, field) in fields.iter().enumerate().filter(|(_, field)| number(&field.name).is_some()) {
        by_stem.entry(stem(&field.name)).or_default().push(at);
    }
    let has_numbers = |at: &&usize| matches!(fields[**at].holds, Holds::Scalars | Holds::WholeNumbers);
    by_stem.retain(|stem, members| members.iter().filter(has_numbers).count() >= SERIES && !may_name_ids(stem));
    let lists = likely_lists(fields, Role::Base);
    let is_named = |stem: &str| stem.contains("emb") || is_vector_name(stem);
    // Beside a list, a series is a rival only if it is named as the vectors, or else has fractions and the list is not.
    let has_named_list = lists.iter().any(|&at| is_vector_name(&fields[at].name));
    let has_fractions = |members: &[usize]| members.len() > SERIES && fields[members[0]].holds == Holds::Scalars;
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
