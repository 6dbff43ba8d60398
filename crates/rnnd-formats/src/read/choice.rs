//! Choosing among a file's named columns, fields, tensors or data sets.
//!
//! Each is taken as the vectors or the keys, or is named in a note. If one that would be left out looks more like
//! the vectors than the one taken, the file is refused.

use std::collections::HashSet;

use super::keys::KeyRole;
use super::options::{NO_IDS, Options, Role};
use super::series;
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
const TOKEN_WORDS: [&str; 11] =
    ["ids", "id", "tokens", "token", "mask", "labels", "tags", "indices", "indexes", "offsets", "shape"];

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
    /// Whether the writer recorded it as a data frame's named index.
    pub is_frame_index: bool,
    /// Whether it only counts the rows and is in no cell, so that to leave it out needs no note.
    pub is_implied: bool,
}

impl Field {
    pub fn new(name: impl Into<String>, holds: Holds) -> Self {
        Self { name: name.into(), holds, is_frame_index: false, is_implied: false }
    }

    /// One that can only be named in a note, with the `reason`.
    pub fn unusable(name: &str, reason: &str) -> Self {
        Self::new(format!("{name} ({reason})"), Holds::Other)
    }
}

/// Where a row has its vector.
pub(super) enum Values {
    /// In one field.
    List(usize),
    /// In a field for each value.
    Cells(Vec<usize>),
}

impl Values {
    pub fn fields(&self) -> &[usize] {
        match self {
            Self::List(at) => std::slice::from_ref(at),
            Self::Cells(cells) => cells,
        }
    }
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
    let left_out = names(fields, (0..fields.len()).filter(|&at| !taken(at) && !fields[at].is_implied));
    if !left_out.is_empty() {
        let plural = if left_out.len() > 1 { "s" } else { "" };
        sink.note(format!("left out the {what}{plural} {}; --column and --id-column choose", listed(&left_out)));
    }
}

impl Options {
    /// Accounts for all `fields` of a row, and returns those with the vector and those with keys. `what` is the
    /// format's word for one.
    pub(super) fn choose(&self, what: &str, fields: &[Field], sink: &mut Sink) -> Result<(Values, KeySlots)> {
        let values = match series::choose(self, what, fields)? {
            Some(mut cells) => {
                sink.match_earlier_columns(&mut cells, fields);
                let [first, last] = [cells[0], cells[cells.len() - 1]].map(|at| quoted(&fields[at].name));
                sink.vectors_from = format!("the {what}s {first} to {last}");
                Values::Cells(cells)
            }
            None => Values::List(self.choose_vectors(what, fields, sink)?),
        };
        let mut taken = values.fields().to_vec();
        if let Some(SparseParts { indices, size: Some(size), kind }) = sparse_parts(fields, taken[0]) {
            taken.extend([indices, size].into_iter().chain(kind));
        }
        self.choose_keys_beside(what, fields, &taken, sink).map(|keys| (values, keys))
    }

    /// Accounts for the `fields` that are not `taken` as the vectors, and returns those with keys.
    pub(super) fn choose_keys_beside(
        &self,
        what: &str,
        fields: &[Field],
        taken: &[usize],
        sink: &mut Sink,
    ) -> Result<KeySlots> {
        let roles = self.choose_keys(fields)?.into_iter().filter(|(at, _)| !taken.contains(at));
        let keys = KeySlots::from_iter(
            roles.map(|(at, role)| (at, sink.keys.slot(format!("the {what} {}", quoted(&fields[at].name)), role))),
        );
        // The other parts of a benchmark are no surprise.
        let is_part = |at: usize| ["train", "test", "neighbors", "distances"].contains(&&*fields[at].name);
        let used = HashSet::<&usize>::from_iter(keys.iter().map(|key| &key.0).chain(taken));
        note_left_out(what, fields, |at| used.contains(&at) || is_part(at) && is_part(taken[0]), sink);
        Ok(keys)
    }

    /// Whether a field that holds text or bytes is meant to be the vectors, and so worth decoding.
    pub(super) fn expects_vectors_in(&self, name: &str) -> bool {
        self.column.as_ref().map_or(is_vector_name(name), |wanted| wanted.eq_ignore_ascii_case(name))
    }

