//! From named sections back to an index. Only sizes are checked, which is all that searching needs to stay in bounds.

use std::sync::{Arc, OnceLock};

use bytemuck::Pod;
use rnnd_build::Schedule;
use rnnd_build::internal::{Recipe, SampleQueries};
use rnnd_distance::internal::codes::{Bits, Codes, Projection, Quantizer};
use rnnd_distance::internal::kernels::byte_matrix::ByteMatrix;
use rnnd_distance::internal::kernels::shorts::Shorts;
use rnnd_distance::internal::{Kind, OwnedMatrix};
use rnnd_distance::{Isa, Metric};
use rnnd_graph::internal::{CheckedRows, Coding, Form, Landmarks, Layer, Layers, Parts, Shape, Transform, WIDTHS};
use rnnd_support::Buffer;

use super::container::{Contents, Tag};
use super::settings::{BITS, Head, KEY_KINDS, KINDS, LAYOUTS, METRICS, SegmentHead, Version1, choice, layer_tag};
use crate::error::{damaged, sound};
use crate::limits::{MAX_BEAM, MAX_DIM, MAX_K, MAX_PAPER_PARAMETER, MAX_ROWS};
use crate::store::{KeyMap, Removed, Segment, Table, Texts};
use crate::tune::{Defaults, Tuned};
use crate::{Index, KeyKind, Result};

/// Each layer has under a sixth of the vertices below it, so no index has more above the bottom one.
const MOST_UPPER_LAYERS: u32 = 12;
const IMPOSSIBLE: &str = "its settings are impossible";

#[derive(Default)]
struct Sections(Vec<(Tag, Buffer<u8>)>);

impl Sections {
    /// A section's values, of which there must be a number that `fits`. A missing section is empty.
    fn take<T: Pod>(&mut self, tag: &Tag, fits: impl Fn(usize) -> bool) -> Result<Buffer<T>> {
        let bytes = self.0.iter().position(|section| section.0 == *tag).map(|at| self.0.swap_remove(at).1);
        let values = bytes.unwrap_or_default().cast().filter(|values| fits(values.len()));
        values.ok_or_else(|| damaged(format!("section {} has the wrong size", tag.escape_ascii())))
    }

    fn any<T: Pod>(&mut self, tag: &Tag) -> Result<Buffer<T>> {
        self.take(tag, |_| true)
    }

    fn record<T: Pod>(&mut self, tag: &Tag) -> Result<T> {
        Ok(self.take(tag, |len| len == 1)?[0])
    }
}

pub(super) fn decode((version, sections): Contents) -> Result<Index> {
    // Each segment's sections follow its `SEGM`.
    let (mut first, mut later) = (Sections::default(), Vec::<Sections>::new());
    for section in sections {
        later.extend((section.0 == *b"SEGM").then(Sections::default));
        later.last_mut().unwrap_or(&mut first).0.push(section);
    }
    let (head, segments): (Head, Vec<(SegmentHead, Sections)>) = if version == 1 {
        let (head, segment) = first.record::<Version1>(b"META")?.upgrade();
        (head, vec![(segment, std::mem::take(&mut first))])
    } else {
        let with_head = |mut sections: Sections| Ok((sections.record(b"SEGM")?, sections));
        (first.record(b"HEAD")?, later.into_iter().map(with_head).collect::<Result<_>>()?)
    };
    let (dim, kind, metric) = (head.dim as usize, choice(&KINDS, head.kind)?, choice(&METRICS, head.metric)?);
    sound((1..=MAX_DIM).contains(&dim) && segments.len() == head.segments as usize, IMPOSSIBLE)?;
    sound(segments.first().is_some_and(|(main, _)| main.width > 0), "it has no main graph")?;
    let key_kind = choice(&KEY_KINDS, head.key_kind)?;
    let segment = |(head, mut sections): (SegmentHead, Sections)| {
        sound(kind == Kind::F32 || choice(&KINDS, head.kind)? == kind, IMPOSSIBLE)?;
        decode_segment(&mut sections, &head, (metric.core(), dim, key_kind))
    };
    let segments = segments.into_iter().map(segment).collect::<Result<Vec<_>>>()?;
    sound(
        segments.iter().map(|segment| segment.live() as u64).sum::<u64>() <= MAX_ROWS as u64,
        "it has too many rows",
    )?;

    let [s, r, t1, t2] = head.schedule.map(usize::from);
    let paper = (head.schedule != [0; 4]).then(|| Schedule::new(s, r, t1, t2).map_err(damaged)).transpose()?;
    let mut queries = |tag| {
        let values: Buffer<f32> = first.take(tag, |len| len.is_multiple_of(dim))?;
        values
            .chunks_exact(dim)
            .try_for_each(|query| metric.core().admit(Isa::current()?, query, 0).map(drop))
            .map_err(damaged)?;
        Ok::<_, crate::Error>(values)
    };
    Ok(Index {
        kind,
        key_kind,
        next_id: head.next_id,
        recipe: Recipe { paper, layout: choice(&LAYOUTS, head.layout)?, seed: head.seed },
        sample_queries: Arc::new(SampleQueries { values: queries(b"SAMP")?, dim }),
        tuned: decode_tuned(&head, queries(b"TUNE")?)?,
        attachment: Arc::new(first.any(b"ATCH")?),
        ..Index { segments: segments.clone(), ..Index::of(segments[0].clone(), metric) }
    })
}

