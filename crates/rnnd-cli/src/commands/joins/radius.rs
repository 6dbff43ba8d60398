//! What `rnnd dedup` prints without `--radius`, to help the user choose one. With a radius, that command drops each row
//! (vector) that lies within the radius of a row that it keeps, or of a row of a second set from `--against`.
//!
//! It is a histogram of the distances from a sample of rows to their nearest neighbours. Each bin ends at a round
//! radius, and shows the share of all rows that this radius would drop as duplicates, and an example pair.

use std::fmt::Write;

use rnnd::__private::nearest_of_sample;
use rnnd::{Hit, Metric, Verdict};
use serde_json::json;

use super::{JoinArgs, Sets};
use crate::console::{About, Console, Outcome};

/// The most rows that are sampled for the histogram.
const SAMPLE: usize = 2000;
/// The histogram has up to this many bins after the first, which has the radius 0, and so takes the rows that have an
/// exact copy.
const MOST_BINS: f64 = 10.0;
/// The histogram ends at about this quantile of the distances that are not zero. A radius within which most rows have a
/// neighbour is too large to tell duplicates from ordinary neighbours.
const LAST_QUANTILE: f64 = 0.6;
/// The default recall of the trial run at each radius. Those runs only estimate a share, so they need less recall than
/// a real one.
const RECALL: f64 = 0.95;
/// The width of the histogram's longest bar, in characters.
const BAR: usize = 24;

/// One bin of the histogram.
struct Bin<'a> {
    radius: f32,
    /// The sampled rows whose nearest neighbour is within `radius`, but not within the previous bin's. Each is the
    /// row's position and that neighbour, in ascending order of distance.
    sampled: &'a [(usize, Hit)],
    /// The number of rows in the whole input that `radius` would drop.
    dropped: usize,
}

/// Runs a trial deduplication at each of several radii, and prints the histogram.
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

    // A bin's example is its farthest pair: the least similar sampled rows that its radius would call duplicates.
    // Neighbours from the `--against` set have ids that continue after the main input's positions.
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

/// Returns the radii of the bins: 0, and then multiples of a round step (1, 2 or 5 times a power of ten) until one
/// reaches the `LAST_QUANTILE` of the distances. `nearest` must be in ascending order of distance.
fn radii(nearest: &[(usize, Hit)]) -> Vec<f32> {
    let apart = &nearest[nearest.partition_point(|(_, hit)| hit.distance <= 0.0)..];
    let Some((_, last)) = apart.get((LAST_QUANTILE * apart.len() as f64) as usize) else { return vec![0.0] };
    let least_step = f64::from(last.distance) / MOST_BINS;
    let exponent = least_step.log10().floor() as i32;
    let digit =
        [1, 2, 5].into_iter().find(|&digit| f64::from(digit) * 10f64.powi(exponent) >= least_step).unwrap_or(10);
    // Each radius is parsed from decimal text, so that it is exactly the `f32` that a user gets by typing it.
    let mut radii = (0..).filter_map(|multiple| format!("{}e{exponent}", multiple * digit).parse::<f32>().ok());
    let mut chosen = Vec::from_iter(radii.clone().take_while(|&radius| radius < last.distance));
    chosen.extend(radii.nth(chosen.len()).filter(|radius| radius.is_finite()));
    chosen
}
