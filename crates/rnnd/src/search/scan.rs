//! Exact search.

use super::Search;
use super::query::Query;
use crate::table::Table;

/// Bytes of rows that all queries measure before the next are read, so that they stay in cache meanwhile.
const BLOCK_BYTES: usize = 1 << 15;

/// Answers the queries that have no answer yet, by measuring every allowed row. `block` is room to work in.
pub(crate) fn scan(table: &Table, search: &Search<'_>, queries: &mut [Query], block: &mut Vec<u32>) {
    if queries.iter().all(|query| query.answered) {
        return;
    }
    queries.iter_mut().filter(|query| !query.answered).for_each(|query| query.best.reset(search.goal));
    let size = (BLOCK_BYTES / table.matrix.row_size()).clamp(8, 64) / 4 * 4;
    block.clear();
    let mut take = |row: u32| {
        if table.is_zero(row) {
            queries.iter_mut().filter(|query| !query.answered).for_each(|query| offer_zero(table, query, row));
            return;
        }
        if search.is_filtered() {
            table.measured_points().prefetch(row);
        }
        block.push(row);
        if block.len() == size {
            measure(table, queries, block);
        }
    };
    match search.among {
        Some(ids) => {
            let allowed = ids.0.iter().filter(|&&id| search.filter.is_none_or(|allow| allow(id)));
            allowed.filter_map(|&id| table.row_of(id)).for_each(&mut take);
        }
        None => table.live_rows().filter(|&row| search.allows(table.id(row))).for_each(&mut take),
    }
    measure(table, queries, block);
}

fn offer_zero(table: &Table, query: &mut Query, row: u32) {
    query.best.offer(table.metric.distance_to_zero(), std::iter::once(table.id(row)));
}

fn measure(table: &Table, queries: &mut [Query], block: &mut Vec<u32>) {
    for query in queries.iter_mut().filter(|query| !query.answered) {
        query.distance_evals += block.len() as u64;
        if query.is_zero(table.metric) {
            block.iter().for_each(|&row| offer_zero(table, query, row));
        } else {
            let best = &mut query.best;
            table.measure(&query.point, block, |at, distance| {
                best.offer(distance, std::iter::once_with(|| table.id(block[at])));
            });
        }
    }
    block.clear();
}
