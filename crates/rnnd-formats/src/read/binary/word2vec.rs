//! Recognises and reads word2vec's binary format, whose words become the rows' labels (texts that need not be unique).
//!
//! The file starts with a line of text that gives the number of rows and the dimension. Each row is then a word, a
//! space, the row's `f32` values as raw bytes, and an optional line feed.

use std::io::{BufRead, BufReader, Read};

use crate::error::{quoted, refuse};
use crate::read::input::Input;
use crate::read::keys::KeyRole;
use crate::read::number::Number;
use crate::read::options::{NO_IDS, Options, named_encoding};
use crate::read::sink::Sink;
use crate::{Error, Result};

const LONGEST_WORD: u64 = 1 << 16;

/// Parses the first line, and returns `(rows, dimension, length of the line in bytes)`.
fn header(head: &[u8]) -> Option<(u64, u64, usize)> {
    let end = head.iter().take(48).position(|&byte| byte == b'\n')?;
    let (rows, dim) = str::from_utf8(&head[..end]).ok()?.trim().split_once(' ')?;
    Some((rows.parse().ok()?, dim.parse().ok()?, end + 1))
}

/// Returns whether a file that starts with `head` is binary word2vec. The text format has the same first line, but its
/// first word is followed by printable numbers.
pub(in crate::read) fn is_binary(head: &[u8]) -> bool {
    let Some((_, dim, start)) = header(head) else { return false };
    let values = head[start..].iter().skip_while(|&&byte| byte != b' ').take(dim.saturating_mul(4) as usize);
    let mut line = values.take_while(|&&byte| byte != b'\n');
    !crate::read::text::looks_like_text(head)
        || dim > 2 && line.clone().count() > 8 && line.all(|byte| !byte.is_ascii_digit())
}

pub(super) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let Some((rows, dim, start)) = header(&input.head) else {
        refuse!("its first line is not the number of rows and the dimension")
    };
    let encoding = options.encoding.as_deref().map(named_encoding).transpose()?.unwrap_or(encoding_rs::UTF_8);
    let conversion = sink.expect(dim, Number::F32)?;
    let wants_words = options.id_column.as_deref() != Some(NO_IDS);
    let slot = wants_words.then(|| sink.keys.slot("the words".into(), KeyRole::Labels));
    let mut file = BufReader::with_capacity(1 << 16, input.stream()?);
    file.read_exact(&mut vec![0; start])?;
    let (mut word, mut values, count) = (Vec::new(), vec![0; 4 * dim as usize], rows.min(sink.wanted() as u64));
    for row in 0..count {
        word.clear();
        file.by_ref().take(LONGEST_WORD).read_until(b' ', &mut word)?;
        if word.pop() != Some(b' ') || file.read_exact(&mut values).is_err() {
            refuse!(
                "it is cut off in row {row}: its first line claims {rows} rows; to use those before, pass --limit {row}"
            );
        }
        let word = word.strip_prefix(b"\n").unwrap_or(&word);
        if word.contains(&0) {
            refuse!("row {row} does not start with a word, so its values are not f32");
        }
        if let Some(slot) = slot {
            let text = encoding.decode_without_bom_handling_and_without_replacement(word);
            let refusal = || {
                Error::new(format!(
                    "row {row}: {} is not UTF-8; name the encoding, as in --encoding windows-1252",
                    quoted(word)
                ))
            };
            sink.keys.push(slot, Some(&text.ok_or_else(refusal)?))?;
        }
        sink.fill(1, |_, out| conversion.row(Number::F32.little(), &values, out))?;
    }
    if sink.wanted() > 0 && file.bytes().any(|byte| !byte.is_ok_and(|byte| byte.is_ascii_whitespace())) {
        refuse!("more data follows the {rows} rows that its first line claims; to leave it out, pass --limit {rows}");
    }
    Ok(())
}
