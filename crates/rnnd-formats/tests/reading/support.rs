//! The three rows that most reading tests store in some format, and helpers that write such a file and read it back.

use rnnd_formats::{Reader, Vectors};

pub const ROWS: [[f32; 3]; 3] = [[1.5, -2.0, 0.25], [4.0, 5.5, -6.0], [0.125, 8.0, 1000.0]];
pub const CSV: &str = "1.5,-2,0.25\n4,5.5,-6\n0.125,8,1000\n";

/// Writes `content` to a temporary file called `name`, and reads that file with `reader`.
pub fn read(reader: &Reader, name: &str, content: impl AsRef<[u8]>) -> rnnd_formats::Result<Vectors> {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join(name), content).unwrap();
    reader.read([folder.path().join(name)])
}

pub fn values(vectors: &Vectors) -> Vec<Vec<f32>> {
    (0..vectors.rows.len()).filter_map(|row| vectors.rows.get(row)).collect()
}

/// Asserts that `reader` reads exactly [`ROWS`] from a file with this `name` and `content`. Returns each row's label,
/// or its id as `#7`, and nothing for rows that have neither.
#[track_caller]
pub fn same_with(reader: &Reader, name: &str, content: impl AsRef<[u8]>) -> Vec<String> {
    let shown = content.as_ref().escape_ascii().to_string();
    let vectors = read(reader, name, content).unwrap_or_else(|error| panic!("{shown}: {error}"));
    assert_eq!(values(&vectors), ROWS, "{shown}");
    (0..3)
        .filter_map(|row| vectors.rows.label(row).map(String::from).or(vectors.rows.id(row).map(|id| format!("#{id}"))))
        .collect()
}

/// Does what [`same_with`] does, with a reader that has no options set.
#[track_caller]
pub fn same(name: &str, content: impl AsRef<[u8]>) -> Vec<String> {
    same_with(&Reader::new(), name, content)
}

/// Asserts that reading the file fails, with a message that contains its `name` and each of `causes`.
#[track_caller]
pub fn refused(name: &str, content: impl AsRef<[u8]>, causes: &[&str]) {
    let message = read(&Reader::new(), name, content).unwrap_err().to_string();
    assert!(message.contains(name) && causes.iter().all(|cause| message.contains(cause)), "{message}");
}

/// Returns [`CSV`] with each line replaced by `change(line number from 0, line)`.
pub fn lines(change: impl Fn(usize, &str) -> String) -> String {
    CSV.lines().enumerate().map(|(at, line)| change(at, line) + "\n").collect()
}
