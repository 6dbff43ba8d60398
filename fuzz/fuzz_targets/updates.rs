//! Fuzzes sequences of changes to an index, and compares the index with a plain map that gets the same changes.

#![no_main]

#[path = "../../crates/rnnd/tests/api/model.rs"]
mod model;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut bytes = data.iter().copied().cycle();
    model::run((data.len() / 8).min(60), &mut || bytes.next().unwrap_or(0));
});
