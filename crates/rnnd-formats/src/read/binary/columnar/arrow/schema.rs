//! An Arrow schema: its fields, and how each lies in a batch. The numbers of tables' fields are those of `Schema.fbs`.

use serde_json::Value;

use super::flatbuffer::{Table, damaged};
use crate::Result;
use crate::error::refuse;
use crate::read::binary::columnar::cells::{Kind, Leaf};
use crate::read::binary::columnar::pandas;
use crate::read::number::Number;

/// Fields may nest this deep.
const DEEPEST: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Type {
    Number(Number),
    /// A whole number in this many bytes.
    Decimal(usize),
    FixedBytes(usize),
    /// Text or bytes, with offsets of this type.
    Bytes(Kind, Number),
    Views(Kind),
    /// Lists that lie back to back, with offsets of this type.
    List(Number),
    /// Lists that lie anywhere, each with an offset and a length of this type.
    ListView(Number),
    FixedList(usize),
    Struct,
    /// One that is never read, with its number of buffers.
    Other(usize),
}

pub(super) struct Field {
    pub name: String,
    /// That of its values.
    pub kind: Type,
    /// The dictionary that has those, and the type of the places in it.
    pub dictionary: Option<(u64, Number)>,
    pub children: Vec<Field>,
    /// If its lists stand for tensors of one shape, that shape; otherwise empty.
    tensor_shape: Vec<u64>,
}

pub(super) struct Schema {
    pub fields: Vec<Field>,
    pub pandas: Option<String>,
}

impl Schema {
    /// `size` is that of its message, and `version` that of the metadata.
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
        Ok(Self { fields: Parser { room: size, version }.fields(table.tables(1)?, 0)?, pandas })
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

    /// The leaf in it that has this dictionary.
    pub fn with_dictionary(&self, id: u64) -> Option<&Self> {
        match self.dictionary {
            Some((own, _)) => Some(self).filter(|_| own == id),
            None => self.children.iter().filter(|_| self.is_struct()).find_map(|child| child.with_dictionary(id)),
        }
    }
}

struct Parser {
    /// The bytes that fields may yet take. Tables that refer to one another could stand for any number of them.
    room: usize,
    version: u64,
}

fn whole_number(table: Table<'_>) -> Result<Number> {
    Number::of(if table.number::<1>(1)? == 0 { 'u' } else { 'i' }, table.number::<4>(0)? as usize / 8)
        .ok_or_else(damaged)
}

/// The shape that a `field` has as Arrow's fixed-shape tensor, or as Ray's tensor. It is empty for any other field.
fn tensor_shape(field: Table<'_>) -> Result<Vec<u64>> {
    let (mut is_tensor, mut about) = (false, Value::Null);
    for entry in field.tables(6)? {
        match &*entry.text(0)? {
            "ARROW:extension:name" => is_tensor = entry.text(1)?.contains("tensor"),
            "ARROW:extension:metadata" => about = serde_json::from_str(&entry.text(1)?).unwrap_or_default(),
            _ => {}
        }
    }
    let axes = about.as_array().or(about["shape"].as_array()).filter(|_| is_tensor);
    Ok(axes.into_iter().flatten().filter_map(Value::as_u64).collect())
}

impl Parser {
    fn fields(&mut self, tables: Vec<Table<'_>>, depth: usize) -> Result<Vec<Field>> {
        let field = |table: Table<'_>| {
            let name = table.text(0)?;
            self.room = self.room.checked_sub(4 + name.len() / 16).filter(|_| depth < DEEPEST).ok_or_else(damaged)?;
            let places = |encoding: Table<'_>| {
                Ok::<_, crate::Error>((
                    encoding.number::<8>(0)?,
                    encoding.table(1)?.map_or(Ok(Number::I32), whole_number)?,
                ))
            };
            let (kind, dictionary) = (
                self.kind(table.number::<1>(2)?, table.table(3)?.ok_or_else(damaged)?)?,
                table.table(4)?.map(places).transpose()?,
            );
            let children = self.fields(table.tables(5)?, depth + 1)?;
            let tensor_shape = if children.is_empty() { Vec::new() } else { tensor_shape(table)? };
            Ok(Field { name, kind, dictionary, children, tensor_shape })
        };
        tables.into_iter().map(field).collect()
    }

    /// By its place in the union `Type`.
    fn kind(&self, tag: u64, table: Table<'_>) -> Result<Type> {
        /// Before this version of the metadata, a union had a buffer of nulls too.
        const V5: u64 = 4;
        Ok(match tag {
            // Null and RunEndEncoded.
            1 | 22 => Type::Other(0),
            // Polars has whole numbers of 128 bits. The signed ones lie as decimals do, and so can be keys.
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
            // Decimal, Date, Time, Timestamp, Interval, Map and Duration.
            7..=11 | 17 | 18 => Type::Other(2),
            12 => Type::List(Number::I32),
            13 => Type::Struct,
            // A dense union has offsets beside its types.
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
