//! Decodes a text file to UTF-8 and splits it into numbered lines, whose length is limited.
//!
//! All the text parsers read through [`Lines`]. Format detection calls [`looks_like_text`] on a file's first bytes,
//! which are called its head.

use std::io::{BufRead, BufReader, Read};

use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use encoding_rs_io::DecodeReaderBytesBuilder;

use crate::Result;
use crate::error::refuse;
use crate::read::input::{Input, MAX_LINE_BYTES};
use crate::read::options::named_encoding;

/// Only this many bytes of the head are examined to tell text from binary data.
const SNIFFED: usize = 4096;
const UTF8_BOM: &[u8] = "\u{feff}".as_bytes();

/// Detects UTF-16 that has no byte-order mark, and returns its byte order. Mostly ASCII text in UTF-16 has a zero in
/// the same half of most pairs of bytes.
fn unmarked_utf16(head: &[u8]) -> Option<&'static Encoding> {
    let pairs = head[..head.len().min(SNIFFED)].as_chunks::<2>().0;
    let is_ascii = |low: usize| pairs.iter().filter(|pair| pair[1 - low] == 0 && is_printable(pair[low])).count();
    let mostly = |low| 4 * is_ascii(low) > 3 * pairs.len() && !pairs.contains(&[0, 0]);
    mostly(0).then_some(UTF_16LE).or_else(|| mostly(1).then_some(UTF_16BE))
}

fn is_printable(byte: u8) -> bool {
    byte >= b' ' || byte.is_ascii_whitespace()
}

pub(in crate::read) fn looks_like_text(head: &[u8]) -> bool {
    let sniffed = &head[..head.len().min(SNIFFED)];
    // A few control characters are allowed, since a text cell may have a stray one. Binary data has far more.
    let controls = sniffed.iter().filter(|&&byte| !is_printable(byte)).count();
    Encoding::for_bom(head).is_some()
        || unmarked_utf16(head).is_some()
        || !sniffed.contains(&0) && controls <= 4 + sniffed.len() / 32
}

pub(super) struct Lines {
    text: BufReader<Box<dyn Read>>,
    /// The number of the last line that was read, counted from 1.
    pub number: usize,
}

impl Lines {
    /// Opens `input` in the named `encoding`, or else as UTF-8 or UTF-16. A byte-order mark overrides `encoding`.
    pub fn open(input: &Input<'_>, encoding: Option<&str>) -> Result<Self> {
        let encoding = match encoding {
            Some(label) => Some(named_encoding(label)?),
            None => unmarked_utf16(&input.head).filter(|_| Encoding::for_bom(&input.head).is_none()),
        };
        let mut decoder = DecodeReaderBytesBuilder::new();
        decoder.encoding(encoding).bom_override(true).utf8_passthru(true).strip_bom(true);
        Ok(Self { text: BufReader::with_capacity(1 << 16, Box::new(decoder.build(input.stream()?))), number: 0 })
    }

    /// Returns a reader of the decoded text that has not been read yet.
    pub fn into_rest(self) -> impl Read {
        self.text
    }

    /// Appends the next line to `out`, without its terminator, which may be LF, CRLF or CR. Returns false at the end of
    /// the file.
    pub fn append(&mut self, out: &mut Vec<u8>) -> Result<bool> {
        let start = out.len();
        let ended = loop {
            let buffered = self.text.fill_buf()?;
            let end = memchr::memchr2(b'\n', b'\r', buffered);
            let (taken, ending) = (end.unwrap_or(buffered.len()), end.map(|end| buffered[end]));
            if out.len() + taken > MAX_LINE_BYTES {
                refuse!(
                    "line {}: a line or record is longer than the limit of {} MiB",
                    self.number + 1,
                    MAX_LINE_BYTES >> 20
                );
            }
            out.extend_from_slice(&buffered[..taken]);
            self.text.consume(taken + usize::from(ending.is_some()));
            if ending == Some(b'\r') && self.text.fill_buf()?.first() == Some(&b'\n') {
                self.text.consume(1);
            }
            if ending.is_some() || taken == 0 {
                break ending.is_some();
            }
        };
        // Concatenated files leave their byte-order marks at the start of lines, and DOS ends a file with Ctrl-Z. Both
        // are removed.
        while out[start..].starts_with(UTF8_BOM) {
            out.drain(start..start + UTF8_BOM.len());
        }
        out.pop_if(|last| !ended && *last == 0x1a);
        self.number += 1;
        Ok(ended || out.len() > start)
    }
}
