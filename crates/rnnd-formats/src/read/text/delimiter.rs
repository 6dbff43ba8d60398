//! Finds the delimiter of a text table, by splitting its first lines with each candidate and seeing which gives
//! numbers.
//!
//! The module `table` calls [`sniff`] before it reads a file. A record is one row of the table, split into cells. The
//! sample is the file's first records, from which the layout of the columns is then worked out.

use super::cells::{BLANKS, Record, Records};
use super::columns::{Content, encoded_column};
use super::lines::Lines;
use crate::Result;
use crate::read::lists;
use crate::read::options::Options;

/// Unless the user has given a delimiter, these are tried in order, and the earlier one wins a tie. `BLANKS` is any run
/// of spaces and tabs.
const DELIMITERS: [u8; 5] = [b'\t', b';', b'|', b',', BLANKS];
/// The sample has at most this many records. It ends sooner once it has both `SAMPLE_BYTES` bytes and four records.
const SAMPLE_RECORDS: usize = 64;
const SAMPLE_BYTES: usize = 1 << 20;

/// Returns the best delimiter, and the sample of first records as split by it. The sample is empty if the file has no
/// records.
///
/// A delimiter scores from 0 to 8 whole points, in proportion to the share of the sample's digits that lie in cells
/// that are numbers or lists of numbers. It scores all 8 if it reveals a column of vectors in base64 or hexadecimal.
pub(super) fn sniff(options: &Options, open: impl Fn() -> Result<Lines>) -> Result<(u8, Vec<Record>)> {
    let (mut best, mut failure) = (None::<(f64, u8, Vec<Record>)>, None);
    for delimiter in options.delimiter.map_or(DELIMITERS.to_vec(), |given| vec![given]) {
        let (mut records, mut record, mut sample) = (Records::new(open()?, delimiter), Record::default(), Vec::new());
        let (mut bytes, mut numeric) = (0, 0);
        while sample.len() < SAMPLE_RECORDS && (bytes < SAMPLE_BYTES || sample.len() < 4) {
            match records.next(&mut record) {
                Ok(true) => sample.push(record.clone()),
                Ok(false) => break,
                Err(error) => {
                    failure.get_or_insert(error);
                    break;
                }
            }
            // Only digits are counted, so that every candidate delimiter is judged on the same characters.
            let weight = |cell: &[u8]| cell.iter().filter(|byte| byte.is_ascii_digit()).count();
            bytes += record.cells().map(<[u8]>::len).sum::<usize>();
            // In a line with tabs between some numbers and spaces between others, all the numbers are one row. So under
            // tabs a cell of space-separated numbers earns nothing, and `BLANKS` wins.
            let is_mixed = |cell: &[u8]| {
                delimiter == b'\t' && cell.contains(&b' ') && !cell.contains(&b',') && lists::is_bare_list(cell)
            };
            let holds_values =
                |cell: &&[u8]| matches!(Content::of(cell), Content::Number | Content::List) && !is_mixed(cell);
            numeric += record.cells().filter(holds_values).map(weight).sum::<usize>();
        }
        let digits: usize =
            sample.iter().flat_map(Record::cells).flatten().filter(|byte| byte.is_ascii_digit()).count();
        if encoded_column(options, &sample).is_some() {
            numeric = digits.max(1);
        }
        let splits = 2 * sample.iter().filter(|record| record.len() > 1).count() >= sample.len();
        // The half point breaks ties in favour of a delimiter that splits at least half of the records.
        let score = (numeric as f64 / digits.max(1) as f64 * 8.0).round() + if splits { 0.5 } else { 0.0 };
        if !sample.is_empty() && best.as_ref().is_none_or(|best| score > best.0) {
            best = Some((score, delimiter, sample));
        }
    }
    match (best, failure) {
        (Some((score, ..)), Some(failure)) if score < 1.0 => Err(failure),
        (Some((_, delimiter, sample)), _) => Ok((delimiter, sample)),
        (None, failure) => failure.map_or(Ok((BLANKS, Vec::new())), Err),
    }
}
