//! Writes an index in hnswlib's file format, field by field in the order that `HierarchicalNSW::loadIndex` reads them.
//!
//! After the header, the file has each node's bottom-level links, vector and id (which hnswlib calls its label), and
//! then each node's links on the upper levels.

use std::io::{self, Write};

use rnnd::Index;

use super::hierarchy::Hierarchy;
use super::out::{EF_CONSTRUCTION, M, Out};

pub(super) fn write(index: &Index, graph: &Hierarchy<'_>, out: &mut Out<impl Write>) -> io::Result<()> {
    // Nodes are not numbered by row (a vector's position in the index). They follow `graph.order`, which lists near
    // vectors together, and so keeps neighbours close together in hnswlib's memory.
    let mut node_of = vec![0; graph.order.len()];
    (0..).zip(&graph.order).for_each(|(node, &row)| node_of[row as usize] = node);
    let list = |row: u32, level: usize| {
        let links = graph.links(row, level);
        let mut list = vec![links.len() as u32];
        list.extend(links.into_iter().map(|row| node_of[row as usize]));
        list.resize(1 + graph.capacity, 0);
        list
    };
    let (count, list_bytes) = (graph.order.len(), 4 * (1 + graph.capacity));
    let label_offset = list_bytes + 4 * index.dim();

    // The header starts with `offsetLevel0`, `max_elements`, `cur_element_count`, `size_data_per_element`,
    // `label_offset` and `offsetData`. Then come `maxlevel` and `enterpoint_node`.
    out.put(&[0, count, count, label_offset + 8, label_offset, list_bytes].map(|field| field as u64))?;
    out.put(&[graph.level(graph.entry) as u32, node_of[graph.entry as usize]])?;
    // The header ends with `maxM`, `maxM0`, `M`, `mult = 1 / ln(M)` and `ef_construction`.
    out.put(&[graph.capacity, graph.capacity, M].map(|field| field as u64))?;
    out.put(&[1.0 / (M.ilog2() as f64 * std::f64::consts::LN_2)])?;
    out.put(&[EF_CONSTRUCTION as u64])?;

    let mut scratch = Vec::new();
    for &row in &graph.order {
        out.put(&list(row, 0))?;
        out.put(graph.view.point(row, &mut scratch))?;
        out.put(&[graph.view.id(row)])?;
    }
    for &row in &graph.order {
        let top = graph.level(row);
        out.put(&[(top * list_bytes) as u32])?;
        (1..=top).try_for_each(|level| out.put(&list(row, level)))?;
    }
    Ok(())
}
