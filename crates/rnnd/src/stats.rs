//! The shape of an index's graph.

use rnnd_support::Threads;

use crate::store::Segment;
use crate::{GroupRecall, Index, Result, RowGroup};

/// Figures about an index. Degrees are those of the bottom layer, whose vertices are the distinct rows.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// The number of vertices in each layer, from the bottom up.
    pub layers: Vec<usize>,
    /// At each position, the number of vertices with that many out-edges.
    pub out_degrees: Vec<usize>,
    /// At each position, the number of vertices with that many in-edges.
    pub in_degrees: Vec<usize>,
    /// The mean number of out-edges.
    pub mean_out_degree: f64,
    /// Rows that no search could reach. It is zero unless a mapped file is damaged.
    pub unreachable: usize,
    /// Removed rows that take up room until the next rebuild.
    pub removed: usize,
    /// Bytes in the code that stands in for a row during a search.
    pub code_bytes: usize,
    /// The size of the index, in memory and saved. It counts everything, the map of keys too.
    pub bytes: u64,
    /// What each part of that weighs: `rows`, `keys`, `labels`, `codes`, `edges`, `blocks`, `landmarks`, `queries`
    /// and `other`, in this order.
    pub part_bytes: Vec<(&'static str, u64)>,
    /// Rows added since the last build, which lie in small graphs of their own.
    pub recent: usize,
    /// The default beam.
    pub beam: usize,
    /// The default degree limit, if there is one.
    pub max_degree: Option<usize>,
    /// The share of a random sample of rows that the build reached along the edges, with the default beam. Of
    /// several graphs it is the lowest. It is `None` if all graphs are too small to need the check, or are from a file
    /// of format version 3 or older.
    pub self_recall: Option<f64>,
    /// The same for the kind of unusual rows that fared worst.
    pub worst_group: Option<GroupRecall>,
}

impl Index {
    /// Measures the graphs, which takes a pass over all of them. If memory runs out for that, the degrees are left empty.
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
    /// The figures of two shards together.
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
