//! Chooses which of a file's named fields hold the vectors, the keys and the labels.
//!
//! A field is a column, a JSON field, a tensor or an HDF5 data set. A key is a row's unique id, and a label is a text
//! that may repeat. The parser of a format with named fields describes them as [`Field`]s and calls the `choose`
//! methods here. Those go by the caller's options (`--column` for the vectors, `--id-column` and `--label-column`) and
//! then by the fields' names and contents. Their `what` argument is the format's own word for a field, such as
//! "column", for use in messages.
//!
//! The choice is recorded in the sink, which collects the rows and keys of all files. Fields that are not taken are
//! listed in a note, which is a message to the user, unless they are routine, as the other data sets in a file of
//! ann-benchmarks are. If it is unclear which field holds the vectors, the file is refused.

use std::collections::HashSet;

use super::keys::KeyRole;
use super::options::{NO_IDS, Options, Role};
use super::series;
use super::sink::Sink;
use crate::Result;
use crate::error::{listed, quoted, refuse};

/// The batch APIs of embedding services return the user's own id for each request under this name, so it outranks
/// `ID_NAMES`.
const CALLERS_ID: &str = "custom_id";
/// The first field with one of these names is taken for the keys, unless the caller's options say otherwise.
const ID_NAMES: [&str; 6] = ["id", "_id", "key", "uuid", "ids", "keys"];
/// A field whose name ends in one of these words, as `doc_id` does, may hold the keys.
const ID_WORDS: [&str; 10] = ["id", "key", "uuid", "uid", "guid", "oid", "pk", "sku", "docid", "ids"];
/// A field with one of these names may be a data frame's index, which is the column of row names that pandas keeps.
const INDEX_NAMES: [&str; 4] = ["index", "idx", "__index_level_0__", ""];
/// Among several text fields, one with one of these names holds the labels. Earlier names are preferred.
const LABEL_NAMES: [&str; 5] = ["word", "token", "name", "label", "title"];
/// A field whose name ends in one of these words is expected to hold the vectors.
const VECTOR_WORDS: [&str; 8] = ["embedding", "embeddings", "emb", "vector", "vectors", "vec", "values", "features"];
/// Lists of whole numbers whose name ends in one of these words are taken for token ids or the like, and not vectors.
const TOKEN_WORDS: [&str; 11] =
    ["ids", "id", "tokens", "token", "mask", "labels", "tags", "indices", "indexes", "offsets", "shape"];

/// The kind of values that a field holds, judged by its declared type or by its first values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Holds {
    /// Each row has a vector: a list of floating-point numbers, or an encoded form such as base64.
    Vectors,
    /// Each row has a list of whole numbers, which may be a vector or may be token ids.
    WholeLists,
    Text,
    WholeNumbers,
    /// Each row has one value of another kind, such as a float. Such a field is taken for the keys only if the caller
    /// names it, or if its name is `CALLERS_ID` or one of `ID_NAMES`.
    Scalars,
    Other,
}

/// A named field of a file, as the choice sees it.
pub(super) struct Field {
    pub name: String,
    pub holds: Holds,
    /// Whether the file's metadata marks this field as a data frame's index.
    pub is_frame_index: bool,
    /// Whether the field is a data frame's default index, which only counts the rows and is stored in no column.
    /// Leaving it out needs no note.
    pub is_implied: bool,
}

impl Field {
    pub fn new(name: impl Into<String>, holds: Holds) -> Self {
        Self { name: name.into(), holds, is_frame_index: false, is_implied: false }
    }

    /// Returns a field that is never chosen. It appears in the note on left-out fields, with `reason` after its name.
    pub fn unusable(name: &str, reason: &str) -> Self {
        Self::new(format!("{name} ({reason})"), Holds::Other)
    }
}

