//! The commands that change a saved index: `rnnd add`, `rnnd remove`, `rnnd merge` and `rnnd rebuild`.
//!
//! Each locks the file that it will write, opens an index, changes it and saves it. A *row*, or vector, has a unique
//! *key*, which is either its number *id* or a text, and may have a *label*, which several rows can share. Added rows
//! are kept apart from the main graph, and removed rows are only marked. After many changes a *rebuild* of one graph
//! over all rows therefore becomes due, and by default the change that makes it due also performs it.

use std::path::{Path, PathBuf};

use rnnd::{Index, IndexLock, KeyKind, Layout, Rebuilds, Rows};
use rnnd_formats::{Reader, Vectors};
use serde_json::json;

use crate::console::{About, Console, Failure, Outcome, progress_bar, tell};
use crate::interrupt;
use crate::names::{By, Names};
use crate::opening::{MemoryFlag, folder_of, lock_index};
use crate::options::{Reading, check_output, if_given, report_summary};

#[derive(clap::Args)]
pub struct AddArgs {
    /// The index to add to, which is saved again
    index: PathBuf,
    /// Files of vectors; rows without keys get the numbers after the highest id that the index has ever had
    #[arg(required = true)]
    rows: Vec<PathBuf>,
    /// Replace the index's rows that have the same keys as these rows; each must already be in the index. If the index
    /// has number keys and these rows have only text, each text must be the label of exactly one row
    #[arg(long)]
    replace: bool,
    /// Replace the index's rows that match these rows, as --replace does, and add the rest
    #[arg(long, conflicts_with = "replace")]
    upsert: bool,
    /// First remove every row that shares a label with one of these rows, as when documents have been cut into chunks
    /// again
    #[arg(long, conflicts_with_all = ["replace", "upsert"], requires = "label_column")]
    replace_labels: bool,
    #[command(flatten)]
    changing: Changing,
    #[command(flatten)]
    reading: Reading,
}

#[derive(clap::Args)]
pub struct RemoveArgs {
    /// The index to remove from, which is saved again
    index: PathBuf,
    /// The keys or labels of the rows to remove
    #[arg(required_unless_present = "ids", allow_negative_numbers = true)]
    key: Vec<String>,
    /// A file of keys or labels to remove, one per line
    #[arg(long, visible_alias = "keys", value_name = "FILE")]
    ids: Option<PathBuf>,
    #[command(flatten)]
    changing: Changing,
}

#[derive(clap::Args)]
struct Changing {
    /// Whether the rows to add or remove are named by ids (numbers), text keys or labels; needed only where a name is
    /// ambiguous
    #[arg(long)]
    by: Option<By>,
    /// Do not rebuild the graph even if so many rows have changed that a rebuild is due; run `rnnd rebuild` later
    #[arg(long)]
    no_rebuild: bool,
    #[command(flatten)]
    memory: MemoryFlag,
}

impl Changing {
    /// Locks and opens the index. Returns the lock, the index, and whether the index's rows stay on the disk instead of
    /// being loaded into memory.
    fn load(&self, path: &Path) -> Outcome<(IndexLock, Index, bool)> {
        let (lock, mut index, is_on_disk) = self.memory.open_to_change(path)?;
        index.set_rebuilds(if self.no_rebuild { Rebuilds::OnRequest } else { Rebuilds::Automatic });
        Ok((lock, index, is_on_disk))
    }
}

#[derive(clap::Args)]
pub struct MergeArgs {
    /// The indexes to merge; they need the same metric, dimension, element type (f32 and bf16 may be mixed), --store
    /// (exact, f16 or 8bit) and kinds of key and label (numbers or text), and no key in common
    #[arg(num_args = 2.., required = true)]
    indexes: Vec<PathBuf>,
    /// Where to save the result
    #[arg(short, long, value_name = "INDEX")]
    output: PathBuf,
    #[command(flatten)]
    memory: MemoryFlag,
}

#[derive(clap::Args)]
pub struct RebuildArgs {
    /// The index to rebuild, which is saved again
    index: PathBuf,
    /// The graph's layout for this and later rebuilds: fast searches faster, and lean takes less memory [default: the
    /// one that the index was last asked to have]
    #[arg(long, value_name = "auto|fast|lean")]
    layout: Option<Layout>,
    #[command(flatten)]
    memory: MemoryFlag,
}

