//! The parsers for text: JSON, tables such as CSV, and lists of keys (the rows' unique ids or names).
//!
//! `Reader` passes every text file of vectors to [`read`], which tells JSON from a table by the content. A table passes
//! through several modules: `lines` decodes the text, `cells` splits it into rows of cells, and `delimiter` finds the
//! separator. The modules `columns`, `roles` and `hidden_values` then work out from the first rows what each column is,
//! and the module `table` reads all the rows.

mod cells;
mod columns;
mod delimiter;
mod hidden_values;
mod json;
mod key_list;
mod left_out;
mod lines;
mod roles;
mod stray_ids;
mod table;

pub(super) use self::key_list::{read_keys, read_list};
use self::lines::Lines;
pub(super) use self::lines::looks_like_text;
use super::input::Input;
use super::options::{Options, Role};
use super::sink::Sink;
use crate::Result;
use crate::error::{quoted, refuse};

pub(super) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    if sink.role == Role::Neighbors {
        refuse!("true neighbours are read from ivecs, ibin, npy or HDF5, and this is text");
    }
    let open = || Lines::open(input, options.encoding.as_deref());
    if json::looks_like_json(open()?)? { json::read(options, open, sink) } else { table::read(options, open, sink) }
}

/// Converts `bytes` to a string. If they are not UTF-8, the error suggests naming the encoding.
fn to_utf8(bytes: &[u8]) -> Result<String> {
    let Ok(text) = str::from_utf8(bytes) else {
        refuse!("{} is not UTF-8; name the file's encoding, as in --encoding windows-1252", quoted(bytes));
    };
    Ok(text.to_owned())
}
