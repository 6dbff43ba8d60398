//! Checks that the committed `include/rnnd.h` is what cbindgen generates from the source. If `RNND_WRITE_HEADER` is
//! set, the test first rewrites the header.

use std::path::Path;

#[test]
fn the_header_is_current() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR"));
    let (config, mut generated) = (cbindgen::Config::from_file(folder.join("cbindgen.toml")).unwrap(), Vec::new());
    cbindgen::Builder::new()
        .with_config(config)
        .with_src(folder.join("src/lib.rs"))
        .generate()
        .unwrap()
        .write(&mut generated);
    let path = folder.join("include/rnnd.h");
    if std::env::var_os("RNND_WRITE_HEADER").is_some() {
        std::fs::write(&path, &generated).unwrap();
    }
    assert!(std::fs::read(path).unwrap() == generated, "run: RNND_WRITE_HEADER=1 cargo test -p rnnd-c");
}
