//! `Stats`, the figures that describe an index's size and the shape of its graphs. An index has one graph for each
//! *segment*: the rows of its last full build, and each of a few smaller sets of rows added since. The figures cover
//! them all.

use rnnd_support::Threads;

use crate::store::Segment;
use crate::{GroupRecall, Index, Result, RowGroup};

/// Figures about an index's size and its graph, as [`Index::stats`] returns them.
///
/// The bottom layer of the graph has a vertex for each distinct row, except for zero rows under cosine and inner
/// product. The smaller layers above it lead a search to its starting point. The degrees are those of the bottom layer.
/// Removed rows count until their graph is rebuilt. Added rows that are too few to have edges yet count as vertices,
/// but have no degrees.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// The number of vertices in each layer, from the bottom up.
    pub layers: Vec<usize>,
    /// A histogram: `out_degrees[d]` is the number of vertices with `d` out-edges.
    pub out_degrees: Vec<usize>,
    /// A histogram: `in_degrees[d]` is the number of vertices with `d` in-edges.
    pub in_degrees: Vec<usize>,
    /// The mean number of out-edges of a vertex.
    pub mean_out_degree: f64,
    /// The number of rows to which no path of edges leads from the top layer. It is zero unless a mapped file is
    /// damaged.
    pub unreachable: usize,
    /// The number of removed rows, which take up room until the next rebuild.
    pub removed: usize,
    /// The size in bytes of one code, the compressed copy that stands in for a row during a search, in the graph of the
    /// last full build.
    pub code_bytes: usize,
    /// The size of the index in bytes when saved, including the hash table of keys. The index takes about as much in
    /// memory, plus a lookup from labels to rows if it has labels.
    pub bytes: u64,
    /// The name and size in bytes of each part of the index. The parts are `rows`, `keys`, `labels`, `codes`, `edges`,
    /// `blocks`, `landmarks`, `queries` and `other`, in this order, and add up to `bytes`.
    ///
    /// `Layout::Lean` keeps its edges in `edges`. `Layout::Fast` keeps them in `blocks`, together with a short code for
    /// each edge. `landmarks` are the upper layers, and `queries` are those kept for rebuilding and tuning.
    pub part_bytes: Vec<(&'static str, u64)>,
    /// The number of rows added since the last full build, which lie in small graphs of their own.
    pub recent: usize,
    /// The default beam, or number of candidates that a search keeps, for the `k` that the index was tuned to, or for
    /// `k` = 10 if it was not tuned.
    pub beam: usize,
    /// The default [degree limit](crate::Search::max_degree), or `None` if there is no limit.
    pub max_degree: Option<usize>,
    /// The share of a random sample of rows that the build found again by searching for them along the edges, with the
    /// default beam. If the index has several graphs, this is the lowest share of any. It is `None` if all graphs are
    /// too small to need the check, or are from a file of format version 3 or older.
    pub self_recall: Option<f64>,
    /// The group of rows that fared worst in that check. Besides the random sample, the build searches for several
    /// groups of unusual rows.
    pub worst_group: Option<GroupRecall>,
}

impl Index {
    /// Returns figures about the index, which takes a pass over all its graphs. If memory runs out during that pass,
    /// the histograms of degrees are left empty, which is the sign that `layers` and `unreachable` are incomplete too.
    pub fn stats(&self) -> Stats {
        let (defaults, (bytes, part_bytes)) = (self.defaults(), crate::file::sizes(self));
        let groups = || self.segments.iter().flat_map(|segment| segment.graph.checks()).map(GroupRecall::of);
        let ordinary = GroupRecall::worst(groups().filter(|one| one.group == RowGroup::Ordinary));
        let mut stats = Stats {
            layers: vec![0],
            out_degrees: Vec::new(),
            in_degrees: Vec::new(),
            mean_out_degree: 0.0,
            unreachable: 0,
            removed: self.segments.iter().map(|segment| segment.removed.count()).sum(),
            code_bytes: self.main_graph().codec().map_or(0, |codec| codec.code_bytes()),
            bytes,
            part_bytes,
            recent: self.len() - self.segments[0].live(),
            beam: defaults.beam,
            max_degree: defaults.max_degree,
            self_recall: ordinary.map(|one| one.recall),
            worst_group: GroupRecall::worst(groups()),
        };
        let measured = Threads::default().run(|| self.segments.iter().try_for_each(|segment| stats.count(segment)));
        if !matches!(measured, Ok((Ok(()), _))) {
            (stats.out_degrees, stats.in_degrees) = Default::default();
        }
        stats.with_mean()
    }
}

impl Stats {
    /// Combines the figures of two shards of one index.
    #[doc(hidden)]
    pub fn joined(mut self, other: Self) -> Self {
        self.add_counts([other.layers, other.out_degrees, other.in_degrees]);
        self.part_bytes.iter_mut().zip(other.part_bytes).for_each(|(sum, part)| sum.1 += part.1);
        self.unreachable += other.unreachable;
        self.self_recall = self.self_recall.into_iter().chain(other.self_recall).reduce(f64::min);
        self.worst_group = GroupRecall::worst(self.worst_group.into_iter().chain(other.worst_group));
        Self { bytes: self.bytes + other.bytes, code_bytes: self.code_bytes.max(other.code_bytes), ..self }.with_mean()
    }

    fn with_mean(self) -> Self {
        let edges: usize = self.out_degrees.iter().enumerate().map(|(degree, count)| degree * count).sum();
        Self { mean_out_degree: edges as f64 / self.out_degrees.iter().sum::<usize>().max(1) as f64, ..self }
    }

    /// Adds one segment's layers, degrees and unreachable rows to these figures.
    fn count(&mut self, Segment { graph, removed, .. }: &Segment) -> Result<()> {
        let stats = graph.stats()?;
        self.unreachable += stats.unreachable.into_iter().filter(|&row| !removed.has(row)).count();
        self.add_counts([stats.layers, stats.out_degrees, stats.in_degrees]);
        Ok(())
    }

    fn add_counts(&mut self, more: [Vec<usize>; 3]) {
        for (ours, theirs) in [&mut self.layers, &mut self.out_degrees, &mut self.in_degrees].into_iter().zip(more) {
            ours.resize(ours.len().max(theirs.len()), 0);
            ours.iter_mut().zip(theirs).for_each(|(sum, count)| *sum += count);
        }
    }
}
