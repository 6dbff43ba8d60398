//! Summarises a JSON document in one streaming pass: its members, how long each is, and the first items of each.
//!
//! The module `document` decides from this outline where the rows (vectors) are, without having to hold a large
//! document in memory.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};

use rnnd::limits::MAX_DIM;
use serde_core::de::{self, DeserializeSeed, Deserializer, IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

use super::source::{Pass, Source};
use crate::Result;

/// Entry `d` is the most members that the outline keeps of an object at depth `d`, and it keeps none at greater depths.
/// The root may have a column for each value of a vector. Deeper objects are mostly wrappers or a row's fields, which
/// are few.
const MOST_MEMBERS: [usize; 5] = [2 * MAX_DIM, 64, 64, 64, 16];
/// The outline keeps about this many members in all, which bounds its memory in a document with many objects.
const BUDGET: usize = 1 << 20;
/// The outline keeps at most this many items of a list.
const FIRST_ITEMS: usize = 16;

/// A JSON value with only the start of each list and object, and their full lengths.
pub(super) enum Outline {
    /// A string, number, boolean or null.
    Single(Value),
    /// A list. `first` has its first items, and ends after the first one that is itself a list or an object.
    List { first: Vec<Value>, len: usize },
    /// An object. `first` has its first members, and `keys_hash` is a hash of all its keys in order.
    Object { first: Vec<(String, Self)>, len: usize, keys_hash: u64 },
}

impl Outline {
    pub fn of(source: Source<'_>) -> Result<Self> {
        let (pass, mut budget) = (Pass::default(), BUDGET);
        Ok(source
            .visit(&pass, OutlineBuilder { depth: 0, budget: &mut budget, pass: &pass })?
            .unwrap_or(Self::Single(Value::Null)))
    }

    /// Returns the full number of items of a list or of members of an object, and `None` for a single value.
    pub fn len(&self) -> Option<usize> {
        if let Self::List { len, .. } | Self::Object { len, .. } = self { Some(*len) } else { None }
    }

    /// Returns the members that were kept of an object, and none for any other value.
    pub fn members(&self) -> &[(String, Self)] {
        if let Self::Object { first, .. } = self { first } else { &[] }
    }

    /// Returns the value as JSON, cut down to the parts that the outline kept.
    pub fn start(&self) -> Value {
        match self {
            Self::Single(value) => value.clone(),
            Self::List { first, .. } => Value::Array(first.clone()),
            Self::Object { first, .. } => first.iter().map(|(key, member)| (key.clone(), member.start())).collect(),
        }
    }

    /// Returns the first kept item of a list, or member of an object, that is not null, or null if all are. Returns
    /// `None` for a single value or an empty container.
    pub fn first_item(&self) -> Option<Value> {
        match self {
            Self::Single(_) => None,
            Self::List { first, .. } => first.iter().find(|item| !item.is_null()).or(first.first()).cloned(),
            Self::Object { first, .. } => {
                let items = || first.iter().map(|(_, member)| member.start());
                items().find(|item| !item.is_null()).or(items().next())
            }
        }
    }

    /// Returns whether the two could be columns of one table: lists of equal length, or objects with the same keys in
    /// the same order.
    pub fn lines_up_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Object { keys_hash: ours, .. }, Self::Object { keys_hash: theirs, .. }) => ours == theirs,
            (Self::List { len: ours, .. }, Self::List { len: theirs, .. }) => ours == theirs,
            _ => false,
        }
    }
}

/// The serde visitor that builds the outline of a value at `depth`. `budget` is the number of members still to be kept.
struct OutlineBuilder<'a> {
    depth: usize,
    budget: &'a mut usize,
    pass: &'a Pass,
}

impl<'de> DeserializeSeed<'de> for OutlineBuilder<'_> {
    type Value = Outline;

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<Outline, D::Error> {
        json.deserialize_any(self)
    }
}

macro_rules! singles {
    ($($visit:ident($type:ty)),*) => {
        $(fn $visit<E: de::Error>(self, value: $type) -> Result<Outline, E> {
            Ok(Outline::Single(value.into()))
        })*
    };
}

impl<'de> Visitor<'de> for OutlineBuilder<'_> {
    type Value = Outline;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("JSON")
    }

    singles!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_unit<E: de::Error>(self) -> Result<Outline, E> {
        Ok(Outline::Single(Value::Null))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Outline, A::Error> {
        let mut first = Vec::<Value>::new();
        while first.len() < FIRST_ITEMS && !first.last().is_some_and(|last| last.is_array() || last.is_object()) {
            let Some(item) = self.pass.keeping(|| items.next_element())? else {
                return Ok(Outline::List { len: first.len(), first });
            };
            first.push(item);
        }
        let mut len = first.len();
        while items.next_element::<IgnoredAny>()?.is_some() {
            len += 1;
        }
        Ok(Outline::List { first, len })
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Outline, A::Error> {
        let (mut first, mut len, mut keys) = (Vec::new(), 0, DefaultHasher::new());
        while let Some(key) = self.pass.keeping(|| entries.next_key::<String>())? {
            key.hash(&mut keys);
            if MOST_MEMBERS.get(self.depth).is_some_and(|&most| len < most)
                && (*self.budget > 0 || len == 0 || self.depth == 0)
            {
                *self.budget = self.budget.saturating_sub(1);
                let member = OutlineBuilder { depth: self.depth + 1, budget: self.budget, pass: self.pass };
                first.push((key, entries.next_value_seed(member)?));
            } else {
                entries.next_value::<IgnoredAny>()?;
            }
            len += 1;
        }
        Ok(Outline::Object { first, len, keys_hash: keys.finish() })
    }
}
