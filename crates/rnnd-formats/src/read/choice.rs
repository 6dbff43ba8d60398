//! Choosing among a file's named columns, fields, tensors or data sets.
//!
//! Each is taken as the vectors or the keys, or is named in a note. If one that would be left out looks more like
//! the vectors than the one taken, the file is refused.

use super::keys::KeyRole;
use super::options::{NO_IDS, Options, Role};
use super::sink::Sink;
use crate::Result;
use crate::error::{listed, quoted, refuse};

/// Names that mark a column of ids. A service's `custom_id` is the caller's own, so it outranks the rest.
const CALLERS_ID: &str = "custom_id";
const ID_NAMES: [&str; 6] = ["id", "_id", "key", "uuid", "ids", "keys"];
/// Last words of names that may mark one, as in `doc_id`, and names that may mark a data frame's index.
const ID_WORDS: [&str; 10] = ["id", "key", "uuid", "uid", "guid", "oid", "pk", "sku", "docid", "ids"];
const INDEX_NAMES: [&str; 4] = ["index", "idx", "__index_level_0__", ""];
/// Names that mark the labels among several columns of text, the likeliest first.
const LABEL_NAMES: [&str; 5] = ["word", "token", "name", "label", "title"];
/// Last words of names that mark the vectors, and of those that mark other lists of whole numbers.
const VECTOR_WORDS: [&str; 8] = ["embedding", "embeddings", "emb", "vector", "vectors", "vec", "values", "features"];
const TOKEN_WORDS: [&str; 10] =
    ["ids", "id", "tokens", "token", "mask", "labels", "tags", "indices", "offsets", "shape"];

/// What a field holds, going by its type or its first values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Holds {
    Vectors,
    /// Lists of whole numbers, which may be vectors or may be tokens.
    WholeLists,
    Text,
    WholeNumbers,
    /// Single values that are keys only if they are named so.
    Scalars,
    Other,
}

pub(super) struct Field {
    pub name: String,
    pub holds: Holds,
}

/// The fields that go with each row: each one's position, and its slot in the sink's keys.
pub(super) type KeySlots = Vec<(usize, usize)>;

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

/// The last word of `docId`, `doc_id` or `meta.doc id`, in lower case.
fn last_word(name: &str) -> String {
    let part = name.rsplit(|c: char| !c.is_alphanumeric()).find(|part| !part.is_empty()).unwrap_or("");
    let hump = part.as_bytes().array_windows().rposition(|[a, b]| a.is_ascii_lowercase() && b.is_ascii_uppercase());
    part[hump.map_or(0, |at| at + 1)..].to_lowercase()
}

pub(super) fn is_vector_name(name: &str) -> bool {
    VECTOR_WORDS.contains(&&*last_word(name))
}

pub(super) fn may_name_ids(name: &str) -> bool {
    ID_WORDS.contains(&&*last_word(name))
}

fn names(fields: &[Field], places: impl IntoIterator<Item = usize>) -> Vec<String> {
    places.into_iter().map(|at| fields[at].name.clone()).collect()
}

fn holding(fields: &[Field], kinds: &[Holds]) -> Vec<usize> {
    (0..fields.len()).filter(|&at| kinds.contains(&fields[at].holds)).collect()
}

/// Names the fields that are not `taken` in a note.
pub(super) fn note_left_out(what: &str, fields: &[Field], taken: impl Fn(usize) -> bool, sink: &mut Sink) {
    let left_out = names(fields, (0..fields.len()).filter(|&at| !taken(at)));
    if !left_out.is_empty() {
        let plural = if left_out.len() > 1 { "s" } else { "" };
        sink.note(format!("left out the {what}{plural} {}; --column and --id-column choose", listed(&left_out)));
    }
}

impl Options {
    /// Accounts for all `fields`, and returns the one with the vectors and those with keys. `what` is the format's
    /// word for one.
    pub(super) fn choose(&self, what: &str, fields: &[Field], sink: &mut Sink) -> Result<(usize, KeySlots)> {
        let vectors = self.choose_vectors(what, fields, sink)?;
        let roles = self.choose_keys(fields)?.into_iter();
        let keys = KeySlots::from_iter(
            roles.map(|(at, role)| (at, sink.keys.slot(format!("the {what} {}", quoted(&fields[at].name)), role))),
        );
        // The other parts of a benchmark are no surprise.
        let is_part = |at: usize| ["train", "test", "neighbors", "distances"].contains(&&*fields[at].name);
        note_left_out(
            what,
            fields,
            |at| at == vectors || is_part(at) && is_part(vectors) || keys.iter().any(|key| key.0 == at),
            sink,
        );
        Ok((vectors, keys))
    }

    /// Whether a field that holds text or bytes is meant to be the vectors, and so worth decoding.
    pub(super) fn expects_vectors_in(&self, name: &str) -> bool {
        self.column.as_ref().map_or(is_vector_name(name), |wanted| wanted.eq_ignore_ascii_case(name))
    }

