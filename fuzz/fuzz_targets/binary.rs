//! Fuzzes format detection, and the readers of binary vector files and of key files. No input may cause a panic, and an
//! uncompressed file may not yield more values than it has bytes.

#![no_main]

use rnnd_formats::Reader;

const NAMES: [&str; 13] = [
    "",
    ".fvecs",
    ".bvecs",
    ".ivecs",
    ".fbin",
    ".u8bin",
    ".i8bin",
    ".ibin",
    ".npy",
    ".safetensors",
    ".bin",
    ".f16",
    ".npz",
];

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&options, content)) = data.split_last() else { return };
    let file = tempfile::NamedTempFile::with_suffix(NAMES[usize::from(options) % NAMES.len()]).unwrap();
    std::fs::write(&file, content).unwrap();
    let reader = if options > 200 { Reader::new().limit(2) } else { Reader::new() };
    let reader = if options as usize % NAMES.len() == 11 { reader.dim(3) } else { reader };
    let is_packed = [&b"PK"[..], b"\x1f\x8b", b"\x28\xb5"].iter().any(|mark| content.starts_with(mark))
        || content.get(1..4) == Some(b"*M\x18");
    let _any_outcome = Reader::new().keys(file.path()).read([&file]);
    if is_packed {
        return;
    }
    if let Ok(vectors) = reader.read([&file]) {
        assert!((1..=content.len()).contains(&(vectors.rows.len() * vectors.rows.dim())));
    }
    if let Ok(neighbors) = reader.read_neighbors(&file) {
        assert!(neighbors.concat().len() <= content.len());
    }
});
