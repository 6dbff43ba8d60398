//! Reads NumPy's npz format, which is a zip archive of npy files.
//!
//! The names and headers of all members decide which array holds the vectors, and which may hold their keys (unique row
//! ids) or labels (texts that rows may share). Only those members are then unpacked in full, each to a temporary file
//! that the module `npy` reads.

use std::fs::File;
use std::io::{BufReader, Read};

use super::array::matrix_shape;
use super::named_arrays::{add_keys, choose_keys, holds, is_matrix};
use super::npy::{self, Header};
use crate::error::{quoted, refuse};
use crate::read::choice::{Field, Holds};
use crate::read::input::Input;
use crate::read::input::check_expansion;
use crate::read::options::Options;
use crate::read::sink::Sink;
use crate::{Error, Result};

/// This many bytes are read from the start of each member to find its npy header.
const HEADER_BYTES: u64 = 1 << 12;

pub(super) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let mut archive = zip::ZipArchive::new(BufReader::new(File::open(input.path)?)).map_err(Error::new)?;
    let (mut members, mut has_arrays) = (Vec::new(), false);
    for at in 0..archive.len() {
        let (member, mut head) = (archive.by_index(at).map_err(Error::new)?, Vec::new());
        let Some(name) = member.name().strip_suffix(".npy").map(str::to_owned) else {
            members.push((member.name().to_owned(), Err(Error::new("it is no npy file"))));
            continue;
        };
        has_arrays = true;
        member.take(HEADER_BYTES).read_to_end(&mut head)?;
        members.push((name, Header::parse(&head)));
    }
    if !has_arrays && !members.is_empty() {
        refuse!("it is a zip archive, such as xlsx or a PyTorch file, and not npz; unpack it or save it as npy or CSV");
    }
    let has = |name: &str| members.iter().any(|member| member.0 == name);
    // SciPy saves a sparse matrix as an array `data` and arrays of positions. That is refused, unless the archive also
    // has a dense matrix, which may be the vectors.
    let is_sparse = has("data") && (has("indptr") || has("format") && has("shape"));
    let is_other_matrix = |(name, header): &(String, Result<Header>)| {
        !["data", "coords"].contains(&&**name) && header.as_ref().is_ok_and(|header| is_matrix(&header.shape))
    };
    if is_sparse && !members.iter().any(is_other_matrix) {
        refuse!("it is a sparse matrix; save it dense, as with toarray()");
    }
    let has_matrix = members.iter().any(|(_, header)| header.as_ref().is_ok_and(|header| is_matrix(&header.shape)));
    let field = |(name, header): &(String, Result<Header>)| {
        let readable = header.as_ref().ok().filter(|header| header.is_text() || header.encoded().is_some());
        let holds = readable.map_or(Holds::Other, |header| {
            holds(&header.shape, header.encoded().map(|encoded| encoded.number), has_matrix)
        });
        Field::new(name, holds)
    };
    let fields: Vec<Field> = members.iter().map(field).collect();
    let vectors = options.choose_vectors("array", &fields, sink).map_err(|error| {
        let unread = members.iter().find_map(|(name, header)| Some((name, header.as_ref().err()?)));
        unread.map_or(Error::new(&error), |(name, cause)| Error::new(format!("{error} ({}: {cause})", quoted(name))))
    })?;
    let shape = |(_, header): &(_, Result<Header>)| header.as_ref().map_or(Vec::new(), |header| header.shape.clone());
    let keys = choose_keys(options, "array", (fields, &Vec::from_iter(members.iter().map(shape))), vectors, sink)?;

    let mut unpack = |at: usize| {
        let member = archive.by_index(at).map_err(Error::new)?;
        check_expansion(member.compressed_size().min(input.size), member.size())?;
        // Asking for one byte more than the claimed size makes the zip reader reach the member's end and verify its
        // checksum. A member that is longer than it claims is cut off after that byte, with its checksum unverified.
        // The npy parser then refuses the copy if any data follows the array.
        let most = member.size() + 1;
        options.copy_to_temp_file(member.take(most))
    };
    let (file, before) = (unpack(vectors)?, sink.len());
    let array = Input::open(input.name, file.path())?;
    npy::read(&array, sink)?;
    let rows = matrix_shape(&Header::parse(&array.head)?.shape)?.0;
    add_keys(&keys, (sink.len() - before, rows), sink, |at| {
        npy::read_keys(&Input::open(input.name, unpack(at)?.path())?)
    })
}
