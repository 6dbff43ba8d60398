//! Measuring how much recall it costs to store rows in a lower precision, on average and for the rows that this
//! rounding harms most. Builds and changes call `measure_rounding` while they still have the *originals*, the rows as
//! they were given.
//!
//! Some rows of each incoming batch serve as queries, called *probes*. A probe's *loss* is the share of its ten true
//! nearest neighbours that drop out of the first ten when the rows are rounded. A row's *move* is the Euclidean
//! distance between its original and its stored form, which under cosine is divided by the original's length. Besides
//! the mean loss, two groups of rows are tracked: *coarse* rows, which moved unusually far, and *harmed* rows, which
//! lie in a region where many probes lose neighbours. Under inner product, queries often do not resemble the rows, so
//! queries in random directions serve as probes too.

use std::ops::RangeInclusive;
use std::sync::Arc;

use bytemuck::{Pod, Zeroable};
use rnnd_codes::{Points, RowAccess};
use rnnd_distance::Isa;
use rnnd_distance::internal::squared_length;
use rnnd_distance::internal::sums::floats::Measure;
use rnnd_support::{collect, random};

use crate::store::Table;
use crate::{Hit, Index, Metric, Result, Rows, Search};

/// When rows come in batches smaller than this, one row in this many is a probe. In any other batch it is one in four,
/// up to `MOST_PROBES`.
const ROWS_PER_PROBE: usize = 16;
/// The most probes in a batch: enough to include a few rows of any group that makes up 1% of the rows.
const MOST_PROBES: usize = 512;
/// A row is coarse if its move is more than this many times the median move: that of its batch, or that of the earlier
/// batches if it is less. Coarse rows get probes of their own, up to `MOST_COARSE_PROBES` in a batch.
const COARSE_RATIO: f32 = 2.0;
const MOST_COARSE_PROBES: usize = 32;
/// When a probe's loss, in the stricter form `Loss::cautious`, is at least `HARMFUL_LOSS`, up to this many similar rows
/// are probed too, as follow-ups.
const FOLLOW_UPS: usize = 12;
/// A probe's region is harmed if its follow-ups lose at least this much on average. Among rows that are rounded well,
/// that almost never happens by chance.
const HARMFUL_LOSS: f64 = 0.075;
/// The follow-ups are chosen from a sample of this many rows, which holds enough rows of any group that makes up 1% of
/// the batch.
const FOLLOW_UP_SAMPLE: usize = 2048;

/// Under inner product, a batch gets a probe in a random direction for every `ROWS_PER_PROBE` rows, up to the end of
/// this range. A batch that would get fewer than its start gets none, because their mean would be mostly chance.
const RANDOM_PROBES: RangeInclusive<usize> = 16..=64;
/// A group of rows is warned of if it loses more than this.
const MOST_GROUP_LOSS: f64 = 0.05;

/// A running mean, kept as a number of rows and the sum of some figure over those rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
struct Mean {
    rows: f64,
    sum: f64,
}

impl Mean {
    /// Makes the mean of this many `rows` that all have this `value`.
    fn of(rows: f64, value: f64) -> Self {
        Self { rows, sum: rows * value }
    }

    fn joined(self, other: Self) -> Self {
        Self { rows: self.rows + other.rows, sum: self.sum + other.sum }
    }

    fn value(self) -> f64 {
        self.sum / self.rows.max(1.0)
    }
}

/// The mean loss of a group of rows, and the number of probes that measured it. In the mean, each probe is weighted by
/// the number of rows of its batch that it stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
struct Group {
    loss: Mean,
    probes: f64,
}

impl Group {
    fn joined(self, other: Self) -> Self {
        Self { loss: self.loss.joined(other.loss), probes: self.probes + other.probes }
    }
}

