//! Parses an Arrow schema into fields, each with a type that says how its array is laid out in a batch.
//!
//! The module `arrow::body` follows these types to load a record batch. The module `columnar::table`, which reads
//! vectors from the batch, sees only the *leaves*: the columns, with each struct replaced by its innermost fields.
//!
//! The numbers by which flatbuffer fields are read here are those of Arrow's `Schema.fbs`.

use serde_json::Value;

use super::flatbuffer::{Table, damaged};
use crate::Result;
use crate::error::refuse;
use crate::read::binary::columnar::cells::{Kind, Leaf};
use crate::read::binary::columnar::pandas;
use crate::read::number::Number;

/// Fields may nest at most this deep, which bounds the recursion on a damaged file.
const MAX_DEPTH: usize = 64;

/// The memory layout of an Arrow array, reduced to what rnnd needs to read it or to skip it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Type {
    Number(Number),
    /// Signed whole numbers of this many bytes: decimals with no fraction, or 128-bit integers.
    Decimal(usize),
    FixedBytes(usize),
    /// Text or bytes of any length, as the `Kind` says, with offsets of the type `Number`.
    Bytes(Kind, Number),
    /// Text or bytes in Arrow's view layout, in which each value is inline or points into one of several buffers.
    Views(Kind),
    /// Lists whose items lie back to back, with offsets of this type.
    List(Number),
    /// Lists whose items may lie anywhere, each list with an offset and a length of this type.
    ListView(Number),
    FixedList(usize),
    Struct,
    /// A type that rnnd never reads. The number of its buffers is needed to skip it.
    Other(usize),
}

pub(super) struct Field {
    pub name: String,
    /// The type of the field's values. For a dictionary-encoded field, that is the type of the dictionary's values.
    pub kind: Type,
    /// For a dictionary-encoded field, the id of its dictionary and the type of the indices into it.
    pub dictionary: Option<(u64, Number)>,
    pub children: Vec<Field>,
    /// If each of the field's lists is a flattened tensor of a fixed shape, this is that shape. Otherwise it is empty.
    tensor_shape: Vec<u64>,
}

pub(super) struct Schema {
    pub fields: Vec<Field>,
    /// The JSON in which pandas describes the data frame, if pandas wrote the file.
    pub pandas: Option<String>,
}

impl Schema {
    /// Parses the `Schema` flatbuffer `table`. `size` is the number of bytes in the whole flatbuffer, and `version` is
    /// Arrow's `MetadataVersion`.
    pub fn of(table: Table<'_>, size: usize, version: u64) -> Result<Self> {
        if table.number::<2>(0)? != 0 {
            refuse!("it is of the other byte order");
        }
        let mut pandas = None;
        for entry in table.tables(2)? {
            if entry.text(0)? == pandas::METADATA {
                pandas = Some(entry.text(1)?);
                break;
            }
        }
        Ok(Self { fields: Parser { bytes_left: size, version }.fields(table.tables(1)?, 0)?, pandas })
    }

    pub fn leaves(&self) -> Vec<Leaf> {
        let mut leaves = Vec::new();
        self.fields.iter().for_each(|field| field.find_leaves("", &mut leaves));
        leaves
    }
}

impl Field {
    pub fn is_struct(&self) -> bool {
        self.kind == Type::Struct && self.dictionary.is_none()
    }

    fn find_leaves(&self, prefix: &str, leaves: &mut Vec<Leaf>) {
        if self.is_struct() {
            self.children.iter().for_each(|child| child.find_leaves(&format!("{prefix}{}.", self.name), leaves));
        } else {
            let tensor_shape = self.tensor_shape.clone();
            leaves.push(Leaf { name: format!("{prefix}{}", self.name), kind: self.holds(), tensor_shape });
        }
    }

    pub fn holds(&self) -> Kind {
        match (self.kind, &self.children[..]) {
            (Type::Number(Number::Bool), _) => Kind::Other,
            (Type::Number(number), _) if number.is_float() => Kind::Float,
            (Type::Number(_) | Type::Decimal(_), _) => Kind::Whole,
            (Type::FixedBytes(_), _) => Kind::Bytes,
            (Type::Bytes(kind, _) | Type::Views(kind), _) => kind,
            (Type::List(_) | Type::ListView(_) | Type::FixedList(_), [item @ Self { dictionary: None, .. }]) => {
                match (item.kind, item.holds()) {
                    (Type::Number(number), _) | (_, Kind::List(number)) => Kind::List(number),
                    _ => Kind::Other,
                }
            }
            _ => Kind::Other,
        }
    }

    /// Finds the leaf that uses the dictionary `id`, which may be this field or a field nested in this struct.
    pub fn with_dictionary(&self, id: u64) -> Option<&Self> {
        match self.dictionary {
            Some((own, _)) => Some(self).filter(|_| own == id),
            None => self.children.iter().filter(|_| self.is_struct()).find_map(|child| child.with_dictionary(id)),
        }
    }
}

