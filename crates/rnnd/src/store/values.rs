//! The values of a table's rows, as the core reads them.

use rnnd_codes::{CompactRows, OwnedMatrix, record_bytes};
use rnnd_distance::internal::Kind;
use rnnd_graph::{Matrix, Row, RowSource};
use rnnd_support::{ExactFloats, OutOfMemory, Spill};

#[derive(Debug)]
pub(crate) enum Values {
    /// Of the index's element type, or of a smaller one.
    Plain(OwnedMatrix),
    Compact(CompactRows),
}

impl Values {
    /// The type that a read gives.
    pub fn kind(&self) -> Kind {
        self.as_matrix().map_or(Kind::F32, |matrix| matrix.kind())
    }

    pub fn compact(&self) -> Option<&CompactRows> {
        if let Self::Compact(rows) = self { Some(rows) } else { None }
    }

    /// All rows, as they are stored.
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

    /// Writes a row as `f32`.
    pub fn widen(&self, row: u32, out: &mut [f32]) {
        let _floats = ExactFloats::enter();
        match self {
            Self::Plain(matrix) => matrix.view().widen(row as usize, out),
            Self::Compact(rows) => rows.widen(row, out),
        }
    }

    /// The `count` rows that `place` gives, each from one of `sources`. Where their types differ, they become `kind`.
    pub fn pick(
        sources: &[&Self],
        count: usize,
        place: impl Fn(usize) -> [u32; 2] + Sync,
        kind: Kind,
        spill: Spill<'_>,
    ) -> Result<Self, OutOfMemory> {
        if let Some(compact) = sources.iter().map(|source| source.compact()).collect::<Option<Vec<_>>>() {
            let place = |at| (compact[place(at)[0] as usize], place(at)[1]);
            return Ok(Self::Compact(CompactRows::pick(compact[0], count, place, spill)?));
        }
        let is_uniform = sources.iter().all(|source| source.kind() == sources[0].kind());
        let kind = if is_uniform { sources[0].kind() } else { kind };
        let fill = |at: usize, bytes: &mut [u8]| {
            let (source, row) = (sources[place(at)[0] as usize], place(at)[1]);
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