/// The measurements, as an index file stores them. Format version 3 has only the first two fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Pod, Zeroable)]
#[repr(C)]
struct Record {
    /// The mean of each row's `|stored − original| / |original|`.
    error: Mean,
    loss: Mean,
    /// The mean of the batches' median moves, weighted by their numbers of rows.
    typical_move: Mean,
    coarse: Group,
    harmed: Group,
    /// The greatest loss of any probe, and that probe's id.
    greatest_loss: f64,
    worst_id: u64,
}

/// The accuracy that an index has lost because its [`Store`](crate::Store) rounds the rows. [`Index::rounding`] returns
/// it. It covers all the rows that the index has ever taken in, including those removed since.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Rounding(Record);

impl Rounding {
    /// Returns the mean Euclidean distance from a stored row to its original, as a share of the original's length.
    pub fn relative_error(&self) -> f64 {
        self.0.error.value()
    }

    /// Returns the loss of recall@10: the share of the originals' ten nearest neighbours that even an exact search of
    /// the stored rows misses. It is measured as rows come in, with a sample of them as queries.
    pub fn recall_loss(&self) -> f64 {
        self.0.loss.value()
    }

    /// Returns the [loss of recall](Self::recall_loss) of the group of rows that rounding harms most. It is never less
    /// than the mean loss.
    pub fn worst_recall_loss(&self) -> f64 {
        self.worst_group().map_or(0.0, |(group, _)| group.value()).max(self.recall_loss())
    }

    /// Of the coarse and the harmed rows, picks the group that loses more. Returns its loss, and words for a warning
    /// that describe its rows. Returns `None` if neither group has enough probes to judge.
    fn worst_group(&self) -> Option<(Mean, &'static str)> {
        const FEWEST_COARSE_PROBES: f64 = 8.0;
        /// The harmed rows are reported only if they are at least this share of all rows, which is just under what one
        /// probe of a large batch stands for. An index that grows for years makes thousands of probes, and a few of
        /// those find harm by chance.
        const LEAST_HARMED_SHARE: f64 = 0.9 / MOST_PROBES as f64;
        let Record { loss, coarse, harmed, .. } = self.0;
        let are_harmed = harmed.probes > 0.0 && harmed.loss.rows >= LEAST_HARMED_SHARE * loss.rows;
        let groups = [
            (coarse.probes >= FEWEST_COARSE_PROBES)
                .then_some((coarse.loss, "are far larger than the others or lie far from them")),
            are_harmed.then_some((harmed.loss, "differ from their neighbours by little more than it does")),
        ];
        groups.into_iter().flatten().max_by(|a, b| a.0.value().total_cmp(&b.0.value()))
    }

    /// Returns a warning for the user if the mean loss of recall is over 0.02, or that of a group of rows is over 0.05.
    /// The mean counts only once the index has taken in about 32 rows.
    pub fn warning(&self) -> Option<String> {
        self.warning_naming(|_| None)
    }

    /// Returns the [warning](Self::warning). A warning about a group names the worst probe as an example, if `key_of`
    /// can turn that probe's id into a key.
    pub(crate) fn warning_naming(&self, key_of: impl Fn(u64) -> Option<String>) -> Option<String> {
        const MOST_LOSS: f64 = 0.02;
        /// The fewest rows for a warning about the mean loss. With fewer, a single missed neighbour could set it off.
        const FEWEST_ROWS: f64 = 2.0 * ROWS_PER_PROBE as f64;
        let finding = if self.recall_loss() > MOST_LOSS && self.0.loss.rows >= FEWEST_ROWS {
            format!("{:.2} of recall@10, since neighbours differ by little more than it does", self.recall_loss())
        } else {
            let (loss, cause) = self.worst_group().filter(|(loss, _)| loss.value() > MOST_GROUP_LOSS)?;
            let example = key_of(self.0.worst_id).map(|key| format!(", such as the one with the key {key}"));
            let (value, rows, example) = (loss.value(), loss.rows, example.unwrap_or_default());
            format!("{value:.2} of recall@10 around some {rows:.0} rows that {cause}{example}")
        };
        Some(format!(
            "rounding the rows costs about {finding}; build with the exact store, or measure the hits again on the original rows"
        ))
    }

