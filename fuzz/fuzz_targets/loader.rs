//! Fuzzes opening and using an index file. The input's checksums are recomputed first, so that damage reaches the code
//! behind them. The seed corpus is the test fixtures of the file format.

#![no_main]

#[path = "../../crates/rnnd/tests/api/damage.rs"]
mod damage;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut file = data.to_vec();
    damage::repair_checksums(&mut file);
    damage::open_and_use(&file);
});
