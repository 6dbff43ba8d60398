//! Changes of coordinates that leave every ranking by inner product as it is.
//!
//! Subtracting the rows' mean adds the same constant to all of a query's products. Stretching the rows along an axis,
//! and shrinking the query along it by the same factor, changes no product. Both make the graph and the compressed rows
//! spend their precision on the directions that decide the ranking.
//!
//! Training fits a [`Transform`] under inner product on rows of many different lengths. The transform is applied to the
//! rows before they are compressed, and to each query. A vector's *length* is its Euclidean norm.

use rnnd_codes::codes::leading_axes;
use rnnd_codes::{OwnedMatrix, Points, RowAccess};
use rnnd_distance::Isa;
use rnnd_distance::dispatch;
use rnnd_distance::internal::Kind;
use rnnd_distance::internal::squared_length;
use rnnd_distance::internal::sums::floats::dot;
use rnnd_support::{Buffer, OutOfMemory, Spill, collect, random};

/// The mean is taken from a sample of this many rows.
const SAMPLE: usize = 2048;
/// The mean is subtracted only if its squared length exceeds this share of the median row's. A smaller mean is not
/// worth the copy of the rows that subtracting it takes.
const LEAST_MEAN: f64 = 0.02;
/// At most this many principal axes of the queries are stretched. Along further axes, queries spread about evenly.
const AXES: usize = 64;

/// Maps a row to `A (row − mean)` and a query to `A⁻¹ query`. The matrix `A` multiplies the component along each of
/// `axes` by that axis's gain, and leaves all other directions as they are.
#[derive(Debug, Default)]
pub struct Transform {
    /// The mean that is subtracted from each row. It is empty if rows are not centred.
    pub mean: Buffer<f32>,
    /// Orthonormal vectors of the rows' dimension, one after another.
    pub axes: Buffer<f32>,
    /// The factor for each axis.
    pub gains: Buffer<f32>,
}

impl Transform {
    /// Fits the mean to the listed `rows` of `points`, and the axes to the sample `queries`. The queries must have unit
    /// length. Without queries, no axis is stretched.
    pub(crate) fn fit(points: Points<'_>, rows: &[u32], queries: &[f32], seed: u64) -> Result<Self, OutOfMemory> {
        let mut transform = Self { mean: mean(points, rows, seed)?, ..Self::default() };
        let (isa, dim, count) = (points.isa, points.dim(), queries.len() / points.dim());
        // At most one axis is fitted for every eight queries. With fewer queries, an axis would be little more than the
        // direction of one of them.
        let axes = AXES.min(dim).min(count / 8);
        if axes > 0 && !rows.is_empty() {
            let axes = leading_axes(isa, queries, dim, axes)?;
            // An axis's energy is the queries' mean square along it. `rest` is the energy of a typical direction that
            // is not stretched.
            let energy =
                |axis| queries.chunks_exact(dim).map(|query| dot(isa, axis, query).powi(2)).sum::<f32>() / count as f32;
            let energies: Vec<f32> = axes.chunks_exact(dim).map(energy).collect();
            let rest = if energies.len() == dim {
                energies[dim - 1]
            } else {
                (1.0 - energies.iter().sum::<f32>()) / (dim - energies.len()) as f32
            };
            /// This minimum energy caps the gains at about 30, so that directions which the sample queries lack are not
            /// lost.
            const LEAST_ENERGY: f32 = 1e-6;
            // The gain is `(energy / rest)^(1/4)`. A square root would make the queries spread evenly, and move all
            // their unevenness to the rows. The fourth root shares it equally between rows and queries.
            let gain = |energy: &f32| (energy.max(LEAST_ENERGY) / rest.max(LEAST_ENERGY)).sqrt().sqrt();
            transform.gains = Buffer::sharing(energies.iter().map(gain).collect::<Vec<_>>());
            transform.axes = Buffer::sharing(axes);
        }
        Ok(transform)
    }

