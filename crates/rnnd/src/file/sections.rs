//! An index as named sections, and back. See `docs/index-file.md`.

use bytemuck::{Pod, Zeroable, cast_slice};
use rnnd_build::{FAST_DEGREE, Method, Schedule, Vertices};
use rnnd_distance::codes::{Bits, Codes, Quantizer};
use rnnd_distance::{Buffer, Isa, Kind, Matrix};
use rnnd_graph::{Graph, Landmarks, Layer};

use super::container::Tag;
use crate::error::{Lift, damaged, sound};
use crate::labels::Labels;
use crate::limits::{MAX_BEAM, MAX_DIM, MAX_K, MAX_PAPER_PARAMETER, MAX_ROWS};
use crate::network::{Network, Recipe};
use crate::search::Defaults;
use crate::table::Table;
use crate::{Index, Metric, Result};

/// A stored value is a position in one of these.
const METRICS: [Metric; 3] = [Metric::L2, Metric::Cosine, Metric::InnerProduct];
const KINDS: [Kind; 4] = [Kind::F32, Kind::F16, Kind::U8, Kind::I8];
const BITS: [Bits; 2] = [Bits::Four, Bits::Seven];

/// Each layer has under a sixth of the vertices below it, so no index has more above the bottom one.
const MOST_UPPER_LAYERS: u32 = 12;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
pub(super) struct Meta {
    seed: u64,
    next_id: u64,
    dim: u32,
    kind: u32,
    metric: u32,
    removed: u32,
    built_rows: u32,
    stride: u32,
    upper_layers: u32,
    bits: u32,
    /// Its scale, noise floor and rounding bias.
    quantizer: [f32; 3],
    /// S, R, T1 and T2; all zero for the fast preset.
    schedule: [u16; 4],
    default_k: u32,
    default_beam: u32,
    /// Zero for no limit.
    default_degree: u32,
}

fn position<T: PartialEq>(all: &[T], value: T) -> u32 {
    all.iter().position(|other| *other == value).expect("every value is listed") as u32
}

/// The tag of one of an upper layer's three sections.
fn layer_tag(kind: u8, level: usize) -> Tag {
    [b'U', kind, b'0' + (level / 10) as u8, b'0' + (level % 10) as u8]
}

impl Meta {
    pub fn of(Index { table, network, recipe, defaults, .. }: &Index) -> Self {
        Self {
            seed: recipe.seed,
            next_id: table.next_id,
            dim: table.matrix.dim() as u32,
            kind: position(&KINDS, table.matrix.kind()),
            metric: position(&METRICS, table.metric),
            removed: table.removed_count as u32,
            built_rows: network.built_rows as u32,
            stride: network.graph.bottom.stride() as u32,
            upper_layers: network.graph.upper.len() as u32,
            bits: position(&BITS, network.vertices.quantizer.bits()),
            quantizer: network.vertices.quantizer.parts().0,
            schedule: match recipe.method {
                Method::Fast => [0; 4],
                Method::Paper(paper) => [paper.start_degree, paper.reverse_degree, paper.repeats, paper.updates],
            },
            default_k: defaults.k as u32,
            default_beam: defaults.beam as u32,
            default_degree: defaults.max_degree.unwrap_or(0) as u32,
        }
    }

    fn is_possible(&self) -> bool {
        let within = |value: u32, most: usize| (1..=most).contains(&(value as usize));
        within(self.dim, MAX_DIM)
            && within(self.default_k, MAX_K)
            && within(self.default_beam, MAX_BEAM)
            && (FAST_DEGREE..=2 * MAX_PAPER_PARAMETER).contains(&(self.stride as usize))
            && (self.schedule == [0; 4] || self.schedule.iter().all(|&value| within(value.into(), MAX_PAPER_PARAMETER)))
            && self.upper_layers <= MOST_UPPER_LAYERS
            && (self.kind as usize) < KINDS.len()
            && (self.metric as usize) < METRICS.len()
            && (self.bits as usize) < BITS.len()
    }
}

/// The sections of `index`. An empty one is left out.
pub(super) fn encode<'a>(Index { table, network, .. }: &'a Index, meta: &'a Meta) -> Vec<(Tag, &'a [u8])> {
    let Vertices { rows, quantizer, codes } = &network.vertices;
    let (_, center, origin, projection) = quantizer.parts();
    let mut sections = vec![
        (*b"META", bytemuck::bytes_of(meta)),
        (*b"CNTR", cast_slice(center)),
        (*b"ORIG", cast_slice(origin)),
        (*b"PROJ", cast_slice(projection)),
        (*b"ROWS", table.matrix.bytes()),
        (*b"SCAL", table.scales.bytes()),
        (*b"IDS ", table.ids.bytes()),
        (*b"LEND", table.labels.ends.bytes()),
        (*b"LTXT", table.labels.text.bytes()),
        (*b"GONE", table.removed.bytes()),
        (*b"COPY", network.next_copy.bytes()),
        (*b"ZERO", network.zeros.bytes()),
        (*b"VROW", rows.bytes()),
        (*b"VLEN", network.lengths.bytes()),
        (*b"CODE", codes.parts().0),
        (*b"DOUB", codes.parts().1),
        (*b"EDGE", network.graph.bottom.targets().bytes()),
    ];
    for (level, Landmarks { layer, below, vertices }) in (1..).zip(&network.graph.upper) {
        let parts = [(b'E', layer.targets()), (b'B', below), (b'V', vertices)];
        sections.extend(parts.map(|(kind, values)| (layer_tag(kind, level), values.bytes())));
    }
    sections.retain(|(_, bytes)| !bytes.is_empty());
    sections
}