/// Saves the changed index and prints the report. Each of `counts` is a verb, such as "added", and a number of rows.
fn save_and_report(
    index: &Index,
    mut lock: IndexLock,
    path: &Path,
    counts: &[(&str, usize)],
    console: Console,
) -> Outcome {
    interrupt::save(index, &mut lock, path)?;
    crate::groups::warn(index);
    if index.rebuild_is_due() {
        tell("note", format_args!("a rebuild is due; run rnnd rebuild {}", path.display()));
    }
    let text = Vec::from_iter(counts.iter().map(|(what, count)| format!("{what} {count} rows"))).join(" and ");
    let mut report = serde_json::Map::from_iter(counts.iter().map(|&(what, count)| (what.into(), count.into())));
    report.extend([("vectors".into(), json!(index.len())), ("layout".into(), json!(index.layout().to_string()))]);
    console.report(report.into(), format_args!("{text}; {} now has {}", path.display(), index.len()))
}

/// Matches new rows that are named only by text to the rows of an index that has number keys and labels.
///
/// Returns the rows to insert, and the ids of the old rows to remove first. With `--replace`, each new row takes the id
/// of the one old row with its label, and nothing is removed. With `--upsert`, that old row is removed if there is one,
/// and the new row gets a fresh id. Both fail if several old rows have the label, and `--replace` also if none has.
/// With neither flag, nothing is removed, and a name from a column of keys must not be a label in the index yet.
fn match_by_labels(names: &Names<'_>, vectors: Vectors, args: &AddArgs) -> Outcome<(Rows<'static>, Vec<u64>)> {
    let (rows, path) = (vectors.rows, &args.rows[0]);
    let labels = Vec::from_iter((0..rows.len()).filter_map(|row| rows.label(row)));
    let id = |label: &&str| match names.with_label(label) {
        [] if !args.replace => Ok(None),
        &[id] if args.replace || args.upsert => Ok(Some(id)),
        _ if args.replace || args.upsert => {
            Err(format!("the label {label:?} does not name exactly one row of the index"))
        }
        _ if vectors.key_kind.is_some() => Err(format!("key {label:?} is repeated")),
        _ => Ok(None),
    };
    let ids = Vec::from_iter(labels.iter().map(id).collect::<Result<Vec<_>, _>>().about(path)?.into_iter().flatten());
    Ok(if args.replace { (rows.ids(ids)?, Vec::new()) } else { (rows, ids) })
}

