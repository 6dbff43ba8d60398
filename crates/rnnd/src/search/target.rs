//! Estimating distances from a query on codes, and measuring in full where codes cannot be trusted.

use rnnd_build::Vertices;
use rnnd_distance::codes::{Batch, Probe};
use rnnd_distance::prefetch_line;
use rnnd_graph::search::{Candidate, Target};

use super::query::Query;
use crate::{Index, Metric};

/// Reusable room for [`Aim`].
#[derive(Debug, Default)]
pub(super) struct Room {
    /// Whether the thread has only one query.
    pub alone: bool,
    /// Otherwise, the codes that one query needs are asked for while the next is measured.
    pub ahead: Vec<u32>,
    /// Code distances, and the places of those nominated.
    coded: Vec<f32>,
    places: Vec<u32>,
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

    /// Nominates the vertices that `passes`, at their `estimate`. Both take a vertex and its code distance.
    #[inline(always)]
    fn sift(
        &mut self,
        vertices: &[u32],
        out: &mut [Candidate],
        passes: impl Fn(u32, f32) -> bool,
        estimate: impl Fn(u32, f32) -> f32,
    ) -> usize {
        let Vertices { quantizer, codes, .. } = &self.index.network.vertices;
        let Room { coded, places, doubtful, .. } = &mut *self.room;
        let (coded, places, floor) = (&coded[..vertices.len()], &mut places[..vertices.len()], self.query.probe.floor);
        let mut count = 0;
        for (at, (&vertex, &coded)) in (0..).zip(vertices.iter().zip(coded)) {
            // SAFETY: `places` is as long as `vertices`, and `count` grows by at most one per vertex.
            *unsafe { places.get_unchecked_mut(count) } = at;
            count += usize::from(passes(vertex, coded));
        }
        // A row's own floor costs a cache line to look up, so only nominees are held to it.
        for (at, (nominee, &place)) in out.iter_mut().zip(&places[..count]).enumerate() {
            let (vertex, coded) = (vertices[place as usize], coded[place as usize]);
            *nominee = Candidate::new(place, estimate(vertex, coded));
            if (coded < floor) | (coded < quantizer.floor(codes.doubt(vertex))) {
                doubtful.push(at);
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
        rows.iter().for_each(|&row| table.measured_points().prefetch(row));
        table.measure(&self.query.point, rows, |at, distance| {
            let nominee = &mut out[doubtful[at]];
            *nominee = Candidate::new(nominee.vertex(), in_walk_units(distance, gain));
        });
        self.query.distance_evals += rows.len() as u64;
        self.query.is_astray = self.query.probe.is_clipped;
        doubtful.clear();
    }
}

/// A true distance as a walk's.
#[inline(always)]
pub(super) fn in_walk_units(distance: f64, gain: f64) -> f32 {
    finite((distance * gain) as f32)
}

/// The nearest finite value, even to a NaN that a mapped file has caused.
#[inline(always)]
fn finite(value: f32) -> f32 {
    let capped = if value < f32::MAX { value } else { f32::MAX };
    if capped > f32::MIN { capped } else { f32::MIN }
}

impl Target for Aim<'_> {
    #[inline(always)]
    fn prefetch(&mut self, vertices: &[u32]) {
        let network = &self.index.network;
        if self.room.alone {
            network.vertices.codes.prefetch_all(vertices);
        } else {
            self.room.ahead.extend_from_slice(vertices);
        }
        if !network.lengths.is_empty() {
            vertices.iter().for_each(|&vertex| prefetch_line(network.lengths.as_ptr().wrapping_add(vertex as usize)));
        }
    }

    #[inline(always)]
    fn nominate(&mut self, vertices: &[u32], bound: f32, out: &mut [Candidate]) -> usize {
        let Index { table, network, .. } = self.index;
        let Vertices { quantizer, codes, .. } = &network.vertices;
        if self.room.coded.len() < vertices.len() + 4 {
            self.room.coded.resize(vertices.len() + 4, 0.0);
            self.room.places.resize(vertices.len() + 4, 0);
        }
        let Probe { ref bytes, square, floor, lost, .. } = self.query.probe;
        codes.distances(
            table.isa,
            (bytes, square),
            Batch { ids: vertices, ahead: &self.room.ahead },
            &mut self.room.coded,
        );
        self.room.ahead.clear();
        let count = if table.metric == Metric::InnerProduct {
            // Between directions, minus the dot product is half the squared distance less one.
            let (half_square, bias) = ((0.5 / quantizer.units_per_square()) as f32, quantizer.rounding_bias());
            let estimate = |vertex: u32, coded: f32| {
                finite(network.lengths[vertex as usize] * ((coded - bias) * half_square - 1.0))
            };
            self.sift(vertices, out, |vertex, coded| (estimate(vertex, coded) < bound) | (coded < floor), estimate)
        } else {
            let limit = floor.max(bound - lost);
            self.sift(vertices, out, |_, coded| coded < limit, |_, coded| finite(coded + lost))
        };
        if !self.room.doubtful.is_empty() {
            self.measure_doubtful(vertices, out);
        }
        count
    }
}
