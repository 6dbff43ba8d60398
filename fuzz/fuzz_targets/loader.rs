//! The index loader, with checksums repaired so that damage gets past them. Its seeds are the format's fixtures.

#![no_main]

#[path = "../../crates/rnnd/tests/api/damage.rs"]
mod damage;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let mut file = data.to_vec();
    damage::repair_checksums(&mut file);
    damage::open_and_use(&file);
});
