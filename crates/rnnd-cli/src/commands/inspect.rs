//! `rnnd info`, which prints an index's settings and statistics, and `rnnd verify`, which only checks that it is valid.

use std::collections::BTreeSet;
use std::path::PathBuf;

use rnnd::{Index, Stats};
use serde_json::json;

use crate::console::{Console, Outcome};
use crate::groups;
use crate::opening::open_verified;
use crate::rounding::Rounded;

#[derive(clap::Args)]
pub struct Args {
    /// The index: a file, or a folder made by `rnnd build --shards`
    index: PathBuf,
}

pub fn verify(args: Args, console: Console) -> Outcome {
    let index = open_verified(&args.index)?;
    console.report(json!({ "sound": true, "vectors": index.len() }), format_args!("{} is sound", args.index.display()))
}

pub fn info(args: Args, console: Console) -> Outcome {
    let index = open_verified(&args.index)?;
    // `parts` holds the *shards* of a folder, which are index files that are searched together, or else the one index.
    // Settings are read from the first of them.
    let (parts, first) = (index.parts(), &index.parts()[0]);
    let mut stats = parts.iter().map(Index::stats).reduce(Stats::joined).expect("an index has a part");
    let is_sharded = args.index.is_dir();
    if is_sharded {
        stats.beam = index.default_beam(10);
    }
    let layouts = BTreeSet::from_iter(parts.iter().map(|part| part.layout().to_string()));
    let mut report = json!({
        "vectors": index.len(),
        "dim": index.dim(),
        "element_type": first.element_type().to_string(),
        "metric": index.metric().to_string(),
        "preset": first.preset().to_string(),
        "layout": Vec::from_iter(layouts).join(" and "),
        "key_kind": index.key_kind().to_string(),
        "bytes": stats.bytes,
        "code_bytes": stats.code_bytes,
        "layers": stats.layers,
        "mean_out_degree": stats.mean_out_degree,
        "unreachable": stats.unreachable,
        "removed": stats.removed,
        "recent": stats.recent,
        "rebuild_is_due": first.rebuild_is_due(),
        "beam": stats.beam,
        "max_degree": stats.max_degree,
    });
    if is_sharded {
        report["shards"] = parts.len().into();
        report["shard_rows"] = parts.iter().map(Index::len).collect();
    }
    let line = |(name, value): (&String, &serde_json::Value)| {
        let value = match value {
            serde_json::Value::Null => "no limit".into(),
            _ if value.is_f64() => format!("{:.2}", value.as_f64().unwrap_or_default()),
            _ => value.to_string().replace('"', ""),
        };
        format!("{:16} {value}\n", name.replace('_', " "))
    };
    // The fields so far also make the text report. The later fields have their own form as text.
    let mut text: String = report.as_object().into_iter().flatten().map(line).collect();
    if let (Some(mean), Some(worst)) = (stats.self_recall, stats.worst_group) {
        text += &format!("{:16} {mean:.4}, and at worst {}\n", "self recall", groups::text(worst, "rows"));
    }
    (report["self_recall"], report["worst_group"]) = (stats.self_recall.into(), groups::json(stats.worst_group));
    groups::warn(&*index);
    let rounding = Rounded::of(&*index);
    text += &format!("{:16} {}{rounding}\n", "store", first.store());
    text += "\n      part      bytes   a row\n";
    for (part, bytes) in stats.part_bytes.iter().filter(|part| part.1 > 0) {
        text += &format!("{part:>10} {bytes:>10} {:>7.1}\n", *bytes as f64 / index.len().max(1) as f64);
    }
    report["part_bytes"] = stats.part_bytes.iter().map(|&(part, bytes)| (part, bytes)).collect();
    report["tuned_recall"] = first.tuned_recall().map(|(recall, _)| recall).into();
    text += &(histogram("out-degree", &stats.out_degrees) + &histogram("in-degree", &stats.in_degrees));
    report["out_degree_histogram"] = stats.out_degrees.into();
    report["in_degree_histogram"] = stats.in_degrees.into();
    console.report(rounding.add_to(report), text.trim_end())
}

/// Draws a histogram as text, where `counts[d]` is the number of vertices of degree `d`. Up to `BARS` bars of equal
/// range cover at least 99.9% of the vertices, and one more bar takes all higher degrees.
fn histogram(title: &str, counts: &[usize]) -> String {
    const BARS: usize = 17;
    const WIDTH: usize = 50;
    let (total, mut seen) = (counts.iter().sum::<usize>(), 0);
    let common_degrees = counts.iter().take_while(|&&count| (seen * 1000 < total * 999, seen += count).0).count();
    let step = common_degrees.div_ceil(BARS).max(1);
    // Each bar is its lowest degree, its highest degree, and its number of vertices.
    let mut bars: Vec<(usize, usize, usize)> = (0..)
        .step_by(step)
        .zip(counts.chunks(step))
        .map(|(low, counts)| (low, low + counts.len() - 1, counts.iter().sum()))
        .collect();
    if let Some(tail) = bars.split_off(bars.len().min(BARS)).into_iter().reduce(|a, b| (a.0, b.1, a.2 + b.2)) {
        bars.push(tail);
    }
    let tallest = bars.iter().map(|bar| bar.2).max().unwrap_or(1);
    let lines = bars.into_iter().map(|(low, high, count)| {
        let degrees = if low == high { low.to_string() } else { format!("{low}-{high}") };
        format!("{degrees:>10} {count:>10} {}\n", "#".repeat((count * WIDTH).div_ceil(tallest)))
    });
    format!("\n{title:>10}   vertices\n{}", lines.collect::<String>())
}
