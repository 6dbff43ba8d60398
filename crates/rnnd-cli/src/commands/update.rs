//! `rnnd add`, `rnnd remove` and `rnnd merge`

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use rnnd::Index;
use serde_json::json;

use crate::console::{About, Console, Outcome, tell};
use crate::interrupt;
use crate::options::{Reading, check_output, load};

#[derive(clap::Args)]
pub struct AddArgs {
    /// The index, which is saved again
    index: PathBuf,
    /// Files of vectors; rows without ids are numbered on from the index's highest
    #[arg(required = true)]
    rows: Vec<PathBuf>,
    /// Replace the rows that have these ids or labels
    #[arg(long)]
    replace: bool,
    #[command(flatten)]
    reading: Reading,
}

#[derive(clap::Args)]
pub struct RemoveArgs {
    /// The index, which is saved again
    index: PathBuf,
    /// Ids to remove
    #[arg(required_unless_present = "ids")]
    id: Vec<u64>,
    /// A file of ids or labels to remove, one per line
    #[arg(long, value_name = "FILE")]
    ids: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct MergeArgs {
    /// Indexes with the same metric, dimension and element type, and no id in common
    #[arg(num_args = 2.., required = true)]
    indexes: Vec<PathBuf>,
    /// Where to save the result
    #[arg(short, long, value_name = "INDEX")]
    output: PathBuf,
}

fn ids_by_label(index: &Index) -> HashMap<&str, Vec<u64>> {
    let mut ids = HashMap::<_, Vec<_>>::new();
    index
        .ids()
        .filter_map(|id| Some((index.label(id)?, id)))
        .for_each(|(label, id)| ids.entry(label).or_default().push(id));
    ids
}

/// The ids that a file lists, one per line: by label if the index has labels, and otherwise by number.
pub fn read_ids(path: &Path, index: &Index) -> Outcome<Vec<u64>> {
    let (by_label, mut ids, mut unknown) = (ids_by_label(index), Vec::new(), 0);
    for (line, name) in rnnd_formats::Reader::new().read_list(path)? {
        match (by_label.get(&*name), name.parse()) {
            (Some(labelled), _) => ids.extend(labelled),
            (None, _) if !by_label.is_empty() => unknown += 1,
            (None, Ok(id)) => ids.push(id),
            (None, Err(_)) => return Err(format!("line {line}: {name:?} is not an id")).about(path),
        }
    }
    if unknown > 0 {
        tell("warning", format_args!("{}: {unknown} of its lines are not labels in the index", path.display()));
    }
    Ok(ids)
}

fn finish(index: &Index, path: &Path, (what, count): (&str, usize), console: Console) -> Outcome {
    interrupt::save(index, path)?;
    let text = format!("{what} {count} rows; {} now has {}", path.display(), index.len());
    console.report(json!({ what: count, "vectors": index.len() }), text)
}

pub fn add(args: AddArgs, console: Console) -> Outcome {
    let mut index = load(&args.index)?;
    let (mut rows, path) = (args.reading.base(&args.rows)?.rows, &args.rows[0]);
    let count = rows.len();
    if args.replace && rows.label(0).is_some() {
        let by_label = ids_by_label(&index);
        let id = |label: &str| match by_label.get(label).map(Vec::as_slice) {
            Some(&[id]) => Ok(id),
            _ => Err(format!("the label {label:?} does not name exactly one row of the index")),
        };
        let ids = (0..count).filter_map(|row| rows.label(row)).map(id).collect::<Result<Vec<_>, _>>().about(path)?;
        rows = rows.ids(ids)?;
    }
    if args.replace { index.replace(rows) } else { index.add(rows) }.about(path)?;
    finish(&index, &args.index, (if args.replace { "replaced" } else { "added" }, count), console)
}

pub fn remove(mut args: RemoveArgs, console: Console) -> Outcome {
    let mut index = load(&args.index)?;
    if let Some(path) = &args.ids {
        args.id.extend(read_ids(path, &index)?);
    }
    if let Some(id) = args.id.iter().find(|&&id| !index.contains(id)) {
        tell("warning", format_args!("some ids are not in the index, such as {id}"));
    }
    let count = index.remove(args.id).about(&args.index)?;
    finish(&index, &args.index, ("removed", count), console)
}

pub fn merge(args: MergeArgs, console: Console) -> Outcome {
    // The result holds all of every input, so it may replace one.
    check_output(&args.output, &[] as &[PathBuf])?;
    let mut index = load(&args.indexes[0])?;
    let before = index.len();
    for path in &args.indexes[1..] {
        index.merge(&load(path)?).about(path)?;
    }
    finish(&index, &args.output, ("added", index.len() - before), console)
}
