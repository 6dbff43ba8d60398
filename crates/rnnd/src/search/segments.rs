//! Searching each of an index's *segments*, the tables of rows that each have their own graph. Single searches,
//! batches, cursors and sharded searches all end up in `Index::answer`.
//!
//! The search itself is done by `rnnd-graph` (the *core*), which knows rows only by their numbers. For each segment,
//! this module gives the core the rows and a `Scope`: the rows' ids, which rows are allowed, and, if the search limits
//! the hits for each label (a text that rows may share), a number for each row's label, which the core calls its group.

use rnnd_graph::{Matrix, Queries, Row, RowSet, RowSource, Scope};

use crate::control::Control;
use crate::store::{Segment, Values};
use crate::{Index, Result, Search};

impl Index {
    /// Searches every segment of this index, and merges the rows found into the results that `queries` holds.
    ///
    /// `weight` is the share of the final answer that this index is expected to hold: 1, except for a later shard of a
    /// sharded index. The smaller a graph's weight, the sooner the rows found earlier end its search.
    #[inline]
    pub(crate) fn answer(&self, queries: &mut Queries<'_>, search: &Search<'_>, weight: f64) -> Result<()> {
        let control = || Control { cancel: search.cancel.map(|cancel| Box::new(cancel) as _), ..Control::default() };
        let (mut before, bound) = (0, search.only.map(|filter| filter.bound_with(self, control)).transpose()?);
        for segment in self.segments.iter().filter(|segment| segment.live() > 0) {
            let filter = bound.as_ref().and_then(|bound| bound.of(segment));
            let distinct = segment
                .graph
                .vertices()
                .min(segment.live())
                .min(filter.map_or(usize::MAX, |filter| filter.rows().len()));
            // A later segment only has to improve on the earlier ones, so its weight is its share of the distinct,
            // allowed rows of all segments so far. Equal rows share one vertex, so the vertices bound that number.
            before += distinct;
            let weight = weight * distinct.max(1) as f64 / before.max(1) as f64;
            let scope = Scope::default().keys(&segment.table.ids).weight(weight.min(1.0));
            segment.answer(
                queries,
                &SegmentRows { index: self, values: &segment.table.values },
                search,
                filter,
                scope,
            )?;
        }
        Ok(())
    }
}

/// A segment's rows as the core reads them. It forwards to `Values`, the segment's stored vectors, and adds prefetching
/// from the disk for an index that is a mapped file.
struct SegmentRows<'a> {
    #[cfg_attr(not(all(feature = "files", target_os = "linux")), expect(dead_code))]
    index: &'a Index,
    values: &'a Values,
}

impl RowSource for SegmentRows<'_> {
    type Error = rnnd_graph::Error;

    fn len(&self) -> usize {
        self.values.len()
    }

    fn dim(&self) -> usize {
        self.values.dim()
    }

    fn read(&self, rows: &[u32], lend: &mut dyn FnMut(usize, Row<'_>)) -> rnnd_graph::Result<()> {
        self.values.read(rows, lend)
    }

    #[cfg(all(feature = "files", target_os = "linux"))]
    fn prefetch(&self, rows: &[u32]) {
        for mapped in
            self.index.mapped.iter().filter(|mapped| mapped.are_cold(self.index.segments[0].table.values.bytes()))
        {
            mapped.fetch(self.values, rows);
        }
    }

    #[inline]
    fn bytes_per_row(&self) -> usize {
        self.values.bytes_per_row()
    }

    #[inline]
    fn as_matrix(&self) -> Option<Matrix<'_>> {
        self.values.as_matrix()
    }

    #[inline]
    fn as_compact(&self) -> Option<&dyn std::any::Any> {
        self.values.as_compact()
    }
}

impl Segment {
    /// Searches this segment's graph among the rows that are not removed and that pass every restriction of `search`.
    /// `filter` holds this segment's rows of the search's `Filter`, if the search has one.
    #[inline]
    fn answer(
        &self,
        queries: &mut Queries<'_>,
        source: &SegmentRows<'_>,
        search: &Search<'_>,
        filter: Option<&rnnd_graph::Filter>,
        scope: Scope<'_>,
    ) -> Result<()> {
        /// If `Search::among` allows at most `rows / LISTED_SHARE` ids, they are turned into a list of rows before the
        /// search, unless the search also has a `Filter`. Looking up every id of a larger set would cost more than
        /// testing each row that the search meets.
        const LISTED_SHARE: usize = 64;
        let (table, rows, mut search) = (&*self.table, self.table.len(), *search);
        let few = search.among.take_if(|ids| filter.is_none() && ids.0.len() <= rows / LISTED_SHARE);
        let listed =
            few.map(|ids| self.graph.filter(RowSet::new(rows, ids.0.iter().filter_map(|&id| self.find(id.into())))?));
        let (listed, asks_ids) = (listed.transpose()?, search.filter.is_some() || search.among.is_some());
        let allow = |row: u32| !self.removed.has(row) && (!asks_ids || search.allows(table.id(row)));
        let group = |row: u32| table.labels.group(row);
        let scope = search.cancel.map_or(scope, |cancel| scope.cancel(cancel));
        let scope = if search.per_label.is_some() && table.labels.len() > 0 { scope.groups(&group) } else { scope };
        let scope = match (asks_ids, self.removed.count()) {
            (true, _) => scope.filter(&allow),
            (false, 0) => scope,
            (false, _) => scope.filter(&allow).share(self.live() as f64 / rows as f64),
        };
        Ok(queries.search(&self.graph, source, &filter.or(listed.as_ref()).into_iter().fold(scope, Scope::only))?)
    }
}
