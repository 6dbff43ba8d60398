//! Choosing among a file's named columns, fields, tensors or data sets.

use super::sink::Keys;
use super::{Reader, Role};
use crate::Result;
use crate::error::{quoted, refuse};

/// Names that mark a column of ids.
const ID_NAMES: [&str; 4] = ["id", "_id", "key", "uuid"];
/// Names that mark the labels among several columns of text, the likeliest first.
const LABEL_NAMES: [&str; 5] = ["word", "token", "name", "label", "title"];
/// Names that mark a column of vectors, where lists of tokens or the like stand beside it.
const VECTOR_NAMES: [&str; 6] = ["embedding", "embeddings", "emb", "vector", "vectors", "values"];

pub(super) fn listed(names: &[String]) -> String {
    const SHOWN: usize = 12;
    let shown: Vec<_> = names.iter().take(SHOWN).map(quoted).collect();
    if names.is_empty() { "none".into() } else { shown.join(", ") + if names.len() > SHOWN { ", ..." } else { "" } }
}

pub(super) fn is_id_name(name: &str) -> bool {
    ID_NAMES.iter().any(|id| id.eq_ignore_ascii_case(name))
}

/// The position of `wanted`, by its exact name or else in any letter case.
pub(super) fn position(names: &[String], wanted: &str) -> Option<usize> {
    names
        .iter()
        .position(|name| name == wanted)
        .or_else(|| names.iter().position(|name| name.eq_ignore_ascii_case(wanted)))
}

impl Reader {
    /// Which of `candidates` holds the vectors. `what` is the format's word for one.
    pub(super) fn choose_vectors(
        &self,
        what: &str,
        candidates: &[String],
        role: Role,
        notes: &mut Vec<String>,
    ) -> Result<usize> {
        if let Some(wanted) = &self.column {
            let Some(at) = position(candidates, wanted) else {
                refuse!("it has no {what} of vectors named {}; it has {}", quoted(wanted), listed(candidates));
            };
            return Ok(at);
        }
        let by_role = match role {
            Role::Base => "train",
            Role::Queries => "test",
            Role::Neighbors => "neighbors",
        };
        let usual: Vec<usize> = VECTOR_NAMES.iter().filter_map(|name| position(candidates, name)).collect();
        match (position(candidates, by_role), candidates, &usual[..]) {
            (Some(at), ..) => Ok(at),
            (_, [], _) => refuse!("it has no {what} of vectors"),
            (_, [_], _) => Ok(0),
            (_, _, &[at])
                if !candidates.iter().enumerate().any(|(other, name)| other != at && name.contains("emb")) =>
            {
                notes.push(format!(
                    "took the {what} {} of {}; --column chooses",
                    quoted(&candidates[at]),
                    listed(candidates)
                ));
                Ok(at)
            }
            _ => refuse!("more than one {what} could hold the vectors ({}); choose with --column", listed(candidates)),
        }
    }

    /// Which of the single-valued `names` goes with each row, and as what. `is_text` tells them apart.
    pub(super) fn choose_keys(
        &self,
        names: &[String],
        is_text: &[bool],
        notes: &mut Vec<String>,
    ) -> Result<Option<(usize, Keys)>> {
        let mut texts: Vec<usize> = (0..names.len()).filter(|&at| is_text[at]).collect();
        if let Some(at) = LABEL_NAMES.iter().find_map(|name| position(names, name).filter(|&at| is_text[at])) {
            texts = vec![at];
        }
        match (self.id_column.as_deref(), names.iter().position(|name| is_id_name(name)), &texts[..]) {
            (Some(super::NO_IDS), ..) | (None, None, []) => Ok(None),
            (Some(wanted), ..) => match position(names, wanted) {
                Some(at) => Ok(Some((at, Keys::Ids))),
                None => refuse!("it has no column of ids named {}; it has {}", quoted(wanted), listed(names)),
            },
            (None, Some(at), _) => Ok(Some((at, Keys::Ids))),
            (None, None, &[at]) => Ok(Some((at, Keys::Labels))),
            (None, None, _) => {
                let texts: Vec<String> = texts.iter().map(|&at| names[at].clone()).collect();
                notes.push(format!(
                    "rows are numbered from 0; to use one of {} instead, pass --id-column",
                    listed(&texts)
                ));
                Ok(None)
            }
        }
    }
}
