//! HDF5, as ann-benchmarks ships it.

use hdf5_reader::{ByteOrder, Dataset, Datatype, H5Type, Hdf5File, SliceInfo, SliceInfoElem};

use super::array::{add_keys, holds, is_matrix};
use crate::error::{quoted, refuse};
use crate::read::choice::{Field, Holds};
use crate::read::input::Input;
use crate::read::number::{Encoded, Number};
use crate::read::options::{Options, Role};
use crate::read::sink::Sink;
use crate::{Error, Result};

/// Bytes decoded at a time. A chunked file is read in whole bands of chunks if those are no more than eight times this.
const SLICE_BYTES: u64 = 16 << 20;
/// More than gzip can ever compress by. A data set that claims more is not in the file.
const MOST_COMPRESSION: u64 = 1100;

/// A value's bytes as stored, so that one conversion serves every format.
#[derive(Clone, Copy)]
#[repr(transparent)]
struct Stored<const N: usize>([u8; N]);

impl<const N: usize> H5Type for Stored<N> {
    fn hdf5_type() -> Datatype {
        Datatype::FixedPoint { size: N as u8, signed: false, byte_order: ByteOrder::LittleEndian }
    }

    fn from_bytes(bytes: &[u8], _: &Datatype) -> hdf5_reader::error::Result<Self> {
        bytes
            .first_chunk()
            .copied()
            .map(Self)
            .ok_or_else(|| hdf5_reader::error::Error::InvalidData("a value is cut off".into()))
    }

    fn element_size(_: &Datatype) -> usize {
        N
    }

    fn native_copy_compatible(stored: &Datatype) -> bool {
        encoding(stored).is_some_and(|encoded| encoded.number.size() == N)
    }
}

fn encoding(stored: &Datatype) -> Option<Encoded> {
    let (kind, size, order) = match *stored {
        Datatype::FloatingPoint { size, byte_order } => ('f', size, byte_order),
        Datatype::FixedPoint { size, signed, byte_order } => (if signed { 'i' } else { 'u' }, size, byte_order),
        _ => return None,
    };
    Some(Encoded { number: Number::of(kind, size.into())?, big_endian: order == ByteOrder::BigEndian })
}

fn slice<const N: usize>(set: &Dataset, start: u64, end: u64) -> Result<Vec<u8>> {
    let mut part = SliceInfo::all(set.ndim());
    part.selections[0] = SliceInfoElem::Slice { start, end, step: 1 };
    let values = set.read_slice::<Stored<N>>(&part).map_err(Error::new)?;
    Ok(values.iter().map(|value| value.0).collect::<Vec<_>>().into_flattened())
}

/// The bytes of the rows from `start` to `end`.
fn stored(set: &Dataset, encoded: Encoded, start: u64, end: u64) -> Result<Vec<u8>> {
    match encoded.number.size() {
        1 => slice::<1>(set, start, end),
        2 => slice::<2>(set, start, end),
        4 => slice::<4>(set, start, end),
        _ => slice::<8>(set, start, end),
    }
}

fn field(set: &Dataset, has_matrix: bool) -> Field {
    let number = encoding(set.dtype()).map(|encoded| encoded.number);
    let is_readable = number.is_some() || matches!(set.dtype(), Datatype::String { .. } | Datatype::VarLen { .. });
    let holds = if is_readable && (has_matrix || set.ndim() == 2) {
        holds(set.shape(), number, has_matrix)
    } else {
        Holds::Other
    };
    Field { name: set.name().trim_start_matches('/').to_owned(), holds }
}

pub(super) fn read(options: &Options, input: &Input<'_>, sink: &mut Sink) -> Result<()> {
    let file = Hdf5File::open(input.path).map_err(Error::new)?;
    let root = file.root_group().map_err(Error::new)?;
    if let Ok(name) = root.attribute("distance").and_then(|attribute| attribute.read_string()) {
        // VIBE says `normalized` of unit rows, on which every metric ranks alike.
        sink.metric = if name == "normalized" { Some(rnnd::Metric::Cosine) } else { name.parse().ok() };
        if sink.metric.is_none() && sink.role == Role::Base {
            sink.note(format!("the file is meant for the distance {}, which rnnd does not have", quoted(name)));
        }
    }
    let mut sets = root.datasets().map_err(Error::new)?;
    let has_matrix = sets.iter().any(|set| is_matrix(set.shape()));
    let mut fields = Vec::from_iter(sets.iter().map(|set| field(set, has_matrix)));
    for path in [&options.column, &options.id_column].into_iter().flatten().filter(|path| path.contains('/')) {
        let set = sets.push_mut(file.dataset(path).map_err(Error::new)?);
        fields.push(Field { name: path.clone(), ..field(set, true) });
    }
    // A column of another length belongs to another part of the file.
    let vectors = options.choose_vectors("data set", &fields, sink)?;
    let is_foreign = |(set, field): &(&Dataset, &mut Field)| {
        matches!(field.holds, Holds::Text | Holds::WholeNumbers) && set.shape().first() != sets[vectors].shape().first()
    };
    sets.iter()
        .zip(&mut fields)
        .filter(is_foreign)
        .for_each(|(_, field)| *field = Field { name: format!("{} (of other rows)", field.name), holds: Holds::Other });
    let (set, (_, keys)) = (&sets[vectors], options.choose("data set", &fields, sink)?);
    let (&[rows, dim], Some(encoded)) = (set.shape(), encoding(set.dtype())) else {
        refuse!("the data set {} is not a matrix of numbers", quoted(set.name()));
    };
    let kept = sink.expect(dim, encoded.number)?;
    let (stored_bytes, row_bytes) = (dim * encoded.number.size() as u64, sink.row_bytes());
    let (count, band) = (rows.min(sink.wanted() as u64), set.chunks().map(|chunk| u64::from(chunk[0].max(1))));
    if count.saturating_mul(stored_bytes) > input.size.saturating_mul(if band.is_some() { MOST_COMPRESSION } else { 1 })
    {
        refuse!("it is cut off: it claims {rows} rows, more than its {} bytes can hold", input.size);
    }
    let band = band.filter(|band| band * stored_bytes <= 8 * SLICE_BYTES).unwrap_or(1);
    let step = SLICE_BYTES.div_ceil(stored_bytes).next_multiple_of(band);
    sink.fill(count as usize, |first, chunk| {
        for (start, slots) in (first as u64..).step_by(step as usize).zip(chunk.chunks_mut(step as usize * row_bytes)) {
            let stored = stored(set, encoded, start, start + (slots.len() / row_bytes) as u64)?;
            for (row, (values, slot)) in
                (start..).zip(stored.chunks_exact(stored_bytes as usize).zip(slots.chunks_exact_mut(row_bytes)))
            {
                encoded.convert(values, kept, slot).map_err(|error| error.at(format_args!("row {row}")))?;
            }
        }
        Ok(())
    })?;
    add_keys(&keys, (count as usize, rows), sink, |at| match encoding(sets[at].dtype()) {
        Some(encoded) => encoded.texts(&stored(&sets[at], encoded, 0, rows)?),
        None => sets[at].read_strings().map_err(Error::new),
    })
}