    /// Combines the measurements of two sets of rows.
    pub(crate) fn joined(self, Self(other): Self) -> Self {
        let worse = if other.greatest_loss > self.0.greatest_loss { other } else { self.0 };
        Self(Record {
            error: self.0.error.joined(other.error),
            loss: self.0.loss.joined(other.loss),
            typical_move: self.0.typical_move.joined(other.typical_move),
            coarse: self.0.coarse.joined(other.coarse),
            harmed: self.0.harmed.joined(other.harmed),
            ..worse
        })
    }

    /// Returns the size in bytes of the record in a file of this format `version`.
    pub(crate) fn stored_len(version: u32) -> usize {
        if version < 4 { 2 * size_of::<Mean>() } else { size_of::<Record>() }
    }

    pub(crate) fn to_words(self) -> [u64; 14] {
        bytemuck::cast(self.0)
    }

    /// Reverses [`Self::to_words`]. Returns `None` if any of the floats is negative or not finite, as only in a damaged
    /// file.
    pub(crate) fn from_words(words @ [numbers @ .., _]: [u64; 14]) -> Option<Self> {
        let is_sound = numbers.map(f64::from_bits).iter().all(|number| number.is_finite() && *number >= 0.0);
        is_sound.then(|| Self(bytemuck::cast(words)))
    }
}

/// The loss of one probe.
struct Loss {
    /// The loss among the 10 nearest.
    at_ten: f64,
    /// The greater of `at_ten` and the mean of the losses among the 9 and the 11 nearest. If a clump of near-copies
    /// happens to end at rank 10, `at_ten` hides what a search for one more or one fewer neighbour would lose. A small
    /// group has too few probes for that to average out, so groups are judged by this figure.
    cautious: f64,
}

/// A batch of rows that have just been rounded: the `rows` as they were given, and the `table` that stores them.
pub(crate) struct Originals<'a> {
    pub rows: Rows<'a>,
    pub table: Arc<Table>,
    /// The sum over the rows of `|stored − original| / |original|`.
    pub error: f64,
    /// Each row's move, `|stored − original|`. Under cosine it is divided by `|original|`.
    pub moves: Vec<f32>,
}

impl Index {
    /// Measures what rounding cost the rows that the index has just taken in, and adds that to its [`Rounding`].
    pub(crate) fn measure_rounding(&mut self, originals: &Originals<'_>) -> Result<()> {
        let (Originals { moves, table, .. }, earlier) = (originals, self.rounding.0);
        let (count, before) = (moves.len(), earlier.error.rows as usize);
        let mut sample = Vec::from_iter(random::sample(0, count, MOST_PROBES).map(|row| moves[row]));
        sample.sort_unstable_by(f32::total_cmp);
        let median = sample.get(sample.len() / 2).copied().unwrap_or(0.0);
        let typical =
            if earlier.typical_move.rows > 0.0 { median.min(earlier.typical_move.value() as f32) } else { median };
        let mut new = Record {
            error: Mean { rows: count as f64, sum: originals.error },
            typical_move: Mean::of(count as f64, median.into()),
            ..Record::default()
        };
        let mut probe = |row: usize| {
            let loss = self.loss_around(originals, row)?;
            if loss.at_ten > new.greatest_loss {
                (new.greatest_loss, new.worst_id) = (loss.at_ten, table.id(row as u32));
            }
            Ok::<_, crate::Error>(loss)
        };

        let (probes, stands_for) = if count < ROWS_PER_PROBE {
            ((before % ROWS_PER_PROBE + count) / ROWS_PER_PROBE, ROWS_PER_PROBE as f64)
        } else {
            let probes = MOST_PROBES.min(count / 4);
            (probes, count as f64 / probes as f64)
        };
        for row in random::sample(before as u64, count, probes) {
            let Loss { at_ten, cautious } = probe(row)?;
            new.loss = new.loss.joined(Mean::of(stands_for, at_ten));
            if cautious >= HARMFUL_LOSS
                && let Some(loss) = self.harm_around(originals, row)?
            {
                new.harmed = new.harmed.joined(Group { loss: Mean::of(stands_for, loss), probes: 1.0 });
            }
        }
        let coarse = collect((0..count as u32).filter(|&row| moves[row as usize] > COARSE_RATIO * typical))?;
        let picks = random::sample(before as u64, coarse.len(), MOST_COARSE_PROBES);
        for at in picks.clone() {
            let loss = Mean::of(coarse.len() as f64 / picks.len() as f64, probe(coarse[at] as usize)?.cautious);
            new.coarse = new.coarse.joined(Group { loss, probes: 1.0 });
        }
        new.harmed = new.harmed.joined(self.harm_in_random_directions(originals)?);
        self.rounding = self.rounding.joined(Rounding(new));
        Ok(())
    }

