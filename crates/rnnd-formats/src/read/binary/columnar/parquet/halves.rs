//! Half floats as 32-bit numbers. Parquet stores them as pairs of bytes, which the crate hands out one object each.

use std::sync::Arc;

use parquet::basic::{Encoding, Type as Physical};
use parquet::column::page::{Page, PageMetadata, PageReader};
use parquet::column::reader::{ColumnReader, get_column_reader};
use parquet::errors::{ParquetError, Result};
use parquet::schema::types::{ColumnDescriptor, Type};

/// Whether pages in this encoding can be widened.
pub(super) fn can_widen(encoding: Encoding) -> bool {
    use Encoding::*;
    matches!(encoding, PLAIN | PLAIN_DICTIONARY | RLE | RLE_DICTIONARY | BYTE_STREAM_SPLIT)
}

/// A reader of numbers whose low halves are the column's values.
pub(super) fn reader(pages: Box<dyn PageReader>, about: &ColumnDescriptor) -> Result<ColumnReader> {
    let (defined, repeated) = (about.max_def_level(), about.max_rep_level());
    let wide = Arc::new(Type::primitive_type_builder(about.name(), Physical::INT32).build()?);
    let wide = Arc::new(ColumnDescriptor::new(wide, defined, repeated, about.path().clone()));
    Ok(get_column_reader(
        wide,
        Box::new(Widened { pages, kinds_of_level: usize::from(defined > 0) + usize::from(repeated > 0) }),
    ))
}

struct Widened {
    pages: Box<dyn PageReader>,
    kinds_of_level: usize,
}

impl Widened {
    fn widen(&self, mut page: Page) -> Option<Page> {
        let (buffer, levels, encoding) = match &mut page {
            Page::DictionaryPage { buf, .. } => (buf, 0, Encoding::PLAIN),
            Page::DataPageV2 { buf, encoding, def_levels_byte_len: defined, rep_levels_byte_len: repeated, .. } => {
                (buf, *defined as usize + *repeated as usize, *encoding)
            }
            Page::DataPage { buf, encoding, .. } => {
                // Each kind of level follows its length.
                let skip = |at: usize, _| Some(at + 4 + u32::from_le_bytes(*buf.get(at..)?.first_chunk()?) as usize);
                let levels = (0..self.kinds_of_level).try_fold(0, skip)?;
                (buf, levels, *encoding)
            }
        };
        // Otherwise the page has only places in the dictionary.
        if matches!(encoding, Encoding::PLAIN | Encoding::BYTE_STREAM_SPLIT) {
            let (halves, mut wide) = (buffer.get(levels..)?, buffer.to_vec());
            // Split into streams, the high bytes are two more streams of zeros.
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