    pub(super) fn choose_vectors(&self, what: &str, fields: &[Field], sink: &mut Sink) -> Result<usize> {
        let lists = holding(fields, &[Holds::Vectors, Holds::WholeLists]);
        let candidates = names(fields, lists.iter().copied());
        let by_role = sink.role.benchmark_name();
        // A sparse vector's values go by its own name too.
        let named =
            |name: &str| position(&candidates, name).or_else(|| position(&candidates, &format!("{name}.values")));
        let at = match (&self.column, named(self.column.as_deref().unwrap_or(by_role))) {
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
        let Some(wanted) = &self.label_column else { return self.choose_keys_among(fields, None) };
        let singles = holding(fields, &[Holds::Text, Holds::WholeNumbers, Holds::Scalars]);
        let single_names = names(fields, singles.iter().copied());
        let Some(labels) = position(&single_names, wanted).map(|at| singles[at]) else {
            refuse!("it has no column of labels named {}; it has {}", quoted(wanted), listed(&single_names))
        };
        let mut keys = self.choose_keys_among(fields, Some(labels))?;
        keys.retain(|&(at, role)| role == KeyRole::Ids || role != KeyRole::Labels && at != labels);
        keys.push((labels, KeyRole::Labels));
        Ok(keys)
    }

    /// [`Self::choose_keys`], where the field of the `labels` is taken for the ids only if the caller says so.
    fn choose_keys_among(&self, fields: &[Field], labels: Option<usize>) -> Result<Vec<(usize, KeyRole)>> {
        let mut singles = holding(fields, &[Holds::Text, Holds::WholeNumbers, Holds::Scalars]);
        singles.retain(|&at| Some(at) != labels || self.id_column.is_some());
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
        let role = |Field { name, is_frame_index, .. }: &Field| match () {
            () if INDEX_NAMES.iter().any(|index| index.eq_ignore_ascii_case(name)) => Some(KeyRole::MaybeIndex),
            () if *is_frame_index => Some(KeyRole::FrameIndex),
            () => may_name_ids(name).then_some(KeyRole::MaybeIds),
        };
        let mut keys = Vec::from_iter(
            holding(fields, &[Holds::Text, Holds::WholeNumbers])
                .into_iter()
                .filter_map(|at| Some((at, role(&fields[at])?))),
        );
        let texts = holding(fields, &[Holds::Text]);
        let named = LABEL_NAMES.iter().find_map(|name| position(&names(fields, texts.iter().copied()), name));
        keys.extend(named.or((texts.len() == 1).then_some(0)).map(|at| (texts[at], KeyRole::Labels)));
        Ok(keys)
    }
}

/// The fields beside a list of values that make it a sparse vector.
#[derive(Clone, Copy)]
pub(super) struct SparseParts {
    pub indices: usize,
    pub size: Option<usize>,
    /// Spark ML's `type`, which is 1 in a row that has every value.
    pub kind: Option<usize>,
}

pub(super) fn sparse_parts(fields: &[Field], values: usize) -> Option<SparseParts> {
    let prefix = ["values", "data", "weights"].iter().find_map(|end| fields[values].name.strip_suffix(end))?;
    let beside = |ends: &[&str], kinds: &[Holds]| {
        let is_named = |field: &Field| field.name.strip_prefix(prefix).is_some_and(|end| ends.contains(&end));
        fields.iter().position(|field| is_named(field) && kinds.contains(&field.holds))
    };
    Some(SparseParts {
        indices: beside(&["indices", "indexes"], &[Holds::WholeLists])?,
        size: beside(&["size", "dim", "dimension"], &[Holds::WholeNumbers]),
        kind: beside(&["type"], &[Holds::WholeNumbers]),
    })
}

/// Whether a list is of the values of a sparse vector whose size is not known.
fn is_sizeless(fields: &[Field], at: usize) -> bool {
    sparse_parts(fields, at).is_some_and(|parts| parts.size.is_none())
}

/// The lists that could be dense vectors, going by their names.
pub(super) fn likely_lists(fields: &[Field], role: Role) -> Vec<usize> {
    let is_tokens = |at: usize| {
        role != Role::Neighbors
            && fields[at].holds == Holds::WholeLists
            && TOKEN_WORDS.contains(&&*last_word(&fields[at].name))
    };
    let lists = holding(fields, &[Holds::Vectors, Holds::WholeLists]).into_iter();
    lists.filter(|&at| !is_tokens(at) && !is_sizeless(fields, at)).collect()
}

/// The one of `lists` that holds the vectors, if nothing speaks against it.
fn likeliest(what: &str, fields: &[Field], lists: &[usize], role: Role) -> Result<usize> {
    let likely = likely_lists(fields, role);
    if let (Some(&at), []) = (lists.iter().find(|&&at| is_sizeless(fields, at)), &likely[..]) {
        refuse!(
            "the {what} {} has the values of sparse vectors, at the indices beside it; save them dense, or with a size",
            quoted(&fields[at].name)
        );
    }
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
        ([], ..) if lists.is_empty() && holding(fields, &[Holds::Scalars]).len() > 1 => refuse!(
            "it has no {what} of vectors; it has {}; if each value has a {what}, pass --column FIRST-LAST",
            listed(&names(fields, 0..fields.len()))
        ),
        ([], ..) if lists.is_empty() => {
            refuse!("it has no {what} of vectors; it has {}", listed(&names(fields, 0..fields.len())))
        }
        ([], ..) => refuse!(
            "its only lists ({candidates}) look like tokens or ids, and not like vectors; to take one, pass --column"
        ),
        _ => refuse!("more than one {what} could hold the vectors ({candidates}); choose with --column"),
    }
}
