//! Deciding which graphs to build after an *edit*, which adds, replaces or removes rows, and building them.
//!
//! An index is a *main segment*, with the rows and graph of the last full build, and some *recent segments* of rows
//! added since, each with its own graph. Each edit that adds rows appends a segment whose graph has no edges. Recent
//! segments of similar size are then *joined*: replaced by one segment with a new graph. Once there are too many recent
//! or removed rows, everything is rebuilt. A *live* row is one that has not been removed.

use rnnd_support::Spill;

use crate::control::Monitor;
use crate::store::{Segment, Table};
use crate::{Index, Result};

/// A recent segment with fewer rows than this gets no edges, because scanning it is as fast as searching a graph.
const FEWEST_GRAPH_ROWS: usize = 64;
/// Recent segments fall into tiers by size. Each tier is for this many times as many rows as the tier below, and
/// normally holds at most one segment with edges. A higher ratio means fewer graphs for a search to visit, but more
/// building: in each tier, a row is built into a graph about `TIER_RATIO / 2` times.
const TIER_RATIO: usize = 16;
/// A rebuild is due when the live recent rows exceed `1 / RECENT_SHARE` of the main segment's, and number at least
/// `FEWEST_GRAPH_ROWS`.
const RECENT_SHARE: usize = 6;
/// A rebuild is also due when more than `1 / REMOVED_SHARE` of the stored rows are removed. At these two thresholds,
/// searches still run at about two thirds of their full speed.
const REMOVED_SHARE: usize = 6;
/// Bounds the time of a change while rebuilds are put off. A join takes in at most
/// `max(LARGEST_JOIN, all rows / RECENT_SHARE)` rows that already had a graph.
const LARGEST_JOIN: usize = 1 << 16;

/// Says when an index is rebuilt: when it gets one new graph of all its rows. Between rebuilds, added rows go to small
/// extra graphs, and removed rows are only marked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Rebuilds {
    /// The index is rebuilt as part of the change that makes a rebuild [due](Index::rebuild_is_due).
    #[default]
    Automatic,
    /// The index is rebuilt only when [`Index::rebuild`] is called. Until then its answers stay as good, but searches
    /// slow down and removed rows keep their room.
    OnRequest,
}

/// The graph building that an edit calls for.
#[derive(Clone, Copy)]
pub(super) enum Work {
    /// Replace the segments from this position on by one segment with a new graph.
    Join(usize),
    /// Replace all the segments by one, and tune the default search settings again if they were tuned.
    Rebuild,
}

/// Returns the tier of a segment with this many rows, counting from 0.
fn tier(rows: usize) -> u32 {
    (rows / FEWEST_GRAPH_ROWS).max(1).ilog(TIER_RATIO)
}

impl Index {
    /// Returns whether so many rows have been added or removed since the last full build that a
    /// [rebuild](Self::rebuild) is worth its cost. That is so once the new rows number at least 64 and more than a
    /// sixth of the old ones, or once more than a sixth of the stored rows have been removed.
    pub fn rebuild_is_due(&self) -> bool {
        let (main, stored) =
            (self.segments[0].live(), self.segments.iter().map(|segment| segment.table.len()).sum::<usize>());
        let (recent, removed) = (self.len() - main, stored - self.len());
        recent >= FEWEST_GRAPH_ROWS && recent > main / RECENT_SHARE || removed > stored / REMOVED_SHARE
    }

    /// Sets whether a change rebuilds the index when a rebuild is due, as it does by default. The setting is not saved
    /// with the index.
    pub fn set_rebuilds(&mut self, rebuilds: Rebuilds) {
        self.rebuilds = rebuilds;
    }

    /// Returns the graph building that the last edit calls for, or `None` if it calls for none. Short of a rebuild,
    /// this also drops the recent segments that have no live rows, and joins those that are too small for a graph.
    pub(super) fn plan_after_edit(&mut self, may_rebuild: bool, spill: Spill<'_>) -> Result<Option<Work>> {
        if may_rebuild && self.rebuild_is_due() {
            return Ok(Some(Work::Rebuild));
        }
        let mut at = 0;
        self.segments.retain(|segment| (at == 0 || segment.live() > 0, at += 1).0);
        // The segments from `first` on have no edges yet.
        let mut first = 1 + self.segments[1..].iter().take_while(|segment| segment.graph.has_edges()).count();
        let mut rows: usize = self.segments[first..].iter().map(Segment::live).sum();
        if rows < FEWEST_GRAPH_ROWS {
            if self.segments.len() > first + 1 {
                let joined = self.joined(first, spill)?;
                self.segments.push(joined);
            }
            return Ok(None);
        }
        // The join also takes in each earlier recent segment whose tier is no higher than that of the joined rows.
        let (added, largest) = (rows, LARGEST_JOIN.max(self.len() / RECENT_SHARE));
        while let Some(before) = self.segments[1..first].last().map(Segment::live)
            && tier(before) <= tier(rows)
            && rows - added + before <= largest
        {
            (first, rows) = (first - 1, rows + before);
        }
        Ok(Some(Work::Join(first)))
    }

    pub(super) fn carry_out(&mut self, work: Work, monitor: &Monitor<'_>) -> Result<()> {
        let Work::Join(first) = work else { return self.rebuild_all(monitor) };
        self.build_from(first, monitor)
    }

    pub(crate) fn rebuild_all(&mut self, monitor: &Monitor<'_>) -> Result<()> {
        self.build_from(0, monitor)?;
        self.has_version_1_beams = false;
        self.retune(monitor)
    }

    /// Replaces the segments from position `first` on by one segment with a new graph. A recent segment reuses the main
    /// graph's codec (its trained quantiser) if that suits its rows, so that a search compresses its query only once.
    pub(crate) fn build_from(&mut self, first: usize, monitor: &Monitor<'_>) -> Result<()> {
        let shared = self.main_graph().codec().filter(|_| first > 0);
        let segment = self.joined(first, monitor.spill)?.indexed(
            self.recipe,
            &self.sample_queries.0,
            shared.as_ref(),
            monitor,
        )?;
        self.segments.push(segment);
        Ok(())
    }

    /// Takes the segments from position `first` on out of the index, and returns one segment of their live rows. That
    /// segment has no edges, unless it is a single old one that could be kept as it was.
    fn joined(&mut self, first: usize, spill: Spill<'_>) -> Result<Segment> {
        let mut segments = self.segments.split_off(first);
        if segments.iter().any(|segment| segment.live() > 0) {
            segments.retain(|segment| segment.live() > 0);
        }
        if let [only] = &segments[..]
            && only.removed.count() == 0
        {
            return Ok(segments.remove(0));
        }
        Segment::unindexed(Table::gather(&segments, self.kind, None, spill)?, self.metric.core())
    }
}
