//! Reads vectors and their keys (unique row ids) from the cells of one Parquet or Arrow file.
//!
//! A leaf is a column, or an innermost field of a struct column, and is identified by its position in the schema. The
//! format's parser calls [`Table::choose`] once to pick the leaves, loads those that [`Table::needed`] lists, and
//! passes each batch of rows to [`Table::read`]. The rows go to the sink, which collects the rows of all files.

use super::cells::{Batch, Cell, Kind, Leaf};
use super::pandas::FrameIndex;
use crate::error::{quoted, refuse};
use crate::read::choice::{Field, Holds, KeySlots, SparseParts, Values, sparse_parts};
use crate::read::lists;
use crate::read::number::Number;
use crate::read::options::Options;
use crate::read::sink::Sink;
use crate::{Error, Result};

const MISSING: &str = "its vector is missing or empty, or has a null in it";

/// The description of a file that its metadata gives.
pub(super) struct Schema<'a> {
    pub leaves: &'a [Leaf],
    pub rows: u64,
    /// The JSON in which pandas describes the data frame, if pandas wrote the file.
    pub pandas: Option<&'a str>,
}

/// The leaves that were chosen in a file, and the state of reading them.
pub(super) struct Table {
    values: Values,
    /// Whether the leaf of the vectors holds text, as opposed to raw bytes or lists.
    is_text: bool,
    sparse: Option<SparseParts>,
    keys: KeySlots,
    /// If the keys may come from a pandas index that is a range, this is `(slot, start, step)`, where the slot
    /// identifies the sink's column for those keys. Row `r` of the file has the key `start + step * r`.
    range: Option<(usize, i128, i128)>,
    /// The number of rows that have been read from this file.
    rows: usize,
    /// The dimension of the rows so far.
    dim: Option<usize>,
    lists: lists::Parser,
    row: Vec<f64>,
}

impl Table {
    /// [`Self::choose`] looks at no more than this many of the first rows.
    pub const SAMPLE: usize = 64;

    /// Chooses the leaves that hold the vectors and the keys. `first` must have the first rows of all leaves of text or
    /// bytes, because only their content shows whether they hold vectors.
    pub fn choose(options: &Options, schema: &Schema<'_>, first: &dyn Batch, sink: &mut Sink) -> Result<Self> {
        let cells =
            |leaf: usize| (0..first.len().min(Self::SAMPLE)).filter_map(move |row| first.cell(leaf, row).bytes());
        let field = |(at, Leaf { name, kind, .. }): (usize, &Leaf)| {
            let holds = match kind {
                Kind::List(number) if number.is_float() => Holds::Vectors,
                // Unless the caller asked for bit vectors, a list of booleans is taken for a mask or a set of flags.
                Kind::List(Number::Bool) if !options.reads_bits => Holds::Other,
                Kind::List(_) => Holds::WholeLists,
                Kind::Text => cells(at).next().map_or(Holds::Text, |cell| options.text_holds(name, cell)),
                Kind::Bytes if options.expects_vectors_in(name) || options.may_hold_bits(name) => Holds::Vectors,
                // Bytes, UUIDs and decimals are classed with whole numbers, so that they become keys if their names say
                // so, and are not guessed to be the rows' labels (texts that rows may share), as a text column may be.
                Kind::Whole | Kind::Bytes => Holds::WholeNumbers,
                Kind::Float => Holds::Scalars,
                Kind::Other => Holds::Other,
            };
            Field::new(name, holds)
        };
        let mut fields = Vec::from_iter(schema.leaves.iter().enumerate().map(field));
        let (index, mut range) = (schema.pandas.and_then(FrameIndex::of), None);
        match &index {
            Some(FrameIndex::Column(name)) => {
                fields.iter_mut().for_each(|field| field.is_frame_index = field.name == *name)
            }
            // If the range's length differs from the table's, the range was recorded for other rows. So it is ignored,
            // as pandas ignores it.
            Some(index @ FrameIndex::Range { name, len, .. }) if *len != schema.rows.into() && !index.is_default() => {
                sink.note(format!("left out the index {}, which was recorded for {len} rows", quoted(name)));
            }
            Some(index @ FrameIndex::Range { name, start, step, .. }) => {
                range = (!index.is_default() || sink.len() == 0).then_some((fields.len(), *start, *step));
                let field = Field {
                    is_frame_index: true,
                    is_implied: index.is_default(),
                    ..Field::new(name, Holds::WholeNumbers)
                };
                fields.extend(range.map(|_| field));
            }
            None => {}
        }
        let (values, mut keys) = options.choose("column", &fields, sink)?;
        let range =
            range.and_then(|(at, start, step)| Some((keys.extract_if(.., |key| key.0 == at).next()?.1, start, step)));
        let (list, mut lists) = (values.fields()[0], lists::Parser::default());
        if values.fields().iter().any(|&at| at >= schema.leaves.len()) {
            refuse!("its index is no part of the vectors; end the range of --column before it");
        }
        let Leaf { name, tensor_shape, .. } = &schema.leaves[list];
        if tensor_shape.iter().filter(|&&axis| axis > 1).count() > 1 {
            sink.note(format!(
                "each row of {} is a tensor of the shape {tensor_shape:?}, and all its values are read as one vector; if it holds several vectors, save one a row",
                quoted(name)
            ));
        }
        if schema.leaves[list].kind == Kind::Bytes
            && let Some(cell) = cells(list).next()
        {
            lists
                .learn(&Vec::from_iter(cells(list)).concat(), cell.len(), sink)
                .map_err(|error| error.at(&sink.vectors_from))?;
        }
        let (is_text, sparse) =
            (schema.leaves[list].kind == Kind::Text, sparse_parts(&fields, list).filter(|parts| parts.size.is_some()));
        Ok(Self { values, is_text, sparse, keys, range, rows: 0, dim: None, lists, row: Vec::new() })
    }

