//! Format detection and the readers of flat files, npy and safetensors: no file yields more than it holds.

#![no_main]

use rnnd_formats::Reader;

const NAMES: [&str; 10] =
    ["", ".fvecs", ".bvecs", ".ivecs", ".fbin", ".u8bin", ".i8bin", ".ibin", ".npy", ".safetensors"];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&options, content)) = data.split_last() else { return };
    let file = tempfile::NamedTempFile::with_suffix(NAMES[usize::from(options) % NAMES.len()]).unwrap();
    std::fs::write(&file, content).unwrap();
    let reader = if options > 200 { Reader::new().limit(2) } else { Reader::new() };
    if let Ok(vectors) = reader.read([&file]) {
        assert!((1..=content.len()).contains(&(vectors.rows.len() * vectors.rows.dim())));
    }
    if let Ok(neighbors) = reader.read_neighbors(&file) {
        assert!(neighbors.concat().len() <= content.len());
    }
});