    /// Returns whether a stored transform has the right sizes for rows of `dim` values, and only usable numbers.
    pub fn is_sound(&self, dim: usize) -> bool {
        [0, dim].contains(&self.mean.len())
            && Some(self.axes.len()) == self.gains.len().checked_mul(dim)
            && self.mean.iter().chain(&*self.axes).all(|value| value.is_finite())
            && self.gains.iter().all(|gain| gain.is_normal())
    }

    /// Returns a transformed copy of `rows`, or `None` if the transform changes nothing.
    pub(crate) fn rows(
        &self,
        isa: Isa,
        rows: RowAccess<'_>,
        spill: Spill<'_>,
    ) -> Result<Option<OwnedMatrix>, OutOfMemory> {
        let fill = |run: std::ops::Range<usize>, bytes: &mut [u8]| {
            let all = bytemuck::cast_slice_mut(bytes);
            rows.widen_all(isa, &Vec::from_iter(run.map(|row| row as u32)), all);
            for values in all.chunks_exact_mut(rows.dim()) {
                values.iter_mut().zip(&*self.mean).for_each(|(value, mean)| *value -= mean);
                self.stretch(isa, values, |gain| gain);
            }
        };
        let changes = !self.mean.is_empty() || !self.gains.is_empty();
        changes.then(|| OwnedMatrix::from_runs(spill, Kind::F32, rows.dim(), rows.len(), fill)).transpose()
    }

    /// Transforms `query` in place. Returns `⟨query, mean⟩`, by which the transform lowers the query's product with
    /// every row.
    pub(crate) fn query(&self, isa: Isa, query: &mut [f32]) -> f64 {
        let fall = if self.mean.is_empty() { 0.0 } else { dot(isa, query, &self.mean) };
        self.stretch(isa, query, f32::recip);
        fall.into()
    }

    /// Multiplies the component of `values` along each axis by `factor(gain)`.
    fn stretch(&self, isa: Isa, values: &mut [f32], factor: impl Fn(f32) -> f32) {
        for (axis, &gain) in self.axes.chunks_exact(values.len()).zip(&*self.gains) {
            let more = (factor(gain) - 1.0) * dot(isa, axis, values);
            dispatch!(isa, |_| values.iter_mut().zip(axis).for_each(|(value, axis)| *value += more * axis));
        }
    }
}

/// Returns the mean of a sample of the `rows`, leaving out very long ones. Returns an empty buffer if that mean is too
/// small to be worth subtracting.
fn mean(points: Points<'_>, rows: &[u32], seed: u64) -> Result<Buffer<f32>, OutOfMemory> {
    /// A row is left out if its squared length is more than this many times the median.
    const LONGEST: f64 = 16.0;
    let (picks, mut scratch) = (collect(random::sample(seed, rows.len(), SAMPLE).map(|at| rows[at]))?, Vec::new());
    let mut sample = collect(picks.iter().map(|&row| (0.0, row)))?;
    points.for_each(&picks, &mut scratch, |at, point| sample[at].0 = squared_length(points.isa, point));
    sample.sort_by(|a, b| a.0.total_cmp(&b.0));
    let Some(&(typical, _)) = sample.get(sample.len() / 2) else { return Ok(Buffer::default()) };
    sample.retain(|&(square, _)| square <= LONGEST * typical);
    let mut sums = vec![0.0; points.dim()];
    points.for_each_in_order(&collect(sample.iter().map(|&(_, row)| row))?, &mut scratch, |_, point| {
        sums.iter_mut().zip(point).for_each(|(sum, &value)| *sum += f64::from(value));
    });
    let mean: Vec<f32> = sums.into_iter().map(|sum| (sum / sample.len() as f64) as f32).collect();
    let matters = squared_length(points.isa, &mean) > LEAST_MEAN * typical;
    Ok(if matters { Buffer::sharing(mean) } else { Buffer::default() })
}
