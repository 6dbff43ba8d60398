//! Rows of bits as files hold them: hashes in hexadecimal, booleans, and bytes that are written as numbers.

use rnnd::Rows;
use rnnd_support::{Buffer, collect};

use super::choice::{Holds, is_id_name, may_name_ids};
use super::lists;
use super::options::Options;
use crate::Result;
use crate::error::refuse;

/// A shorter text could be a number or a word, and is a hash only if `--dim` says so.
const FEWEST_DIGITS: usize = 16;

/// The digits of a cell that is bytes in hexadecimal, as most programs, or PostgreSQL with its `\x`, write those.
fn hex_digits(cell: &[u8]) -> Option<&[u8]> {
    let digits = [b"0x", b"\\x"].iter().find_map(|prefix| cell.strip_prefix(*prefix)).unwrap_or(cell);
    Some(digits)
        .filter(|digits| !digits.is_empty() && digits.len() % 2 == 0 && digits.iter().all(u8::is_ascii_hexdigit))
}

impl Options {
    /// Whether bits are being read, and this cell is a hash.
    pub(super) fn is_hash(&self, cell: &[u8]) -> bool {
        let fits = |digits: &[u8]| self.dim.map_or(digits.len() >= FEWEST_DIGITS, |dim| digits.len() == 2 * dim);
        self.reads_bits && hex_digits(cell.trim_ascii()).is_some_and(fits)
    }

    /// Whether bits are being read, and a column of hashes or bytes with this `name` may hold them. Ids can be hashes too.
    pub(super) fn may_hold_bits(&self, name: &str) -> bool {
        let is_unlike_ids = !is_id_name(name) && !may_name_ids(name) && self.id_column.as_deref() != Some(name);
        self.reads_bits && self.column.as_ref().map_or(is_unlike_ids, |wanted| wanted.eq_ignore_ascii_case(name))
    }

    /// What a field with this `name` holds, going by one `cell` of its text.
    pub(super) fn text_holds(&self, name: &str, cell: &[u8]) -> Holds {
        if self.may_hold_bits(name) && self.is_hash(cell) {
            return Holds::Vectors;
        }
        lists::holds(cell, self.expects_vectors_in(name))
    }
}

/// What the files have shown of how their bits are written.
#[derive(Default)]
pub(super) struct BitForms {
    /// Whether a file had a floating-point type, which is never taken for bytes.
    pub has_floats: bool,
    /// Whether some file had booleans, and whether some had anything else.
    pub has_booleans: bool,
    pub has_numbers: bool,
    /// How many hashes had only decimal digits, and whether any had more.
    decimal_hashes: usize,
    has_hex_hash: bool,
}

impl BitForms {
    /// Replaces `values` by the bytes of a `cell` in hexadecimal, and returns whether it is one.
    pub fn read_hash(&mut self, cell: &[u8], values: &mut Vec<f64>) -> bool {
        let Some(digits) = hex_digits(cell) else { return false };
        let value = |digit: u8| char::from(digit).to_digit(16).unwrap_or(0);
        values.clear();
        values.extend(digits.as_chunks().0.iter().map(|&[high, low]| f64::from(16 * value(high) + value(low))));
        let is_decimal = cell.iter().all(u8::is_ascii_digit);
        self.decimal_hashes += usize::from(is_decimal);
        self.has_hex_hash |= !is_decimal;
        true
    }

    /// The rows of `dim` `bytes`, which are packed eight to one if they are booleans.
    pub fn rows_of_bytes(&self, bytes: Buffer<u8>, dim: usize) -> Result<Rows<'static>> {
        if !self.has_booleans {
            return Ok(Rows::of_buffer(bytes, dim)?);
        }
        if self.has_numbers {
            refuse!("some of the files hold booleans and others packed bytes; save them alike");
        }
        // The first boolean becomes the highest bit, as in NumPy's `packbits`.
        let pack = |eight: &[u8]| (0..).zip(eight).fold(0u8, |byte, (at, &bit)| byte | u8::from(bit != 0) << (7 - at));
        Ok(Rows::owned(collect(bytes.chunks_exact(dim).flat_map(|row| row.chunks(8).map(pack)))?, dim.div_ceil(8))?)
    }

    /// The rows of `dim` `values` as `u8`, or as `i8` if some are negative. Values that are no bytes stay as they are, and a
    /// build then refuses them.
    pub fn rows_of_numbers(&self, values: Buffer<f32>, dim: usize) -> Result<Rows<'static>> {
        /// So many real hashes have a letter among them, all but surely.
        const FEWEST_TELLING_HASHES: usize = 4;
        if self.decimal_hashes >= FEWEST_TELLING_HASHES && !self.has_hex_hash {
            refuse!(
                "its hashes have only the digits 0 to 9, and so may be decimal; write them in hexadecimal, starting with 0x"
            );
        }
        let are_within = |least: f32| {
            !self.has_floats
                && values.iter().all(|&value| value.fract() == 0.0 && (least..least + 256.0).contains(&value))
        };
        Ok(if are_within(0.0) {
            Rows::owned(collect(values.iter().map(|&value| value as u8))?, dim)?
        } else if are_within(-128.0) {
            Rows::owned(collect(values.iter().map(|&value| value as i8))?, dim)?
        } else {
            Rows::of_buffer(values, dim)?
        })
    }
}