/// The fields that hold a row's vector, as positions in the list of fields.
pub(super) enum Values {
    /// The whole vector is in this one field.
    List(usize),
    /// Each value of the vector has its own field, in this order.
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

/// The fields that may hold keys or labels, each as `(position among the fields, slot)`. A slot identifies the column
/// of the sink's `KeyColumns` that the field's values are pushed to.
pub(super) type KeySlots = Vec<(usize, usize)>;

pub(super) fn is_id_name(name: &str) -> bool {
    ID_NAMES.iter().any(|id| id.eq_ignore_ascii_case(name))
}

/// Finds `wanted` among `names`. An exact match is preferred to one in another letter case.
pub(super) fn position(names: &[String], wanted: &str) -> Option<usize> {
    names
        .iter()
        .position(|name| name == wanted)
        .or_else(|| names.iter().position(|name| name.eq_ignore_ascii_case(wanted)))
}

/// Returns the last word of `name` in lower case, which is `id` for each of `docId`, `doc_id` and `meta.doc id`.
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

fn names(fields: &[Field], positions: impl IntoIterator<Item = usize>) -> Vec<String> {
    positions.into_iter().map(|at| fields[at].name.clone()).collect()
}

/// Returns the positions of the fields that hold one of `kinds`.
fn holding(fields: &[Field], kinds: &[Holds]) -> Vec<usize> {
    (0..fields.len()).filter(|&at| kinds.contains(&fields[at].holds)).collect()
}

/// Adds a note to `sink` that lists the left-out fields, which are those at whose position `taken` returns false.
pub(super) fn note_left_out(what: &str, fields: &[Field], taken: impl Fn(usize) -> bool, sink: &mut Sink) {
    let left_out = names(fields, (0..fields.len()).filter(|&at| !taken(at) && !fields[at].is_implied));
    if !left_out.is_empty() {
        let plural = if left_out.len() > 1 { "s" } else { "" };
        sink.note(format!("left out the {what}{plural} {}; --column and --id-column choose", listed(&left_out)));
    }
}

impl Options {
    /// Chooses the fields of the vector and the fields that may hold keys or labels, and notes the rest as left out.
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

    /// Chooses the fields that may hold keys or labels, given the positions that are already `taken` for the vectors,
    /// and notes the rest as left out.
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
        // A file of ann-benchmarks always has these four data sets, so when one is read, the others need no note.
        let is_part = |at: usize| ["train", "test", "neighbors", "distances"].contains(&&*fields[at].name);
        let used = HashSet::<&usize>::from_iter(keys.iter().map(|key| &key.0).chain(taken));
        note_left_out(what, fields, |at| used.contains(&at) || is_part(at) && is_part(taken[0]), sink);
        Ok(keys)
    }

    /// Returns whether the field `name` is meant to hold the vectors, by `--column` or else by its name. Only in such a
    /// field is it worth trying to decode text or bytes as floats.
    pub(super) fn expects_vectors_in(&self, name: &str) -> bool {
        self.column.as_ref().map_or(is_vector_name(name), |wanted| wanted.eq_ignore_ascii_case(name))
    }

    /// Returns the position of the one field that holds whole vectors. That is the field that `--column` names, or else
    /// the one with the name that ann-benchmarks gives to the wanted rows (such as `train`), or else the likeliest.
    pub(super) fn choose_vectors(&self, what: &str, fields: &[Field], sink: &mut Sink) -> Result<usize> {
        let lists = holding(fields, &[Holds::Vectors, Holds::WholeLists]);
        let candidates = names(fields, lists.iter().copied());
        let by_role = sink.role.benchmark_name();
        // A sparse vector `v` has its numbers in the field `v.values`, which may be asked for as plain `v`.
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

    /// Returns the position of each single-valued field that may hold the keys or the labels, and its role: the keys, a
    /// candidate for the keys, or the labels.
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

    /// Does the work of [`Self::choose_keys`]. `labels` is the field that `--label-column` names. That field also
    /// becomes the keys only if `--id-column` names it too.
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

/// The positions of the fields that, together with a list of values, make up a sparse vector.
#[derive(Clone, Copy)]
pub(super) struct SparseParts {
    pub indices: usize,
    /// The field with the dimension of the dense vector, if there is one.
    pub size: Option<usize>,
    /// Spark ML's `type` field, if there is one. It is 1 in a row that is stored dense.
    pub kind: Option<usize>,
}

/// Returns the other parts of a sparse vector, if the field at `values` has a sibling list of indices, as `v.values`
/// has `v.indices`.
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

/// Returns whether the field at `at` holds the values of a sparse vector that has no field for its dimension.
fn is_sizeless(fields: &[Field], at: usize) -> bool {
    sparse_parts(fields, at).is_some_and(|parts| parts.size.is_none())
}

/// Returns the positions of the list fields that could hold the vectors. It excludes lists of whole numbers that are
/// named like tokens (unless a ground truth of neighbours' ids is being read), and sparse vectors of unknown dimension.
pub(super) fn likely_lists(fields: &[Field], role: Role) -> Vec<usize> {
    let is_tokens = |at: usize| {
        role != Role::Neighbors
            && fields[at].holds == Holds::WholeLists
            && TOKEN_WORDS.contains(&&*last_word(&fields[at].name))
    };
    let lists = holding(fields, &[Holds::Vectors, Holds::WholeLists]).into_iter();
    lists.filter(|&at| !is_tokens(at) && !is_sizeless(fields, at)).collect()
}

/// Picks the field of the vectors from the list fields at `lists`, when no name has settled the choice. The pick is the
/// only field that `likely_lists` returns, or else the only one of those whose name ends in one of `VECTOR_WORDS`. It
/// fails if there is any doubt.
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