fn decode_tuned(head: &Head, queries: Buffer<f32>) -> Result<Option<Tuned>> {
    if head.tuned == [0; 4] {
        return Ok(None);
    }
    let [k, beam, degree, rows] = head.tuned.map(|number| number as usize);
    sound((1..=MAX_K).contains(&k) && (1..=MAX_BEAM).contains(&beam) && rows <= MAX_ROWS, IMPOSSIBLE)?;
    sound((0.0..=1.0).contains(&head.tuned_recall), IMPOSSIBLE)?;
    let defaults = Defaults { k, beam, max_degree: Some(degree).filter(|&degree| degree > 0) };
    Ok(Some(Tuned {
        defaults,
        recall: Some(head.tuned_recall).filter(|&recall| recall > 0.0),
        rows,
        queries: Arc::new(queries),
    }))
}

fn decode_segment(
    sections: &mut Sections,
    head: &SegmentHead,
    (metric, dim, key_kind): (Metric, usize, KeyKind),
) -> Result<Segment> {
    let matrix = OwnedMatrix::new(sections.any(b"ROWS")?, choice(&KINDS, head.kind)?, dim)
        .ok_or_else(|| damaged("its rows are not whole"))?;
    let rows = matrix.view().len();
    sound(rows <= MAX_ROWS, "it has too many rows")?;
    let scales = sections.take(b"SCAL", |len| len == if metric == Metric::L2 { 0 } else { rows })?;
    let mut map = |tag| {
        let words = sections.take(tag, |len| len == 0 || len == KeyMap::words_for(rows))?;
        Ok::<_, crate::Error>(if words.is_empty() { OnceLock::new() } else { KeyMap(words).into() })
    };
    let table = Table {
        maps: [map(b"IMAP")?, map(b"KMAP")?],
        checked: CheckedRows::from_parts(Isa::current()?, metric, matrix.view(), scales),
        matrix,
        ids: sections.take(b"IDS ", |len| len == 0 || len == rows)?,
        keys: Texts {
            ends: sections.take(b"KEND", |len| len == if key_kind == KeyKind::Text { rows } else { 0 })?,
            text: sections.any(b"KTXT")?,
        },
        labels: Texts { ends: sections.take(b"LEND", |len| len <= rows)?, text: sections.any(b"LTXT")? },
    };
    let bits: Buffer<u64> = sections.take(b"GONE", |len| len <= rows.div_ceil(64))?;
    let removed = Removed::from_words(&bits)?;
    let is_within = bits.get(rows / 64).is_none_or(|last| last >> (rows % 64) == 0);
    sound(is_within && removed.count() == head.removed as usize, "removed rows are miscounted")?;
    let graph = (head.width > 0).then(|| decode_graph(sections, head, &table).map(Arc::new)).transpose()?;
    Ok(Segment { table: Arc::new(table), graph, removed })
}

