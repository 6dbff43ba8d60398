//! Times each kernel on each instruction set that this CPU has, on one thread and with its data in cache.
//!
//! The results are printed as a Markdown table. `cargo bench -- WORD` times only the lines whose names contain that
//! word, and `cargo bench -- --summary` times only the lines that `docs/benchmarks.md` shows.

mod codes;
mod distances;
mod peak;
mod table;

use table::Table;

fn main() {
    let arguments = Vec::from_iter(std::env::args().skip(1));
    let word = arguments.iter().find(|argument| !argument.starts_with("--")).cloned().unwrap_or_default();
    let is_summary = arguments.iter().any(|argument| argument == "--summary");
    let table = Table::start(word);
    distances::time_all(&table, is_summary);
    codes::time_all(&table, if is_summary { &[768] } else { &[128, 768] });
}