    pub(super) fn choose_vectors(&self, what: &str, fields: &[Field], sink: &mut Sink) -> Result<usize> {
        let lists = holding(fields, &[Holds::Vectors, Holds::WholeLists]);
        let candidates = names(fields, lists.iter().copied());
        let by_role = match sink.role {
            Role::Base => "train",
            Role::Queries => "test",
            Role::Neighbors => "neighbors",
        };
        let at = match (&self.column, position(&candidates, self.column.as_deref().unwrap_or(by_role))) {
            (_, Some(at)) => lists[at],
            (Some(wanted), None) => {
                refuse!("it has no {what} of vectors named {}; it has {}", quoted(wanted), listed(&candidates))
            }
            (None, None) => likeliest(what, fields, &lists, sink.role)?,
        };
        sink.vectors_from = format!("the {what} {}", quoted(&fields[at].name));
        Ok(at)
    }

    /// The single-valued fields that may go with each row, and as what.
    pub(super) fn choose_keys(&self, fields: &[Field]) -> Result<Vec<(usize, KeyRole)>> {
        let singles = holding(fields, &[Holds::Text, Holds::WholeNumbers, Holds::Scalars]);
        let single_names = names(fields, singles.iter().copied());
        match self.id_column.as_deref() {
            _ if self.keys.is_some() => return Ok(Vec::new()),
            Some(NO_IDS) => return Ok(Vec::new()),
            Some(wanted) => match position(&single_names, wanted) {
                Some(at) => return Ok(vec![(singles[at], KeyRole::Ids)]),
                None => refuse!("it has no column of ids named {}; it has {}", quoted(wanted), listed(&single_names)),
            },
            None => {}
        }
        if let Some(at) = position(&single_names, CALLERS_ID).or(single_names.iter().position(|name| is_id_name(name)))
        {
            return Ok(vec![(singles[at], KeyRole::Ids)]);
        }
        if let Some(field) = fields.iter().find(|field| field.holds == Holds::Other && is_id_name(&field.name)) {
            refuse!(
                "{} is named as the keys, but holds neither text nor whole numbers; pass --id-column with another, or {NO_IDS}",
                quoted(&field.name)
            );
        }
        let role = |name: &str| match INDEX_NAMES.iter().any(|index| index.eq_ignore_ascii_case(name)) {
            true => Some(KeyRole::MaybeIndex),
            false => may_name_ids(name).then_some(KeyRole::MaybeIds),
        };
        let mut keys = Vec::from_iter(
            holding(fields, &[Holds::Text, Holds::WholeNumbers])
                .into_iter()
                .filter_map(|at| Some((at, role(&fields[at].name)?))),
        );
        let texts = holding(fields, &[Holds::Text]);
        let named = LABEL_NAMES.iter().find_map(|name| position(&names(fields, texts.iter().copied()), name));
        keys.extend(named.or((texts.len() == 1).then_some(0)).map(|at| (texts[at], KeyRole::Labels)));
        Ok(keys)
    }
}

/// The one of `lists` that holds the vectors, if nothing speaks against it.
fn likeliest(what: &str, fields: &[Field], lists: &[usize], role: Role) -> Result<usize> {
    let is_tokens = |at: usize| {
        role != Role::Neighbors
            && fields[at].holds == Holds::WholeLists
            && TOKEN_WORDS.contains(&&*last_word(&fields[at].name))
    };
    let likely = Vec::from_iter(lists.iter().copied().filter(|&at| !is_tokens(at)));
    let named = Vec::from_iter(likely.iter().copied().filter(|&at| is_vector_name(&fields[at].name)));
    let has_rival =
        |at: usize| likely.iter().any(|&other| other != at && fields[other].name.to_lowercase().contains("emb"));
    let unread = holding(fields, &[Holds::Text, Holds::Other]).into_iter().find(|&at| is_vector_name(&fields[at].name));
    let candidates = listed(&names(fields, lists.iter().copied()));
    match (&likely[..], &named[..], unread) {
        (_, [], Some(at)) => refuse!(
            "the {what} {} is named as the vectors, but its first value is no list of numbers; --column chooses among {candidates}",
            quoted(&fields[at].name)
        ),
        (&[at], ..) => Ok(at),
        (_, &[at], _) if !has_rival(at) => Ok(at),
        ([], ..) if lists.is_empty() => {
            refuse!("it has no {what} of vectors; it has {}", listed(&names(fields, 0..fields.len())))
        }
        ([], ..) => refuse!(
            "its only lists ({candidates}) look like tokens or ids, and not like vectors; to take one, pass --column"
        ),
        _ => refuse!("more than one {what} could hold the vectors ({candidates}); choose with --column"),
    }
}
