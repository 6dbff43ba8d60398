//! Flattens a Parquet schema into leaves, and records how each leaf's values are stored.
//!
//! A leaf is a column, or an innermost field of a struct column. A list is one leaf, however deeply it is nested. The
//! module `table` chooses the vectors and their ids among the leaves, and the module `column` decodes them.

use parquet::basic::{ConvertedType, LogicalType, Repetition, Type as Physical};
use parquet::schema::types::{SchemaDescriptor, Type};

use crate::read::binary::columnar::cells::{Kind, Leaf};
use crate::read::number::Number;

/// The meaning of a column's values, which follows from its physical and logical types together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Form {
    Number(Number),
    Text,
    Bytes,
    /// A decimal with no fraction, which is stored as big-endian bytes.
    Decimal,
    Other,
}

/// The storage of a leaf: the number of its physical column in a row group, and the meaning of that column's values.
#[derive(Clone, Copy)]
pub(super) struct Stored {
    pub column: usize,
    pub form: Form,
}

pub(super) fn leaves(schema: &SchemaDescriptor) -> Vec<(Leaf, Stored)> {
    let (mut leaves, mut column) = (Vec::new(), 0);
    find_leaves(schema.root_schema(), "", &mut column, &mut leaves);
    leaves
}

fn is_repeated(field: &Type) -> bool {
    field.get_basic_info().has_repetition() && field.get_basic_info().repetition() == Repetition::REPEATED
}

fn count_columns(field: &Type) -> usize {
    if field.is_primitive() { 1 } else { field.get_fields().iter().map(|field| count_columns(field)).sum() }
}

fn find_leaves(parent: &Type, prefix: &str, column: &mut usize, leaves: &mut Vec<(Leaf, Stored)>) {
    for field in parent.get_fields() {
        let name = format!("{prefix}{}", field.name());
        if field.is_group() && !is_repeated(field) && field.get_basic_info().converted_type() == ConvertedType::NONE {
            find_leaves(field, &format!("{name}."), column, leaves);
            continue;
        }
        let (form, is_list) = (item(field).map_or(Form::Other, form), field.is_group() || is_repeated(field));
        let kind = match form {
            Form::Number(number) if is_list => Kind::List(number),
            _ if is_list || form == Form::Number(Number::Bool) => Kind::Other,
            Form::Number(number) if number.is_float() => Kind::Float,
            Form::Number(_) | Form::Decimal => Kind::Whole,
            Form::Text => Kind::Text,
            Form::Bytes => Kind::Bytes,
            Form::Other => Kind::Other,
        };
        leaves.push((Leaf { name, kind, tensor_shape: Vec::new() }, Stored { column: *column, form }));
        *column += count_columns(field);
    }
}

/// Returns the primitive type of `field`, or of the items of its (possibly nested) lists, and `None` for anything else.
/// A list wraps each item in a repeated group, except in files from older writers.
fn item(field: &Type) -> Option<&Type> {
    let is_list = |field: &Type| field.get_basic_info().converted_type() == ConvertedType::LIST;
    if field.is_primitive() {
        return Some(field);
    }
    let ([repeated], true) = (field.get_fields(), is_list(field)) else { return None };
    if repeated.is_primitive() || is_list(repeated) {
        return item(repeated);
    }
    let [only] = repeated.get_fields() else { return None };
    item(only)
}

fn form(field: &Type) -> Form {
    let (info, physical) = (field.get_basic_info(), field.get_physical_type());
    let is_plain = info.logical_type_ref().is_none();
    Form::Number(match (physical, info.converted_type()) {
        (Physical::BOOLEAN, _) => Number::Bool,
        (Physical::FLOAT, _) => Number::F32,
        (Physical::DOUBLE, _) => Number::F64,
        (_, ConvertedType::DECIMAL) if field.get_scale() != 0 => return Form::Other,
        (Physical::INT32, ConvertedType::INT_8) => Number::I8,
        (Physical::INT32, ConvertedType::UINT_8) => Number::U8,
        (Physical::INT32, ConvertedType::UINT_16 | ConvertedType::UINT_32) => Number::U32,
        (Physical::INT32, ConvertedType::INT_16 | ConvertedType::INT_32 | ConvertedType::DECIMAL) => Number::I32,
        (Physical::INT32, ConvertedType::NONE) if is_plain => Number::I32,
        (Physical::INT64, ConvertedType::UINT_64) => Number::U64,
        (Physical::INT64, ConvertedType::INT_64 | ConvertedType::DECIMAL) => Number::I64,
        (Physical::INT64, ConvertedType::NONE) if is_plain => Number::I64,
        (Physical::FIXED_LEN_BYTE_ARRAY, _) if matches!(info.logical_type_ref(), Some(LogicalType::Float16)) => {
            Number::F16
        }
        (Physical::BYTE_ARRAY | Physical::FIXED_LEN_BYTE_ARRAY, ConvertedType::DECIMAL) => return Form::Decimal,
        (Physical::BYTE_ARRAY, ConvertedType::UTF8 | ConvertedType::ENUM | ConvertedType::JSON) => return Form::Text,
        (Physical::BYTE_ARRAY | Physical::FIXED_LEN_BYTE_ARRAY, ConvertedType::NONE) => return Form::Bytes,
        _ => return Form::Other,
    })
}