    /// Returns the leaves that every batch given to [`Self::read`] must have loaded.
    pub fn needed(&self) -> Vec<usize> {
        let parts = self.sparse.iter().flat_map(|parts| [Some(parts.indices), parts.size, parts.kind]).flatten();
        let all = self.values.fields().iter().copied().chain(self.keys.iter().map(|key| key.0)).chain(parts);
        all.collect()
    }

    pub fn read(&mut self, batch: &dyn Batch, sink: &mut Sink) -> Result<()> {
        for row in 0..batch.len().min(sink.wanted()) {
            self.read_row(&|leaf| batch.cell(leaf, row), sink)
                .map_err(|error| error.at(format_args!("row {}", self.rows)))?;
            self.rows += 1;
        }
        Ok(())
    }

    fn read_row<'a>(&mut self, cell: &impl Fn(usize) -> Cell<'a>, sink: &mut Sink) -> Result<()> {
        self.keys.iter().try_for_each(|&(leaf, slot)| sink.keys.push(slot, cell(leaf).key().as_deref()))?;
        self.range
            .iter()
            .try_for_each(|&(slot, start, step)| sink.keys.push_number(slot, start + step * self.rows as i128))?;
        self.row.clear();
        let list = match &self.values {
            &Values::List(leaf) => cell(leaf),
            Values::Cells(leaves) => {
                leaves
                    .iter()
                    .try_for_each(|&leaf| cell(leaf).number().map(|value| self.row.push(value)))
                    .ok_or_else(|| Error::new(MISSING))?;
                return sink.push_parsed(&self.row, &mut self.dim);
            }
        };
        let number = |leaf: Option<usize>| cell(leaf?).number();
        let sparse = self
            .sparse
            .filter(|parts| number(parts.kind) != Some(1.0))
            .and_then(|parts| Some((parts.indices, number(parts.size)?)));
        match (sparse, list) {
            (_, Cell::Matrix) => refuse!("it has a matrix of several vectors; save one vector a row"),
            (Some((indices, size)), _) => {
                self.row.extend(list.values());
                lists::densify(size, &Vec::from_iter(cell(indices).values()), &mut self.row)?;
            }
            (_, Cell::List(number, bytes)) => {
                let conversion = sink.expect_row(bytes.len() / number.size(), number, &mut self.dim)?;
                return sink.fill(1, |_, out| conversion.row(number.little(), bytes, out));
            }
            (_, Cell::Bytes(text)) if self.is_text => self.lists.text(text, &mut self.row, sink)?,
            (_, Cell::Bytes(bytes) | Cell::FixedBytes(bytes)) => self.lists.bytes(bytes, &mut self.row, sink)?,
            _ => refuse!("{MISSING}"),
        }
        sink.push_parsed(&self.row, &mut self.dim)
    }
}
