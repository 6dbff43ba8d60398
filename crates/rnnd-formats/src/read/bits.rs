//! Recognises and converts rows of bits, for Hamming and Jaccard distance.
//!
//! An index takes bits packed eight to a byte. Files hold them as hashes (bytes spelled in hexadecimal), as booleans,
//! or as bytes written as ordinary numbers. This file adds methods to `Options`, the caller's settings, which tell the
//! parsers whether a table's cell or column holds hashes. The sink, which collects the rows of all files, uses
//! [`BitForms`] to turn those rows into packed bytes at the end.

use rnnd::Rows;
use rnnd_support::{Buffer, collect};

use super::choice::{Holds, is_id_name, may_name_ids};
use super::lists;
use super::options::Options;
use crate::Result;
use crate::error::refuse;

/// Text with fewer hexadecimal digits than this could be a number or a word, so it counts as a hash only if its length
/// matches `--dim`, the caller's number of bytes per row.
const FEWEST_DIGITS: usize = 16;

/// Returns the digits of `cell` without any prefix, if the cell is whole bytes in hexadecimal. The prefix may be `0x`,
/// or PostgreSQL's `\x`.
fn hex_digits(cell: &[u8]) -> Option<&[u8]> {
    let digits = [b"0x", b"\\x"].iter().find_map(|prefix| cell.strip_prefix(*prefix)).unwrap_or(cell);
    Some(digits)
        .filter(|digits| !digits.is_empty() && digits.len() % 2 == 0 && digits.iter().all(u8::is_ascii_hexdigit))
}

impl Options {
    /// Returns whether the caller asked for bits and `cell` is a hash. The hash must spell `--dim` bytes if that option
    /// is set, and otherwise have at least `FEWEST_DIGITS` digits.
    pub(super) fn is_hash(&self, cell: &[u8]) -> bool {
        let fits = |digits: &[u8]| self.dim.map_or(digits.len() >= FEWEST_DIGITS, |dim| digits.len() == 2 * dim);
        self.reads_bits && hex_digits(cell.trim_ascii()).is_some_and(fits)
    }

    /// Returns whether the caller asked for bits and a column of hashes or bytes called `name` may hold them. If
    /// `--column` names the column of vectors, only that column may. Otherwise any column may that is not named like
    /// ids, since ids are often hashes too.
    pub(super) fn may_hold_bits(&self, name: &str) -> bool {
        let is_unlike_ids = !is_id_name(name) && !may_name_ids(name) && self.id_column.as_deref() != Some(name);
        self.reads_bits && self.column.as_ref().map_or(is_unlike_ids, |wanted| wanted.eq_ignore_ascii_case(name))
    }

    /// Classifies the text field `name` by one `cell` of it. A hash counts as a vector if the field may hold the bits.
    pub(super) fn text_holds(&self, name: &str, cell: &[u8]) -> Holds {
        if self.may_hold_bits(name) && self.is_hash(cell) {
            return Holds::Vectors;
        }
        lists::holds(cell, self.expects_vectors_in(name))
    }
}

/// A record of the forms in which the files have held their values, which decides how the rows become packed bytes.
#[derive(Default)]
pub(super) struct BitForms {
    /// Whether a file had a floating-point type. Such values are never converted to bytes, even if they are whole.
    pub has_floats: bool,
    /// Whether some file had booleans.
    pub has_booleans: bool,
    /// Whether some file had values other than booleans.
    pub has_numbers: bool,
    /// The number of hashes that had only the digits 0 to 9, and so might be decimal numbers.
    decimal_hashes: usize,
    /// Whether some hash was certainly hexadecimal, because it had a letter or a prefix.
    has_hex_hash: bool,
}

impl BitForms {
    /// If `cell` is in hexadecimal, replaces `values` by the bytes that it spells and returns true. Otherwise returns
    /// false.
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

    /// Makes rows from `bytes`, which has `dim` bytes per row. If the files held booleans, each of those bytes is one
    /// boolean, and they are packed eight to a byte.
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

    /// Makes rows from `values`, which has `dim` numbers per row.
    ///
    /// The rows are `u8` if all values fit that type, or else `i8` if all fit that. Otherwise, or if a file had a
    /// floating-point type, the rows stay `f32`, and building an index under Hamming or Jaccard distance then fails.
    pub fn rows_of_numbers(&self, values: Buffer<f32>, dim: usize) -> Result<Rows<'static>> {
        /// Among this many real hexadecimal hashes, one almost certainly has a letter. So reading fails if there are at
        /// least this many and none has a letter or a prefix.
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
