//! Lists the links of an HDF5 group. A link gives a member of the group its name, and may lead to another file.
//!
//! The `hdf5-reader` crate lists only the members that it can open: it silently drops a link to another file, and fails
//! on a whole group if one data set is virtual (assembled from other data sets). So the links are read here, and the
//! module `members` then opens each one by itself.

use hdf5_reader::Hdf5File;
use hdf5_reader::btree_v1::collect_btree_v1_leaves_storage;
use hdf5_reader::btree_v2::{BTreeV2Header, BTreeV2Record, collect_btree_v2_records_storage};
use hdf5_reader::error::Result;
use hdf5_reader::fractal_heap::FractalHeap;
use hdf5_reader::group::Group;
use hdf5_reader::io::Cursor;
use hdf5_reader::local_heap::LocalHeap;
use hdf5_reader::messages::HdfMessage;
use hdf5_reader::messages::link::{self, LinkMessage, LinkTarget};
use hdf5_reader::messages::link_info::LinkInfoMessage;
use hdf5_reader::messages::symbol_table_msg::SymbolTableMessage;
use hdf5_reader::symbol_table::SymbolTableEntry;

/// Returns the links of `group`, in the order of their creation if the file records that.
pub(super) fn list(file: &Hdf5File, group: &Group) -> Result<Vec<LinkMessage>> {
    let mut links = Vec::new();
    for message in &file.get_or_parse_header(group.address())?.messages {
        match message {
            HdfMessage::Link(link) => links.push(link.clone()),
            HdfMessage::LinkInfo(heap) => links.extend(in_fractal_heap(group, heap)?),
            HdfMessage::SymbolTable(table) => links.extend(in_symbol_table(group, table)?),
            _ => {}
        }
    }
    links.sort_by_key(|link| link.creation_order);
    Ok(links)
}

/// Returns the links of a group that has too many to keep in its header. A B-tree lists them, and a fractal heap holds
/// them.
fn in_fractal_heap(group: &Group, about: &LinkInfoMessage) -> Result<Vec<LinkMessage>> {
    let (storage, offsets, lengths) = (group.storage(), group.offset_size(), group.length_size());
    if Cursor::is_undefined_offset(about.fractal_heap_address, offsets) {
        return Ok(Vec::new());
    }
    let heap = FractalHeap::parse_at_storage(storage, about.fractal_heap_address, offsets, lengths)?;
    let tree = BTreeV2Header::parse_at_storage(storage, about.btree_name_index_address, offsets, lengths)?;
    let records = collect_btree_v2_records_storage(storage, &tree, offsets, lengths, None, &[], None)?;
    let ids = records.iter().filter_map(|record| match record {
        BTreeV2Record::LinkNameHash { heap_id, .. } => Some(heap_id),
        _ => None,
    });
    ids.map(|id| {
        let message = heap.get_object_storage(id, storage, offsets, lengths)?;
        link::parse(&mut Cursor::new(&message), offsets, lengths, message.len())
    })
    .collect()
}

/// Returns the links of a group in HDF5's oldest form, a symbol table, which cannot link to other files.
fn in_symbol_table(group: &Group, table: &SymbolTableMessage) -> Result<Vec<LinkMessage>> {
    /// A node's header has a 4-byte signature, a version byte, a reserved byte, and the 16-bit number of its entries.
    const NODE_HEAD: usize = 8;
    let (storage, offsets, lengths) = (group.storage(), group.offset_size(), group.length_size());
    let names = LocalHeap::parse_at_storage(storage, table.heap_address, offsets, lengths)?;
    let (entry_bytes, mut links) = (2 * usize::from(offsets) + 24, Vec::new());
    for (_, node) in collect_btree_v1_leaves_storage(storage, table.btree_address, offsets, lengths, None, &[], None)? {
        let head = storage.read_range(node, NODE_HEAD)?;
        let count = usize::from(u16::from_le_bytes([head.as_ref()[6], head.as_ref()[7]]));
        let entries = storage.read_range(node.saturating_add(NODE_HEAD as u64), count * entry_bytes)?;
        for bytes in entries.as_ref().chunks_exact(entry_bytes) {
            let entry = SymbolTableEntry::parse(&mut Cursor::new(bytes), offsets, lengths)?;
            let name = names.get_string_storage(entry.link_name_offset, storage)?;
            // A soft link is reported as a hard one too. That is harmless, because a member in the same file is opened
            // by its name and not by this address.
            let target = LinkTarget::Hard { address: entry.object_header_address };
            links.push(LinkMessage { name, target, creation_order: None });
        }
    }
    Ok(links)
}