pub fn add(args: AddArgs, console: Console) -> Outcome {
    let ((lock, mut index, is_on_disk), path) = (args.changing.load(&args.index)?, &args.rows[0]);
    let names = Names::new(&index, args.changing.by);
    // The file's keys are read as the kind that `--by` names, or else as the index's kind. If the index is empty, or
    // has labels that the file could be naming, the reader decides.
    let kind = match args.changing.by {
        Some(by) => Some(if by == By::Id { KeyKind::Number } else { KeyKind::Text }),
        None => (!names.has_labels() && !index.is_empty()).then(|| index.key_kind()),
    };
    let reader = if_given(
        if_given(args.reading.for_metric(index.metric()).reader(), kind, Reader::key_kind),
        args.changing.memory.memory,
        Reader::memory,
    );
    let mut vectors =
        report_summary(if_given(reader, is_on_disk.then(|| folder_of(&args.index)), Reader::spool).read(&args.rows)?);
    let count = vectors.rows.len();
    // Unless `--by` says which is meant, numbers in the file's column of ids are refused if they could be mistaken for
    // labels: if one is the label of other rows, or if `Names::is_id` finds it ambiguous.
    if vectors.key_kind == Some(KeyKind::Number) && names.has_labels() && vectors.rows.label(0).is_none() {
        let ids = Vec::from_iter((0..count).filter_map(|row| vectors.rows.id(row)).map(|id| id.to_string()));
        let are_ids = ids.iter().map(|id| names.is_id(id)).collect::<Outcome<Vec<_>>>()?;
        if ids.iter().zip(are_ids).any(|(id, is_id)| {
            !is_id && !names.with_label(id).is_empty() && names.with_label(id) != [id.parse().unwrap_or(0)]
        }) {
            return Err(Failure::Refused(
                "the rows' ids are labels in the index; say which is meant with --by id or --by key".into(),
            ));
        }
    }
    if vectors.labels_from.is_some() {
        index.check_keys_beside_labels(&vectors.rows).about(path)?;
    }
    if args.replace_labels {
        drop(names);
        let labels = std::collections::BTreeSet::from_iter(vectors.rows.own_labels());
        let outdated = index.ids_with_labels(labels)?;
        let removed = index.changes().progress(progress_bar()).replace_ids(outdated, vectors.rows).about(path)?;
        return save_and_report(&index, lock, &args.index, &[("added", count), ("removed", removed)], console);
    }
    let is_by_labels = names.has_labels() && vectors.rows.id(0).is_none() && vectors.rows.label(0).is_some();
    // If the index has text keys and the rows have no ids, any labels that the reader found by itself serve as the
    // rows' keys. `into_keyed_rows` turns labels into keys only if `key_kind` is `Text`.
    if index.key_kind() == KeyKind::Text && vectors.rows.id(0).is_none() {
        vectors.key_kind = Some(KeyKind::Text);
    }
    let (rows, outdated) =
        if is_by_labels { match_by_labels(&names, vectors, &args)? } else { (vectors.into_keyed_rows(), Vec::new()) };
    drop(names);
    let mut changes = index.changes().progress(progress_bar());
    let replaced = match () {
        () if args.replace => changes.replace(rows).map(|()| count),
        () if args.upsert && !is_by_labels => changes.upsert(rows),
        () => changes.remove(outdated).and_then(|replaced| changes.add(rows).map(|()| replaced)),
    };
    let replaced = replaced.about(path)?;
    drop(changes);
    // The report has "added" for a plain add, "replaced" for `--replace`, and both for `--upsert`.
    let counts = [("added", count - replaced), ("replaced", replaced)];
    save_and_report(
        &index,
        lock,
        &args.index,
        &counts[usize::from(args.replace)..=usize::from(args.replace || args.upsert)],
        console,
    )
}

pub fn remove(args: RemoveArgs, console: Console) -> Outcome {
    let (lock, mut index, _) = args.changing.load(&args.index)?;
    let names = Names::new(&index, args.changing.by);
    let mut ids = args.ids.as_deref().map(|path| names.read(path)).transpose()?.unwrap_or_default();
    let mut unknown = None;
    for name in &args.key {
        let found = names.ids(name, names.is_id(name)?)?;
        unknown = unknown.or(found.is_empty().then_some(name));
        ids.extend(found);
    }
    if let Some(name) = unknown {
        tell("warning", format_args!("some keys are not in the index, such as {name}"));
    }
    drop(names);
    let count = index.changes().progress(progress_bar()).remove(ids).about(&args.index)?;
    save_and_report(&index, lock, &args.index, &[("removed", count)], console)
}

pub fn merge(args: MergeArgs, console: Console) -> Outcome {
    // `check_output` would refuse to overwrite an input, so it is given none. The result holds every row of every
    // input, and may safely replace one of them.
    check_output(&args.output, &[] as &[PathBuf])?;
    let open = |path| args.memory.open(path, &args.output);
    let (lock, (mut index, _)) = (lock_index(&args.output)?, open(&args.indexes[0])?);
    let before = index.len();
    for (path, later) in args.indexes[1..].iter().zip((0..args.indexes.len() - 1).rev()) {
        // Only the last merge may rebuild the graph, since an earlier rebuild would be wasted.
        index.set_rebuilds(if later > 0 { Rebuilds::OnRequest } else { Rebuilds::Automatic });
        let (other, is_on_disk) = open(path)?;
        if is_on_disk {
            index.set_memory(args.memory.memory.unwrap_or(u64::MAX), folder_of(&args.output));
        }
        index.changes().progress(progress_bar()).merge(&other).about(path)?;
    }
    save_and_report(&index, lock, &args.output, &[("added", index.len() - before)], console)
}

pub fn rebuild(args: RebuildArgs, console: Console) -> Outcome {
    let (lock, mut index, _) = args.memory.open_to_change(&args.index)?;
    if_given(index.changes().progress(progress_bar()), args.layout, rnnd::Changes::layout)
        .rebuild()
        .about(&args.index)?;
    save_and_report(&index, lock, &args.index, &[("rebuilt", index.len())], console)
}