struct Sections(Vec<(Tag, Buffer<u8>)>);

impl Sections {
    /// A section's values, of which there must be a number that `fits`. A missing section is empty.
    fn take<T: Pod>(&mut self, tag: Tag, fits: impl Fn(usize) -> bool) -> Result<Buffer<T>> {
        let bytes = self.0.iter().position(|section| section.0 == tag).map(|at| self.0.swap_remove(at).1);
        let values = bytes.unwrap_or_default().cast().filter(|values| fits(values.len()));
        values.ok_or_else(|| damaged(format!("section {} has the wrong size", tag.escape_ascii())))
    }
}

/// The index in `sections`. Only sizes are checked, which is all that searching needs to stay in bounds.
pub(super) fn decode(sections: Vec<(Tag, Buffer<u8>)>) -> Result<Index> {
    let sections = &mut Sections(sections);
    let meta: Meta = sections.take(*b"META", |len| len == 1)?[0];
    sound(meta.is_possible(), "its settings are impossible")?;
    let table = decode_table(sections, &meta)?;
    let network = decode_network(sections, &meta, &table)?;
    let [start_degree, reverse_degree, repeats, updates] = meta.schedule;
    let schedule = Schedule { start_degree, reverse_degree, repeats, updates };
    let recipe =
        Recipe { method: if start_degree == 0 { Method::Fast } else { Method::Paper(schedule) }, seed: meta.seed };
    let max_degree = Some(meta.default_degree as usize).filter(|&degree| degree > 0);
    let defaults = Defaults { k: meta.default_k as usize, beam: meta.default_beam as usize, max_degree };
    Ok(Index { table, network, recipe, defaults, report: None, unverified: None })
}

fn decode_table(sections: &mut Sections, meta: &Meta) -> Result<Table> {
    let matrix = Matrix::new(sections.take(*b"ROWS", |_| true)?, KINDS[meta.kind as usize], meta.dim as usize);
    let matrix = matrix.ok_or_else(|| damaged("its rows are not whole"))?;
    let (rows, metric) = (matrix.len(), METRICS[meta.metric as usize]);
    sound(rows <= MAX_ROWS && meta.removed.max(meta.built_rows) as usize <= rows, "its counts of rows are impossible")?;
    Ok(Table {
        isa: Isa::current().lift()?,
        metric,
        matrix,
        scales: sections.take(*b"SCAL", |len| len == if metric == Metric::L2 { 0 } else { rows })?,
        ids: sections.take(*b"IDS ", |len| len == 0 || len == rows)?,
        labels: Labels { ends: sections.take(*b"LEND", |len| len <= rows)?, text: sections.take(*b"LTXT", |_| true)? },
        removed: sections.take(*b"GONE", |len| len <= rows.div_ceil(64))?,
        removed_count: meta.removed as usize,
        next_id: meta.next_id,
        rows_by_id: Default::default(),
    })
}

fn decode_network(sections: &mut Sections, meta: &Meta, table: &Table) -> Result<Network> {
    let rows = sections.take(*b"VROW", |len| len <= table.len())?;
    let count = rows.len();
    let center = sections.take(*b"CNTR", |len| len == table.matrix.dim())?;
    let (origin, projection) = (sections.take(*b"ORIG", |_| true)?, sections.take(*b"PROJ", |_| true)?);
    let quantizer = Quantizer::from_parts(BITS[meta.bits as usize], meta.quantizer, center, origin, projection);
    let quantizer = quantizer.ok_or_else(|| damaged("its quantizer is impossible"))?;
    let codes =
        Codes::from_parts(&quantizer, sections.take(*b"CODE", |_| true)?, sections.take(*b"DOUB", |len| len == count)?);
    let codes = codes.ok_or_else(|| damaged("its codes are not whole"))?;

    let bottom = Layer::new(
        sections.take(*b"EDGE", |len| len as u64 == count as u64 * u64::from(meta.stride))?,
        meta.stride as usize,
    );
    let mut graph = Graph { bottom: bottom.ok_or_else(|| damaged("its edges are not whole"))?, upper: Vec::new() };
    for level in 1..=meta.upper_layers as usize {
        let below: Buffer<u32> =
            sections.take(layer_tag(b'B', level), |len| (1..=graph.layer(level - 1).vertices()).contains(&len))?;
        let vertices = sections.take(layer_tag(b'V', level), |len| len == below.len())?;
        let targets: Buffer<u32> = sections.take(layer_tag(b'E', level), |len| len.is_multiple_of(below.len()))?;
        let stride = targets.len() / below.len();
        let layer = Layer::new(targets, stride).ok_or_else(|| damaged("an upper layer has no edges"))?;
        graph.upper.push(Landmarks { layer, below, vertices });
    }
    Ok(Network {
        graph,
        vertices: Vertices { rows, quantizer, codes },
        next_copy: sections.take(*b"COPY", |len| len == 0 || len == table.len())?,
        zeros: sections.take(*b"ZERO", |len| len <= table.len())?,
        lengths: sections.take(*b"VLEN", |len| len == if table.metric == Metric::InnerProduct { count } else { 0 })?,
        built_rows: meta.built_rows as usize,
    })
}
