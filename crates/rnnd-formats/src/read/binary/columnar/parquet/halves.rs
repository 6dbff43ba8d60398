//! Speeds up the reading of Parquet's `f16` columns by presenting them to the `parquet` crate as `INT32`.
//!
//! Parquet stores an `f16` as a byte array of length two, and the crate returns a separate object for each such array,
//! which is slow. Here each page (a block of the column's encoded values) is rewritten with every value padded to four
//! bytes, so that the crate decodes it in bulk. The module `column` then takes the low 16 bits of each number.

use std::sync::Arc;

use parquet::basic::{Encoding, Type as Physical};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::column::reader::{ColumnReader, get_column_reader};
use parquet::errors::{ParquetError, Result};
use parquet::schema::types::{ColumnDescriptor, Type};

/// Returns whether this module can rewrite a column that uses `encoding`.
pub(super) fn can_widen(encoding: Encoding) -> bool {
    use Encoding::*;
    matches!(encoding, PLAIN | PLAIN_DICTIONARY | RLE | RLE_DICTIONARY | BYTE_STREAM_SPLIT)
}

/// Returns a reader of `INT32` values, each of which has the bits of one `f16` from `pages` in its low half.
pub(super) fn reader(pages: Box<dyn PageReader>, descriptor: &ColumnDescriptor) -> Result<ColumnReader> {
    let (defined, repeated) = (descriptor.max_def_level(), descriptor.max_rep_level());
    let wide = Arc::new(Type::primitive_type_builder(descriptor.name(), Physical::INT32).build()?);
    let wide = Arc::new(ColumnDescriptor::new(wide, defined, repeated, descriptor.path().clone()));
    Ok(get_column_reader(
        wide,
        Box::new(Widened { pages, kinds_of_level: usize::from(defined > 0) + usize::from(repeated > 0) }),
    ))
}

/// A reader of pages that widens each 2-byte value to 4 bytes.
struct Widened {
    pages: Box<dyn PageReader>,
    /// The number of sections of levels that precede the values in a data page: 0, 1 or 2. Definition levels mark
    /// nulls, and repetition levels mark where lists start.
    kinds_of_level: usize,
}

impl Widened {
    /// Returns `page` with its values widened, or `None` if it is cut off.
    fn widen(&self, mut page: Page) -> Option<Page> {
        let (buffer, levels, encoding) = match &mut page {
            Page::DictionaryPage { buf, .. } => (buf, 0, Encoding::PLAIN),
            Page::DataPageV2 { buf, encoding, def_levels_byte_len: defined, rep_levels_byte_len: repeated, .. } => {
                (buf, *defined as usize + *repeated as usize, *encoding)
            }
            Page::DataPage { buf, encoding, .. } => {
                // In a version 1 page, each section of levels starts with its length as a 32-bit number.
                let skip = |at: usize, _| Some(at + 4 + u32::from_le_bytes(*buf.get(at..)?.first_chunk()?) as usize);
                let levels = (0..self.kinds_of_level).try_fold(0, skip)?;
                (buf, levels, *encoding)
            }
        };
        // A page in neither of these two encodings has only indices into the dictionary, and needs no change.
        if matches!(encoding, Encoding::PLAIN | Encoding::BYTE_STREAM_SPLIT) {
            let (halves, mut wide) = (buffer.get(levels..)?, buffer.to_vec());
            // `BYTE_STREAM_SPLIT` stores all first bytes, then all second bytes. Appending zeros thus adds the two
            // streams of high bytes, and completes the widening.
            wide.resize(levels + 2 * halves.len(), 0);
            if encoding == Encoding::PLAIN {
                let pairs = wide[levels..].as_chunks_mut::<4>().0.iter_mut().zip(halves.as_chunks().0);
                pairs.for_each(|(slot, &half)| *slot = u32::from(u16::from_le_bytes(half)).to_le_bytes());
            }
            *buffer = wide.into();
        }
        Some(page)
    }
}

impl Iterator for Widened {
    type Item = Result<Page>;

    fn next(&mut self) -> Option<Result<Page>> {
        self.get_next_page().transpose()
    }
}

impl PageReader for Widened {
    fn get_next_page(&mut self) -> Result<Option<Page>> {
        let page = self.pages.get_next_page()?;
        page.map(|page| self.widen(page).ok_or_else(|| ParquetError::General("a page is cut off".into()))).transpose()
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>> {
        self.pages.peek_next_page()
    }

    fn skip_next_page(&mut self) -> Result<()> {
        self.pages.skip_next_page()
    }
}
