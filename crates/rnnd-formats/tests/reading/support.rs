//! Three rows, and reading them back from a file.

use rnnd_formats::{Reader, Vectors};

pub const ROWS: [[f32; 3]; 3] = [[1.5, -2.0, 0.25], [4.0, 5.5, -6.0], [0.125, 8.0, 1000.0]];
pub const CSV: &str = "1.5,-2,0.25\n4,5.5,-6\n0.125,8,1000\n";

pub fn read(reader: &Reader, name: &str, content: impl AsRef<[u8]>) -> rnnd_formats::Result<Vectors> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), content).unwrap();
    reader.read([folder.path().join(name)])
}

pub fn values(vectors: &Vectors) -> Vec<Vec<f32>> {
    (0..vectors.rows.len()).filter_map(|row| vectors.rows.get(row)).collect()
}

/// Checks that a file holds [`ROWS`], and returns their labels or ids.
#[track_caller]
pub fn same_with(reader: &Reader, name: &str, content: impl AsRef<[u8]>) -> Vec<String> {
    let shown = content.as_ref().escape_ascii().to_string();
    let vectors = read(reader, name, content).unwrap_or_else(|error| panic!("{shown}: {error}"));
    assert_eq!(values(&vectors), ROWS, "{shown}");
    (0..3)
        .filter_map(|row| vectors.rows.label(row).map(String::from).or(vectors.rows.id(row).map(|id| format!("#{id}"))))
        .collect()
}

#[track_caller]
pub fn same(name: &str, content: impl AsRef<[u8]>) -> Vec<String> {
    same_with(&Reader::new(), name, content)
}

#[track_caller]
pub fn refused(name: &str, content: impl AsRef<[u8]>, causes: &[&str]) {
    let message = read(&Reader::new(), name, content).unwrap_err().to_string();
    assert!(message.contains(name) && causes.iter().all(|cause| message.contains(cause)), "{message}");
}

/// [`CSV`] with each line passed through `change`, which also gets its number from 0.
pub fn lines(change: impl Fn(usize, &str) -> String) -> String {
    CSV.lines().enumerate().map(|(at, line)| change(at, line) + "\n").collect()
}