struct Parser {
    /// A budget that starts as the schema's size in bytes. Each parsed field uses up at least four, and parsing fails
    /// when it runs out. Flatbuffer tables can be shared, so without this limit a small schema could expand into any
    /// number of fields.
    bytes_left: usize,
    version: u64,
}

/// Parses Arrow's `Int` table, which has a width in bits and a flag for signedness.
fn whole_number(table: Table<'_>) -> Result<Number> {
    Number::of(if table.number::<1>(1)? == 0 { 'u' } else { 'i' }, table.number::<4>(0)? as usize / 8)
        .ok_or_else(damaged)
}

/// Returns the shape of `field` if it has the extension type of Arrow's fixed-shape tensor or of Ray's tensor. For any
/// other field the shape is empty.
fn tensor_shape(field: Table<'_>) -> Result<Vec<u64>> {
    let (mut is_tensor, mut metadata) = (false, Value::Null);
    for entry in field.tables(6)? {
        match &*entry.text(0)? {
            "ARROW:extension:name" => is_tensor = entry.text(1)?.contains("tensor"),
            "ARROW:extension:metadata" => metadata = serde_json::from_str(&entry.text(1)?).unwrap_or_default(),
            _ => {}
        }
    }
    let axes = metadata.as_array().or(metadata["shape"].as_array()).filter(|_| is_tensor);
    Ok(axes.into_iter().flatten().filter_map(Value::as_u64).collect())
}

impl Parser {
    fn fields(&mut self, tables: Vec<Table<'_>>, depth: usize) -> Result<Vec<Field>> {
        let field = |table: Table<'_>| {
            let name = table.text(0)?;
            self.bytes_left =
                self.bytes_left.checked_sub(4 + name.len() / 16).filter(|_| depth < MAX_DEPTH).ok_or_else(damaged)?;
            let dictionary_encoding = |encoding: Table<'_>| {
                Ok::<_, crate::Error>((
                    encoding.number::<8>(0)?,
                    encoding.table(1)?.map_or(Ok(Number::I32), whole_number)?,
                ))
            };
            let (kind, dictionary) = (
                self.kind(table.number::<1>(2)?, table.table(3)?.ok_or_else(damaged)?)?,
                table.table(4)?.map(dictionary_encoding).transpose()?,
            );
            let children = self.fields(table.tables(5)?, depth + 1)?;
            let tensor_shape = if children.is_empty() { Vec::new() } else { tensor_shape(table)? };
            Ok(Field { name, kind, dictionary, children, tensor_shape })
        };
        tables.into_iter().map(field).collect()
    }

    /// Parses a field's type, where `tag` is the type's number in Arrow's union `Type` and `table` has its parameters.
    fn kind(&self, tag: u64, table: Table<'_>) -> Result<Type> {
        /// This is the value of `MetadataVersion::V5`. In earlier versions, a union also had a validity bitmap.
        const V5: u64 = 4;
        Ok(match tag {
            // These are Null and RunEndEncoded, which have no buffers of their own.
            1 | 22 => Type::Other(0),
            // Polars writes 128-bit integers. The signed ones have the layout of decimals, so they can be read as ids.
            2 if table.number::<4>(0)? == 128 && table.number::<1>(1)? != 0 => Type::Decimal(16),
            2 => whole_number(table).map_or(Type::Other(2), Type::Number),
            3 => Type::Number(
                *[Number::F16, Number::F32, Number::F64].get(table.number::<2>(0)? as usize).ok_or_else(damaged)?,
            ),
            4 => Type::Bytes(Kind::Bytes, Number::I32),
            5 => Type::Bytes(Kind::Text, Number::I32),
            7 if table.number::<4>(1)? == 0 => match table.number::<4>(2)? {
                0 | 128 => Type::Decimal(16),
                bits @ (32 | 64) => Type::Decimal(bits as usize / 8),
                _ => Type::Other(2),
            },
            6 => Type::Number(Number::Bool),
            // These are Decimal with a fraction, Date, Time, Timestamp, Interval, Map and Duration.
            7..=11 | 17 | 18 => Type::Other(2),
            12 => Type::List(Number::I32),
            13 => Type::Struct,
            // A union has a buffer of type ids, and a dense union (mode 1) also has one of offsets.
            14 => Type::Other(1 + usize::from(table.number::<2>(0)? == 1) + usize::from(self.version < V5)),
            15 => Type::FixedBytes(table.number::<4>(0)? as usize),
            16 => Type::FixedList(table.number::<4>(0)? as usize),
            19 => Type::Bytes(Kind::Bytes, Number::I64),
            20 => Type::Bytes(Kind::Text, Number::I64),
            21 => Type::List(Number::I64),
            23 => Type::Views(Kind::Bytes),
            24 => Type::Views(Kind::Text),
            25 => Type::ListView(Number::I32),
            26 => Type::ListView(Number::I64),
            _ => refuse!("it has a column of a type that rnnd does not know; save it without that column"),
        })
    }
}