    /// Under inner product, probes a batch with queries in random directions. Returns all its rows as a harmed group if
    /// those probes lose more than `MOST_GROUP_LOSS`, and otherwise an empty group.
    ///
    /// Rows that all point much the same way, when used as queries, see little of the rounding across that direction.
    fn harm_in_random_directions(&self, originals: &Originals<'_>) -> Result<Group> {
        let count = originals.moves.len();
        let probes = (count / ROWS_PER_PROBE).min(*RANDOM_PROBES.end());
        if self.metric != Metric::InnerProduct || !RANDOM_PROBES.contains(&probes) {
            return Ok(Group::default());
        }
        let loss_of = |probe: u64| {
            let query = collect((0..self.dim()).map(|column| random::normal(probe, column as u64)))?;
            Ok(self.loss_of(originals, &query, None)?.at_ten)
        };
        let loss = (0..probes as u64).map(loss_of).sum::<Result<f64>>()? / probes as f64;
        let harmed = Group { loss: Mean::of(count as f64, loss), probes: probes as f64 };
        Ok(if loss > MOST_GROUP_LOSS { harmed } else { Group::default() })
    }

    /// Probes the rows most similar to the original at `row`. Returns the mean of their `cautious` losses if that is at
    /// least `HARMFUL_LOSS`, and `None` if it is less or the batch is too small.
    ///
    /// Rows are similar if they are near under L2 and have similar moves: they are ranked by
    /// `distance² × (m₁ / m₂ + m₂ / m₁)`, where `m₁` and `m₂` are the two moves. The probe's own hits would not do,
    /// since they need not resemble it, least of all under inner product.
    fn harm_around(&self, originals: &Originals<'_>, row: usize) -> Result<Option<f64>> {
        /// The probing stops early once the summed loss is this far below `HARMFUL_LOSS` times the follow-ups so far.
        const LAG: f64 = 0.2;
        let (isa, table) = (Isa::current()?, &originals.table);
        let sample = random::sample(0, table.len(), FOLLOW_UP_SAMPLE).filter(|&other| other != row);
        let (sample, mut nearest) = (Vec::from_iter(sample.map(|other| other as u32)), Vec::new());
        RowAccess::local(&table.values, |rows| {
            let each = |at: usize, distance: f64| {
                let moves =
                    [row, sample[at] as usize].map(|row| f64::from(originals.moves[row].max(f32::MIN_POSITIVE)));
                nearest.push(((distance * (moves[0] / moves[1] + moves[1] / moves[0])).to_bits(), sample[at]));
            };
            Points { isa, rows, scales: None }.measure(Measure::SquaredL2, &table.get(row as u32), &sample, each);
            Ok(())
        })?;
        if nearest.len() <= FOLLOW_UPS {
            return Ok(None);
        }
        let (alike, mut sum) = (nearest.select_nth_unstable(FOLLOW_UPS).0, 0.0);
        alike.sort_unstable();
        for (count, &(_, row)) in (1..).zip(&*alike) {
            sum += self.loss_around(originals, row as usize)?.cautious;
            if sum + LAG < HARMFUL_LOSS * f64::from(count) {
                return Ok(None);
            }
        }
        Ok(Some(sum / FOLLOW_UPS as f64).filter(|&loss| loss >= HARMFUL_LOSS))
    }

