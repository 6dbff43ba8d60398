//! `rnnd peek`, which reads files as `rnnd build` would, and shows a summary and the first rows without building
//! anything.

use std::path::PathBuf;

use serde_json::json;

use crate::console::{Console, Outcome};
use crate::options::{Reading, from_one_to, report_notes};

/// The number of values that the text output shows of each row.
const SHOWN: usize = 6;

#[derive(clap::Args)]
pub struct Args {
    /// Files of vectors, or folders of them, that together make one input
    #[arg(required = true)]
    base: Vec<PathBuf>,
    /// The number of rows to show
    #[arg(short = 'n', long, value_name = "N", default_value_t = 5, value_parser = from_one_to(usize::MAX))]
    rows: usize,
    #[command(flatten)]
    reading: Reading,
}

pub fn run(args: Args, console: Console) -> Outcome {
    let vectors = report_notes(args.reading.reader().peek(&args.base, args.rows)?);
    let (rows, mut text, mut first) = (&vectors.rows, vectors.summary(), Vec::new());
    for (row, values) in (0..rows.len()).filter_map(|row| Some((row, rows.get(row)?))) {
        let (id, label) = (rows.id(row).unwrap_or(row as u64), rows.label(row));
        let shown = Vec::from_iter(values.iter().take(SHOWN).map(f32::to_string)).join(", ");
        let more = if values.len() > SHOWN { ", ..." } else { "" };
        text += &format!("\n{id:>6}  {}[{shown}{more}]", label.map_or(String::new(), |label| format!("{label:?}  ")));
        first.push(json!({ "id": id, "label": label, "values": values }));
    }
    let report = json!({
        "vectors": vectors.rows_read,
        "dim": rows.dim(),
        "element_type": rows.element_type().to_string(),
        "metric": vectors.metric.map(|metric| metric.to_string()),
        "key_kind": vectors.key_kind.map(|kind| kind.to_string()),
        "vectors_from": vectors.vectors_from,
        "keys_from": vectors.keys_from,
        "rows": first,
    });
    console.report(report, text)
}
