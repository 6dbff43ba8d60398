//! Writes the fixtures that have short codes. Only thousands of rows get those, so a few borrow them from a larger build.

use rnnd_distance::codes::{Bits, Codes};
use rnnd_distance::random;

use crate::{Index, Rows};

/// Synthetic bytes on a sheet of 24 dimensions, the same for every `count`.
fn sheet(count: usize, dim: usize) -> Rows<'static> {
    let value = |at: usize| {
        let term = |axis| random::normal(axis, (at % dim) as u64) * random::normal(!axis, (at / dim) as u64);
        (128.0 + 6.0 * (0..24).map(term).sum::<f32>()) as u8
    };
    Rows::owned((0..count * dim).map(value).collect::<Vec<_>>(), dim).unwrap()
}

#[test]
#[ignore = "writes the fixtures of a new format version; those of a released one never change"]
fn write_fixtures() {
    for (name, dim, bits) in [("four-bits", 100, Bits::Four), ("projected", 256, Bits::Seven)] {
        let quantizer = Index::builder().build(sheet(5000, dim)).unwrap().network.vertices.quantizer;
        assert_eq!((quantizer.bits(), quantizer.components()), (bits, dim.min(128)));
        let mut index = Index::builder().build(sheet(200, dim)).unwrap();
        let vertices = &mut index.network.vertices;
        vertices.codes = Codes::encode(&quantizer, index.table.raw(), &vertices.rows, &|| false).unwrap();
        vertices.quantizer = quantizer;
        let path = format!("{}/tests/fixtures/v1-{name}.rnnd", env!("CARGO_MANIFEST_DIR"));
        index.write_to(std::fs::File::create_new(path).unwrap()).unwrap();
    }
}
