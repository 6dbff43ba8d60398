//! When recent segments are joined, and when everything is rebuilt.

use rnnd_support::Spill;

use crate::control::Monitor;
use crate::store::{Segment, Table};
use crate::{Index, Result};

/// Fewer rows than this get no graph: scanning them is as fast as walking one.
const SCANNED: usize = 64;
/// Each tier of recent segments holds this many times the rows of the one before, and has one segment at most. A
/// row is built about half this many times in each, and a search walks them all.
const TIER_RATIO: usize = 16;
/// A rebuild is due when there is a recent row for this many in the main segment, or when one row in this many
/// has been removed. Searches then still run at about two thirds of their speed.
const RECENT_SHARE: usize = 6;
const REMOVED_SHARE: usize = 6;
/// While a rebuild is put off, no change builds a graph of more old rows than this, or than a due rebuild waits for.
const LARGEST_JOIN: usize = 1 << 16;

/// When an index builds its main graph afresh.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Rebuilds {
    /// As part of the change that makes one [due](Index::rebuild_is_due).
    #[default]
    Automatic,
    /// Only when [`Index::rebuild`] is called. Until then answers stay as good, but searches slow down and removed
    /// rows keep their room.
    OnRequest,
}

/// Graphs to build.
#[derive(Clone, Copy)]
pub(super) enum Work {
    /// One of the segments from this one on.
    Join(usize),
    Rebuild,
}

fn tier(rows: usize) -> u32 {
    (rows / SCANNED).max(1).ilog(TIER_RATIO)
}

impl Index {
    /// Whether so many rows have been added or removed since the last build that a [rebuild](Self::rebuild) would pay.
    pub fn rebuild_is_due(&self) -> bool {
        let (main, stored) =
            (self.segments[0].live(), self.segments.iter().map(|segment| segment.table.len()).sum::<usize>());
        let (recent, removed) = (self.len() - main, stored - self.len());
        recent >= SCANNED && recent > main / RECENT_SHARE || removed > stored / REMOVED_SHARE
    }

    /// Whether changes rebuild the index by themselves, as they do by default. This is not saved.
    pub fn set_rebuilds(&mut self, rebuilds: Rebuilds) {
        self.rebuilds = rebuilds;
    }

    /// After an edit: does what needs no graph, and says what else is needed.
    pub(super) fn tidy(&mut self, may_rebuild: bool, spill: Spill<'_>) -> Result<Option<Work>> {
        if may_rebuild && self.rebuild_is_due() {
            return Ok(Some(Work::Rebuild));
        }
        let mut at = 0;
        self.segments.retain(|segment| (at == 0 || segment.live() > 0, at += 1).0);
        let mut first = 1 + self.segments[1..].iter().take_while(|segment| segment.graph.has_edges()).count();
        let mut rows: usize = self.segments[first..].iter().map(Segment::live).sum();
        if rows < SCANNED {
            if self.segments.len() > first + 1 {
                let joined = self.joined(first, spill)?;
                self.segments.push(joined);
            }
            return Ok(None);
        }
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

    /// Replaces the segments from `first` on by one with a new graph.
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

    /// Takes out the segments from `first` on, and returns their live rows as one.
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
