//! `rnnd export`, which converts a saved index to the file format of hnswlib or Faiss, and says how to load the result.

use std::path::PathBuf;

use rnnd::Metric;
use rnnd_formats::Engine;
use serde_json::json;

use crate::console::{Console, Outcome, tell};
use crate::interrupt;
use crate::opening::load;
use crate::options::check_output;

#[derive(clap::Args)]
pub struct Args {
    /// The index to convert
    index: PathBuf,
    /// The library to convert it for: hnswlib or faiss
    #[arg(long, value_name = "ENGINE")]
    to: Engine,
    /// Where to write the converted index
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,
}

pub fn run(args: Args, console: Console) -> Outcome {
    check_output(&args.output, &[&args.index])?;
    let index = load(&args.index)?;
    interrupt::defer_during(|| rnnd_formats::export(&index, args.to, &args.output))?;
    if index.ids().any(|id| index.label(id).is_some()) {
        tell("note", "the engine has no room for labels, so it will return ids");
    }
    let (dim, metric) = (index.dim(), index.metric());
    let usage = match (args.to, metric) {
        (Engine::Hnswlib, _) => format!("load it with hnswlib.Index(\"{metric}\", {dim}).load_index"),
        (_, Metric::Hamming) => "load it with faiss.read_index_binary".into(),
        (_, Metric::Cosine) => "load it with faiss.read_index, and normalise queries to get cosines".into(),
        _ => "load it with faiss.read_index".into(),
    };
    console.report(
        json!({ "vectors": index.len(), "dim": dim, "metric": metric.to_string() }),
        format_args!("wrote {}; {usage}", args.output.display()),
    )
}
