//! What `rnnd dedup` shows without a radius: how near the rows are to each other, and what each radius would drop.

use std::fmt::Write;

use rnnd::__private::nearest_of_sample;
use rnnd::{Hit, Metric, Verdict};
use serde_json::json;

use super::{JoinArgs, Sets};
use crate::console::{About, Console, Outcome};

/// The rows whose nearest neighbours make the histogram.
const SAMPLE: usize = 2000;
/// The histogram has up to this many bins after the one for equal rows.
const MOST_BINS: f64 = 10.0;
/// It ends at this quantile of the distances that are not zero. A radius that reaches most rows finds no duplicates.
const LAST_QUANTILE: f64 = 0.6;
/// The shares that are shown need less recall than a result does.
const RECALL: f64 = 0.95;
/// The width of the histogram's longest bar, in characters.
const BAR: usize = 24;

/// The rows whose nearest neighbour is within one radius, and not within the one before it.
struct Bin<'a> {
    radius: f32,
    sampled: &'a [(usize, Hit)],
    dropped: usize,
}

pub(super) fn help_to_choose(join: &JoinArgs, sets: &Sets, priority: &[f64], console: Console) -> Outcome {
    let (rows, builder) = (&sets.own.rows, || join.builder(sets.metric).priority(priority));
    let mut nearest = nearest_of_sample(&builder(), rows, sets.other_rows(), SAMPLE).about(&join.base[0])?;
    nearest.sort_by(|a, b| a.1.distance.total_cmp(&b.1.distance));
    let (mut bins, mut rest) = (Vec::new(), &nearest[..]);
    for radius in radii(&nearest) {
        let duplicates =
            builder().recall(join.recall.asked().unwrap_or(RECALL)).duplicates(rows, sets.other_rows(), radius);
        let dropped = duplicates.about(&join.base[0])?.iter().filter(|&verdict| verdict != Verdict::Kept).count();
        let sampled = rest.split_off(..rest.partition_point(|(_, hit)| hit.distance <= radius)).unwrap_or_default();
        bins.push(Bin { radius, sampled, dropped });
    }

    // A bin's farthest pair shows what its radius would still take for duplicates.
    let example = |bin: &Bin<'_>| {
        let &(row, Hit { id, distance, .. }) = bin.sampled.last()?;
        let neighbor = match (id as u32).checked_sub(rows.len() as u32).zip(sets.other.as_ref()) {
            Some((position, other)) => format!("{} of {}", other.name(position), join.against[0].display()),
            None => sets.own.name(id as u32),
        };
        Some((sets.own.name(row as u32), neighbor, distance))
    };
    let share = |bin: &Bin<'_>| bin.dropped as f64 / rows.len().max(1) as f64;
    let metric = if sets.metric == Metric::L2 { "squared l2".into() } else { sets.metric.to_string() };
    let mut text = format!(
        "The {metric} distances from {} of the {} rows to their nearest neighbours:\n\n",
        nearest.len(),
        rows.len()
    );
    write!(text, "{:>10}  {:>5} {:BAR$}  {:>10}  farthest sampled pair", "radius", "rows", "", "would drop")?;
    let fullest = bins.iter().map(|bin| bin.sampled.len()).max().unwrap_or(0).max(1);
    for bin @ Bin { radius, sampled, .. } in &bins {
        let (count, percent) = (sampled.len(), 100.0 * share(bin));
        let pair = example(bin).map(|(row, neighbor, _)| format!("  {row} and {neighbor}")).unwrap_or_default();
        write!(
            text,
            "\n{radius:>10?}  {count:>5} {:BAR$}  {percent:>9.2}%{pair}",
            "#".repeat((BAR * count).div_ceil(fullest))
        )?;
    }
    write!(
        text,
        "\n{:>10}  {:>5}\n\nLook at the pairs, and run again with the --radius up to which they are duplicates.",
        "farther",
        rest.len()
    )?;
    let as_json = |bin: &Bin<'_>| {
        let example = example(bin)
            .map(|(row, neighbor, distance)| json!({ "row": row, "neighbor": neighbor, "distance": distance }));
        let radius = bin.radius.to_string().parse::<f64>().ok();
        json!({ "radius": radius, "sampled": bin.sampled.len(), "dropped": bin.dropped, "dropped_share": share(bin), "example": example })
    };
    let bins = Vec::from_iter(bins.iter().map(as_json));
    console.report(
        json!({ "vectors": rows.len(), "metric": sets.metric.to_string(), "sampled": nearest.len(), "bins": bins }),
        text,
    )
}

/// Zero, and then the multiples of a round step that span most of the distances in `nearest`, which ascend.
fn radii(nearest: &[(usize, Hit)]) -> Vec<f32> {
    let apart = &nearest[nearest.partition_point(|(_, hit)| hit.distance <= 0.0)..];
    let Some((_, last)) = apart.get((LAST_QUANTILE * apart.len() as f64) as usize) else { return vec![0.0] };
    let least_step = f64::from(last.distance) / MOST_BINS;
    let exponent = least_step.log10().floor() as i32;
    let digit =
        [1, 2, 5].into_iter().find(|&digit| f64::from(digit) * 10f64.powi(exponent) >= least_step).unwrap_or(10);
    // Parsing gives the very number that a user who types the radius will get.
    let mut radii = (0..).filter_map(|multiple| format!("{}e{exponent}", multiple * digit).parse::<f32>().ok());
    let mut chosen = Vec::from_iter(radii.clone().take_while(|&radius| radius < last.distance));
    chosen.extend(radii.nth(chosen.len()).filter(|radius| radius.is_finite()));
    chosen
}
