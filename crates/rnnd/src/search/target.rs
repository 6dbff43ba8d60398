//! Estimating distances from a query on codes, and measuring in full where codes cannot be trusted.

use rnnd_build::Vertices;
use rnnd_distance::prefetch_line;
use rnnd_graph::search::{Candidate, Target};

use super::query::Query;
use crate::{Index, Metric};

/// Bytes of a row asked for ahead of its use; the processor streams the rest.
pub(super) const ROW_PREFETCH: usize = 512;

/// Reusable room for [`Aim`].
#[derive(Debug, Default)]
pub(super) struct Room {
    estimates: Vec<f32>,
    /// The nominees that must be measured in full, and their rows.
    doubtful: Vec<usize>,
    rows: Vec<u32>,
}

/// A query as the target of a walk, whose distances are the metric's times [`Self::gain`].
pub(super) struct Aim<'a> {
    pub index: &'a Index,
    pub query: &'a mut Query,
    pub room: &'a mut Room,
}

impl Aim<'_> {
    /// What turns a true distance into a walk's.
    pub fn gain(&self) -> f64 {
        match self.index.table.metric {
            Metric::L2 => self.index.network.vertices.quantizer.units_per_square(),
            Metric::Cosine => 2.0 * self.index.network.vertices.quantizer.units_per_square(),
            Metric::InnerProduct => 1.0 / self.query.length,
        }
    }

    /// Nominates by `estimate`, which turns a vertex's code distance into a walk's.
    #[inline(always)]
    fn sift(&mut self, vertices: &[u32], bound: f32, out: &mut [Candidate], estimate: impl Fn(u32, f32) -> f32) -> usize {
        let Vertices { quantizer, codes, .. } = &self.index.network.vertices;
        let (floor, coded) = (self.query.probe.floor, &self.room.estimates[..vertices.len()]);
        let mut count = 0;
        for (at, (&vertex, &coded)) in vertices.iter().zip(coded).enumerate() {
            let estimate = estimate(vertex, coded);
            out[count] = Candidate::new(at as u32, estimate);
            count += usize::from((estimate < bound) | (coded < floor));
        }
        // A row's own floor costs a cache line to look up, so only nominees are held to it.
        for (at, nominee) in out[..count].iter().enumerate() {
            let place = nominee.vertex() as usize;
            if coded[place] < floor.max(quantizer.floor(codes.doubt(vertices[place]))) {
                self.room.doubtful.push(at);
            }
        }
        count
    }

    #[inline(never)]
    fn measure_doubtful(&mut self, vertices: &[u32], out: &mut [Candidate]) {
        let (Index { table, network, .. }, gain) = (self.index, self.gain());
        let Room { doubtful, rows, .. } = &mut *self.room;
        rows.clear();
        rows.extend(doubtful.iter().map(|&at| network.row(vertices[out[at].vertex() as usize], table.len())));
        rows.iter().for_each(|&row| table.measured_points().prefetch(row, ROW_PREFETCH));
        table.measure(&self.query.point, rows, |at, distance| {
            let nominee = &mut out[doubtful[at]];
            *nominee = Candidate::new(nominee.vertex(), in_walk_units(distance, gain));
        });
        self.query.distance_evals += rows.len() as u64;
        doubtful.clear();
    }
}

/// A true distance as a walk's: finite, even if a mapped file makes it NaN.
#[inline(always)]
pub(super) fn in_walk_units(distance: f64, gain: f64) -> f32 {
    let units = (distance * gain) as f32;
    if units < f32::MAX { units.max(f32::MIN) } else { f32::MAX }
}

impl Target for Aim<'_> {
    #[inline(always)]
    fn prefetch(&self, vertex: u32) {
        let network = &self.index.network;
        network.vertices.codes.prefetch(vertex);
        if !network.lengths.is_empty() {
            prefetch_line(network.lengths.as_ptr().wrapping_add(vertex as usize));
        }
    }

    #[inline(always)]
    fn nominate(&mut self, vertices: &[u32], bound: f32, out: &mut [Candidate]) -> usize {
        let Index { table, network, .. } = self.index;
        let Vertices { quantizer, codes, .. } = &network.vertices;
        if self.room.estimates.len() < vertices.len() + 4 {
            self.room.estimates.resize(vertices.len() + 4, 0.0);
        }
        codes.distances(table.isa, &self.query.probe.bytes, vertices, &mut self.room.estimates);
        let mut count = if table.metric == Metric::InnerProduct {
            // Between directions, minus the dot product is half the squared distance less one.
            let (half_square, bias) = ((0.5 / quantizer.units_per_square()) as f32, quantizer.rounding_bias());
            self.sift(vertices, bound, out, |vertex, coded| network.lengths[vertex as usize] * ((coded - bias) * half_square - 1.0))
        } else {
            let dropped = self.query.probe.dropped;
            self.sift(vertices, bound, out, |_, coded| coded + dropped)
        };
        if !self.room.doubtful.is_empty() {
            self.measure_doubtful(vertices, out);
        }
        if let Some(hidden) = self.query.hidden
            && let Some(at) = out[..count].iter().position(|nominee| vertices[nominee.vertex() as usize] == hidden.vertex)
        {
            count -= 1;
            out.swap(at, count);
        }
        count
    }
}
