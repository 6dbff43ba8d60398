//! `rnnd pairs`, which lists the pairs of rows that lie within a radius of each other.
//!
//! There may be very many pairs, so each batch is written as soon as it is found. The left row of a pair is from the
//! main input, and the right row is from the `--against` set if there is one.

use std::ops::ControlFlow;
use std::time::Instant;

use rnnd::Pair;
use rnnd_formats::records::{Cell, CellKind};
use serde_json::json;

use super::{JoinArgs, parse_radius};
use crate::console::{About, Console, Outcome};
use crate::options::{recall_in_words, with_recall};

#[derive(clap::Args)]
pub struct PairsArgs {
    /// List the pairs at this distance or less; under l2 the distance is squared
    #[arg(long, value_name = "DISTANCE", value_parser = parse_radius, allow_hyphen_values = true)]
    radius: f32,
    #[command(flatten)]
    join: JoinArgs,
}

pub fn pairs(PairsArgs { radius, join }: PairsArgs, console: Console) -> Outcome {
    let format = join.check_output(None, console)?;
    let (sets, start, mut count) = (join.read()?, Instant::now(), 0u64);
    let (lefts, rights) = (&sets.own, sets.other.as_ref().unwrap_or(&sets.own));
    let columns = [("left", lefts.kind), ("right", rights.kind), ("distance", CellKind::Distance)];
    let recall = join.write(format, &columns, |records| {
        let mut written = Ok(());
        let outcome = join.builder(sets.metric).pairs(&lefts.rows, sets.other_rows(), radius, |pairs| {
            count += pairs.len() as u64;
            written = pairs.iter().try_for_each(|&Pair { left, right, distance, .. }| {
                records.write(&[lefts.key(left), rights.key(right), Cell::Distance(distance)])
            });
            if written.is_ok() { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
        });
        written?;
        outcome.about(&join.base[0])
    })?;
    let (rows, seconds) = (lefts.rows.len(), start.elapsed().as_secs_f64());
    let text = format!("found {count} pairs for {rows} rows in {seconds:.2} s; {}", recall_in_words(recall, "pairs"));
    join.report(with_recall(json!({ "vectors": rows, "pairs": count, "seconds": seconds }), recall), &text, console)
}