    /// Measures the loss of the original at `row` as a probe.
    fn loss_around(&self, originals: &Originals<'_>, row: usize) -> Result<Loss> {
        self.loss_of(originals, &originals.rows.get_once(row).unwrap_or_default(), Some(row as u32))
    }

    /// Measures the loss of a probe. If the `query` is one of the originals, `own_row` is its position among them.
    fn loss_of(&self, originals: &Originals<'_>, query: &[f32], own_row: Option<u32>) -> Result<Loss> {
        /// The number of hits to examine. A true neighbour ranks lower than this only if most neighbours are lost
        /// anyway.
        const CANDIDATES: usize = 25;
        /// Distances that differ by less than this share are equal, apart from floating-point error in their sums.
        const TIE: f32 = 5e-7;
        let Originals { rows, table, error, .. } = originals;
        if *error == 0.0 {
            return Ok(Loss { at_ten: 0.0, cautious: 0.0 });
        }
        let (isa, metric, mut hits) = (Isa::current()?, self.metric.core(), Vec::new());
        let own_id = own_row.map(|row| table.id(row));
        let stored_query = own_row.filter(|_| self.metric != Metric::InnerProduct).map(|row| table.get(row));
        self.search_with(query, &Search::nearest(CANDIDATES + 1).beam(2 * CANDIDATES), &mut hits)?;
        hits.retain(|hit| Some(hit.id) != own_id);
        // The original of a row from an earlier batch is gone, so the effect of its rounding is simulated on the stored
        // row. Rounding the query instead changes a distance by about as much, if the row resembles the query. Under
        // inner product it need not, so the product gets random noise of the size that the mean error of the earlier
        // rows would cause: `relative error × |row| × |query| / √dim`.
        let simulated = |hit: &Hit| -> Result<f32> {
            let stored = self.get(hit.id).unwrap_or_default();
            if let Some(stored_query) = &stored_query {
                return Ok(isa.distance(metric, stored_query, &stored)?);
            }
            let squares = squared_length(isa, &stored) * squared_length(isa, query);
            let spread = self.rounding.relative_error() * (squares / query.len() as f64).sqrt();
            Ok(hit.distance + spread as f32 * random::normal(own_id.unwrap_or_default(), hit.id))
        };
        // Each hit gets the pair [distance with rounding, distance without].
        let both = |hit: &Hit| match table.find(hit.id.into(), |_| true).and_then(|row| rows.get_once(row as usize)) {
            Some(original) => Ok([hit.distance, isa.distance(metric, query, &original)?]),
            None => Ok([simulated(hit)?, hit.distance]),
        };
        let mut pairs = hits.iter().map(both).collect::<Result<Vec<_>>>()?;
        pairs.sort_by(|a, b| a[0].total_cmp(&b[0]));
        let mut truths = Vec::from_iter(pairs.iter().map(|pair| pair[1]));
        truths.sort_by(f32::total_cmp);
        let loss_among = |k: usize| {
            let bound = truths.get(k - 1).map_or(f32::INFINITY, |last| last + TIE * last.abs());
            pairs.iter().take(k).filter(|pair| pair[1] > bound).count() as f64 / k as f64
        };
        let at_ten = loss_among(10);
        Ok(Loss { at_ten, cautious: at_ten.max(loss_among(9).midpoint(loss_among(11))) })
    }
}