fn decode_graph(sections: &mut Sections, head: &SegmentHead, table: &Table) -> Result<Parts> {
    sound(head.width as usize <= 2 * MAX_PAPER_PARAMETER && head.upper_layers <= MOST_UPPER_LAYERS, IMPOSSIBLE)?;
    let rows: Buffer<u32> = sections.take(b"VROW", |len| len <= table.len())?;
    let coding = decode_coding(sections, head, table, rows.len())?;
    let layer = |words: Buffer<u32>, vertices: usize, width: Option<usize>| {
        let stride = words.len().checked_div(vertices);
        let layer = match coding.form {
            Form::Lean { .. } => Layer::new(words, width.or(stride).unwrap_or(0)),
            Form::Fast { shape, .. } => {
                let mut shapes = width
                    .into_iter()
                    .chain(WIDTHS)
                    .filter_map(|width| Shape::new(shape.components, shape.sign_bits, width));
                shapes
                    .find(|shape| width.is_some() || Some(shape.bytes() / size_of::<u32>()) == stride)
                    .and_then(|shape| shape.layer(words))
            }
        };
        layer.filter(|layer| layer.vertices() == vertices).ok_or_else(|| damaged("its edges are not whole"))
    };
    let mut layers =
        Layers { bottom: layer(sections.any(b"EDGE")?, rows.len(), Some(head.width as usize))?, upper: Vec::new() };
    for level in 1..=head.upper_layers as usize {
        let below: Buffer<u32> =
            sections.take(&layer_tag(b'B', level), |len| (1..=layers.layer(level - 1).vertices()).contains(&len))?;
        let vertices = sections.take(&layer_tag(b'V', level), |len| len == below.len())?;
        layers.upper.push(Landmarks {
            layer: layer(sections.any(&layer_tag(b'E', level))?, below.len(), None)?,
            below,
            vertices,
        });
    }
    let next_copy = sections.take(b"COPY", |len| len == 0 || len == table.len())?;
    Ok(Parts {
        layers,
        coding,
        rows,
        next_copy,
        zeros: sections.take(b"ZERO", |len| len <= table.len())?,
        stretch: OnceLock::new(),
    })
}

fn decode_coding(sections: &mut Sections, head: &SegmentHead, table: &Table, vertices: usize) -> Result<Coding> {
    let (dim, bits, is_fast) = (table.matrix.view().dim(), choice(&BITS, head.bits)?, head.sign_bits > 0);
    let projection = if is_fast {
        ByteMatrix::from_parts(sections.any(b"PROJ")?, dim, head.weight_step).map(Projection::Bytes)
    } else {
        let weights = sections.any(b"PROJ")?;
        if weights.is_empty() {
            Some(Projection::None)
        } else {
            Shorts::from_unit_rows(weights, dim).map(Projection::Shorts)
        }
    };
    let (center, origin) = (sections.take(b"CNTR", |len| len == dim)?, sections.any(b"ORIG")?);
    let quantizer =
        projection.and_then(|projection| Quantizer::from_parts(bits, head.quantizer, center, origin, projection));
    let quantizer = quantizer.ok_or_else(|| damaged("its quantizer is impossible"))?;
    let transform =
        Transform { mean: sections.any(b"MEAN")?, axes: sections.any(b"AXES")?, gains: sections.any(b"GAIN")? };
    sound(transform.is_sound(dim), "its change of coordinates is impossible")?;
    let form = if is_fast {
        let shape = Shape::new(quantizer.components(), head.sign_bits as usize, head.width as usize)
            .filter(|_| bits == Bits::Seven);
        Form::Fast {
            shape: shape.ok_or_else(|| damaged("its blocks are impossible"))?,
            largest_square: head.largest_square,
        }
    } else {
        let codes =
            Codes::from_parts(&quantizer, sections.any(b"CODE")?, sections.take(b"DOUB", |len| len == vertices)?);
        let lengths = sections
            .take(b"VLEN", |len| len == if table.checked.metric == Metric::InnerProduct { vertices } else { 0 })?;
        Form::Lean { codes: codes.ok_or_else(|| damaged("its codes are not whole"))?, lengths }
    };
    Ok(Coding { quantizer, transform, form })
}
