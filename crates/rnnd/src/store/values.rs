//! `Values`, the vectors, or *rows*, that one of an index's graphs covers, in the form in which they are stored. It
//! implements `RowSource`, through which `rnnd-build` and `rnnd-graph` read rows.

use rnnd_codes::{CompactRows, OwnedMatrix, record_bytes};
use rnnd_distance::internal::Kind;
use rnnd_graph::{Matrix, Row, RowSource};
use rnnd_support::{ExactFloats, OutOfMemory, Spill};

#[derive(Debug)]
pub(crate) enum Values {
    /// A matrix of the index's element type, or of a smaller type: either `f16` because the rows were rounded to it, or
    /// any type that holds all their values exactly.
    Plain(OwnedMatrix),
    /// Rows that have been rounded to about one byte a value, because the user chose the precision `Store::EightBit`.
    Compact(CompactRows),
}

impl Values {
    /// Returns the element type in which the rows are read. Compact rows are read as `f32`.
    pub fn kind(&self) -> Kind {
        self.as_matrix().map_or(Kind::F32, |matrix| matrix.kind())
    }

    pub fn compact(&self) -> Option<&CompactRows> {
        if let Self::Compact(rows) = self { Some(rows) } else { None }
    }

    /// Returns the bytes of all the rows, as they are stored.
    #[inline]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Plain(matrix) => matrix.view().bytes(),
            Self::Compact(rows) => &rows.records,
        }
    }

    #[inline]
    pub fn row_bytes(&self, row: u32) -> &[u8] {
        &self.bytes()[row as usize * self.bytes_per_row()..][..self.bytes_per_row()]
    }

    /// Writes a row's values to `out` as `f32`.
    pub fn widen(&self, row: u32, out: &mut [f32]) {
        let _floats = ExactFloats::enter();
        match self {
            Self::Plain(matrix) => matrix.view().widen(row as usize, out),
            Self::Compact(rows) => rows.widen(row, out),
        }
    }

    /// Copies `count` rows out of `sources`. `origin(at)` gives `[source, row]` for the new row at position `at`. If
    /// the sources differ in element type, the copy has the type `kind`, which must then be `f32`.
    pub fn pick(
        sources: &[&Self],
        count: usize,
        origin: impl Fn(usize) -> [u32; 2] + Sync,
        kind: Kind,
        spill: Spill<'_>,
    ) -> Result<Self, OutOfMemory> {
        if let Some(compact) = sources.iter().map(|source| source.compact()).collect::<Option<Vec<_>>>() {
            let origin = |at| (compact[origin(at)[0] as usize], origin(at)[1]);
            return Ok(Self::Compact(CompactRows::pick(compact[0], count, origin, spill)?));
        }
        let is_uniform = sources.iter().all(|source| source.kind() == sources[0].kind());
        let kind = if is_uniform { sources[0].kind() } else { kind };
        let fill = |at: usize, bytes: &mut [u8]| {
            let (source, row) = (sources[origin(at)[0] as usize], origin(at)[1]);
            if source.kind() == kind {
                bytes.copy_from_slice(source.row_bytes(row))
            } else {
                source.widen(row, bytemuck::cast_slice_mut(bytes))
            }
        };
        Ok(Self::Plain(OwnedMatrix::from_fn(spill, kind, sources[0].dim(), count, fill)?))
    }
}

impl RowSource for Values {
    type Error = rnnd_graph::Error;

    #[inline]
    fn len(&self) -> usize {
        match self {
            Self::Plain(matrix) => matrix.view().len(),
            Self::Compact(rows) => rows.len(),
        }
    }

    #[inline]
    fn dim(&self) -> usize {
        match self {
            Self::Plain(matrix) => matrix.view().dim(),
            Self::Compact(rows) => rows.dim(),
        }
    }

    fn read(&self, rows: &[u32], lend: &mut dyn FnMut(usize, Row<'_>)) -> rnnd_graph::Result<()> {
        let mut values = vec![0.0; self.dim()];
        for (at, &row) in rows.iter().enumerate() {
            self.widen(row, &mut values);
            lend(at, Row::new(&values));
        }
        Ok(())
    }

    #[inline]
    fn bytes_per_row(&self) -> usize {
        self.as_matrix().map_or_else(|| record_bytes(self.dim()), |matrix| matrix.row_size())
    }

    #[inline]
    fn as_matrix(&self) -> Option<Matrix<'_>> {
        if let Self::Plain(matrix) = self { Some(matrix.view()) } else { None }
    }

    #[inline]
    fn as_compact(&self) -> Option<&dyn std::any::Any> {
        self.compact().map(|rows| rows as _)
    }
}
