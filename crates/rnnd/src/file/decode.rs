//! From named sections back to an index. Only sizes are checked, which is all that searching needs to stay in bounds.

use std::sync::{Arc, OnceLock};

use bytemuck::Pod;
use rnnd_build::Schedule;
use rnnd_build::internal::{Recipe, SampleQueries};
use rnnd_distance::internal::{Kind, OwnedMatrix};
use rnnd_distance::{Isa, Metric};
use rnnd_graph::internal::{CheckedRows, Codec};
use rnnd_support::Buffer;

use super::container::{Contents, Tag};
use super::decode_graph::decode_graph;
use super::legacy::{VERSION_2_HEAD, VERSION_2_SEGMENT_HEAD, Version1};
use super::settings::{Head, KEY_KINDS, KINDS, LAYOUTS, METRICS, SegmentHead, choice};
use crate::error::{damaged, sound};
use crate::limits::{MAX_BEAM, MAX_DIM, MAX_K, MAX_ROWS};
use crate::store::{KeyMap, Removed, Segment, Table, Texts};
use crate::tune::{Defaults, Tuned};
use crate::{Index, KeyKind, Result};

pub(super) const IMPOSSIBLE: &str = "its settings are impossible";

#[derive(Default)]
pub(super) struct Sections(Vec<(Tag, Buffer<u8>)>);

impl Sections {
    /// A section's values, of which there must be a number that `fits`. A missing section is empty.
    pub fn take<T: Pod>(&mut self, tag: &Tag, fits: impl Fn(usize) -> bool) -> Result<Buffer<T>> {
        let bytes = self.0.iter().position(|section| section.0 == *tag).map(|at| self.0.swap_remove(at).1);
        let values = bytes.unwrap_or_default().cast().filter(|values| fits(values.len()));
        values.ok_or_else(|| damaged(format!("section {} has the wrong size", tag.escape_ascii())))
    }

    pub fn any<T: Pod>(&mut self, tag: &Tag) -> Result<Buffer<T>> {
        self.take(tag, |_| true)
    }

    /// A record whose first `len` bytes are stored. The rest are zero.
    fn record<T: Pod>(&mut self, tag: &Tag, len: usize) -> Result<T> {
        let mut record = T::zeroed();
        bytemuck::bytes_of_mut(&mut record)[..len].copy_from_slice(&self.take(tag, |stored| stored == len)?);
        Ok(record)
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
        let (head, segment) = first.record::<Version1>(b"META", size_of::<Version1>())?.upgrade();
        (head, vec![(segment, std::mem::take(&mut first))])
    } else {
        let (head_len, segment_head_len) = match version {
            2 => (VERSION_2_HEAD, VERSION_2_SEGMENT_HEAD),
            _ => (size_of::<Head>(), size_of::<SegmentHead>()),
        };
        let with_head = |mut sections: Sections| Ok((sections.record(b"SEGM", segment_head_len)?, sections));
        (first.record(b"HEAD", head_len)?, later.into_iter().map(with_head).collect::<Result<_>>()?)
    };
    let (dim, kind, metric) = (head.dim as usize, choice(&KINDS, head.kind)?, choice(&METRICS, head.metric)?);
    sound((1..=MAX_DIM).contains(&dim) && segments.len() == head.segments as usize, IMPOSSIBLE)?;
    sound(segments.first().is_some_and(|(main, _)| main.width > 0), "it has no main graph")?;
    let key_kind = choice(&KEY_KINDS, head.key_kind)?;
    let mut main_codec = None;
    let segment = |(head, mut sections): (SegmentHead, Sections)| {
        sound(kind == Kind::F32 || choice(&KINDS, head.kind)? == kind, IMPOSSIBLE)?;
        let segment = decode_segment(&mut sections, &head, (metric.core(), dim, key_kind), main_codec.as_ref())?;
        main_codec = main_codec.take().or_else(|| Some(Arc::clone(&segment.graph.as_ref()?.coding.codec)));
        Ok(segment)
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
        has_version_1_beams: head.has_version_1_beams != 0,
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
    main_codec: Option<&Arc<Codec>>,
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
    let graph = (head.width > 0).then(|| decode_graph(sections, head, &table, main_codec).map(Arc::new)).transpose()?;
    Ok(Segment { table: Arc::new(table), graph, removed })
}
