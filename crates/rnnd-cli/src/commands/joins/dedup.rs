//! `rnnd dedup`, which decides which rows to keep and which to drop as near-duplicates.
//!
//! It writes one record for each row. A row's *key* is the unique id or name that its file gives it, or else its
//! position. The `kept` column has the row's own key if the row is kept, and otherwise the key of the kept row that it
//! duplicates. A row that is dropped for being near a row of the `--against` set has that row's key in the `against`
//! column instead.

use std::path::{Path, PathBuf};
use std::time::Instant;

use rnnd::Verdict;
use rnnd_formats::records::{Cell, CellKind};
use serde_json::json;

use super::{JoinArgs, parse_radius, radius};
use crate::console::{About, Console, Failure, Outcome};
use crate::options::{recall_in_words, with_recall};

#[derive(clap::Args)]
pub struct DedupArgs {
    /// Rows at this distance or less are duplicates; under l2 the distance is squared [default: only show what various
    /// radii would drop]
    #[arg(long, value_name = "DISTANCE", value_parser = parse_radius, allow_hyphen_values = true)]
    radius: Option<f32>,
    /// A file with a number for each row, one a line; of two duplicates, the one with the higher number is kept
    /// [default: keep the earlier row]
    #[arg(long, value_name = "FILE")]
    priority: Option<PathBuf>,
    #[command(flatten)]
    join: JoinArgs,
}

pub fn dedup(DedupArgs { radius, priority, join }: DedupArgs, console: Console) -> Outcome {
    let format = join.check_output(priority.as_ref(), console)?;
    let sets = join.read()?;
    let priority = priority.map_or(Ok(Vec::new()), |path| read_priority(&path, sets.own.rows.len(), &join))?;
    let Some(radius) = radius else {
        radius::help_to_choose(&join, &sets, &priority, console)?;
        let unwritten =
            |path: &PathBuf| Failure::Usage(format!("{} was not written; choose a --radius", path.display()));
        return join.output.as_ref().map(unwritten).map_or(Ok(()), Err);
    };
    let (own, start) = (&sets.own, Instant::now());
    let duplicates = join.builder(sets.metric).priority(&priority).duplicates(&own.rows, sets.other_rows(), radius);
    let (duplicates, seconds) = (duplicates.about(&join.base[0])?, start.elapsed().as_secs_f64());

    let (mut columns, has_labels) = (vec![("id", own.kind), ("kept", own.kind)], own.label(0).is_some());
    columns.extend(sets.other.as_ref().map(|other| ("against", other.kind)));
    columns.extend(has_labels.then_some(("label", CellKind::Text)));
    let (mut kept, mut near_other) = (0, 0);
    join.write(format, &columns, |records| {
        let mut cells = Vec::new();
        for (row, verdict) in (0..).zip(duplicates.iter()) {
            // The two sets may have keys in common, so a key of the `--against` set never goes in the `kept` column.
            let (stands_for, against) = match (verdict, &sets.other) {
                (Verdict::DuplicateOf(kept), _) => (own.key(kept), Cell::Missing),
                (Verdict::NearOther(near), Some(other)) => (Cell::Missing, other.key(near)),
                _ => (own.key(row), Cell::Missing),
            };
            kept += usize::from(verdict == Verdict::Kept);
            near_other += usize::from(against != Cell::Missing);
            cells.clear();
            cells.extend([own.key(row), stands_for].into_iter().chain(sets.other.as_ref().map(|_| against)));
            cells.extend(has_labels.then(|| own.label(row).map_or(Cell::Missing, Cell::Text)));
            records.write(&cells)?;
        }
        Ok(())
    })?;

    let (rows, recall) = (own.rows.len(), duplicates.measured_recall());
    let against =
        join.against.first().map(|path| format!(", {near_other} of them as near a row of {}", path.display()));
    let text = format!(
        "kept {kept} of {rows} rows and dropped {}{}, in {seconds:.2} s; {}",
        rows - kept,
        against.unwrap_or_default(),
        recall_in_words(recall, "duplicates")
    );
    let fields = json!({ "vectors": rows, "kept": kept, "dropped": rows - kept, "near_against": near_other, "seconds": seconds });
    join.report(with_recall(fields, recall), &text, console)
}

/// Reads one priority a line for each of this many `rows`. Returns each row's rank, which is the number of rows with a
/// lower priority. Ranks keep the priorities' order, and are exact in an `f64`.
fn read_priority(path: &Path, rows: usize, join: &JoinArgs) -> Outcome<Vec<f64>> {
    let lines = join.reading.dialect().read_list(path)?.into_iter().take(join.reading.limit.unwrap_or(usize::MAX));
    // An `f64` cannot tell large whole numbers apart, such as times in nanoseconds. So each priority is parsed as the
    // nearest `f64` and the remainder that this rounds away. Adding 0.0 turns −0.0 into 0.0.
    let parse = |(line, text): (_, String)| {
        let number = text.trim().parse().ok().filter(|number: &f64| !number.is_nan());
        let number = number.ok_or_else(|| format!("line {line}: {text:?} is not a number")).about(path)?;
        Ok((number + 0.0, text.trim().parse::<i128>().map_or(0, |whole| whole.saturating_sub(number as i128))))
    };
    let priority = lines.map(parse).collect::<Outcome<Vec<(f64, i128)>>>()?;
    if priority.len() != rows {
        return Err(format!("it has {} priorities for {rows} rows", priority.len())).about(path);
    }
    let mut in_order = priority.clone();
    in_order.sort_unstable_by(|a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
    Ok(priority.iter().map(|own| in_order.partition_point(|other| other < own) as f64).collect())
}
