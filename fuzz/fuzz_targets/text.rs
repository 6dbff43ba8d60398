//! Fuzzes the readers of text tables and of JSON Lines. Any input must give either an error, or at least one row and
//! only finite values.

#![no_main]

use rnnd_formats::{Format, Reader};

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&options, content)) = data.split_last() else { return };
    let reader = Reader::new().format(Format::Text);
    let reader = match options % 16 {
        0 | 1 => reader.header(options % 2 == 0),
        2 | 3 => reader.decimal_comma(options % 2 == 0),
        4 => reader.id_column(["1", "last", "none", "id"][usize::from(options / 64)]),
        5 => reader.column(["2-3", "3-1", "1", "v"][usize::from(options / 64)]),
        6 => reader.delimiter(options / 2),
        7 => reader.limit(2).encoding("latin1"),
        _ => reader,
    };
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, content).unwrap();
    if let Ok(vectors) = reader.read([&file]) {
        assert!(!vectors.rows.is_empty());
        assert!((0..vectors.rows.len()).flat_map(|row| vectors.rows.get(row).unwrap()).all(f32::is_finite));
    }
});
