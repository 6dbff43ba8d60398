//! Turning the *sections* of a file, which are runs of bytes with tags of four letters, back into an index, for every
//! format version. It reverses the module `encode`; see `docs/index-file.md`.
//!
//! Only sizes, settings and the queries kept for rebuilding and tuning are checked here, which is enough for a search
//! to stay in bounds. `Index::verify` checks the other contents. An index is a list of *segments*, each a table of rows
//! with its graph. The first is the *main* one, from the last full build.

use std::sync::{Arc, OnceLock};

use rnnd_build::Schedule;
use rnnd_codes::{CompactRows, OwnedMatrix};
use rnnd_distance::Isa;
use rnnd_distance::internal::Kind;
use rnnd_graph::{Graph, RowSource};
use rnnd_support::Buffer;
use rnnd_support::container::Sections;

use super::legacy::{OldSegmentHead, VERSION_2_HEAD, Version1};
use super::settings::{Head, KEY_KINDS, KINDS, LAYOUTS, METRICS, STORES, SegmentHead, choice};
use crate::control::Recipe;
use crate::error::{damaged, sound};
use crate::limits::{MAX_BEAM, MAX_DIM, MAX_K, MAX_ROWS};
use crate::sample_queries::SampleQueries;
use crate::store::{KeyMap, Labels, Removed, Segment, Table, Texts, Values};
use crate::tune::{Defaults, Tuned};
use crate::{Index, KeyKind, Result, Rounding, Store};

const IMPOSSIBLE: &str = "its settings are impossible";

pub(super) fn decode(Sections { version, all }: Sections) -> Result<Index> {
    // `first` gets the sections for the whole index, and `later` those of each segment, whose first is tagged `SEGM`.
    let (mut first, mut later) = (Sections::default(), Vec::<Sections>::new());
    for section in all {
        later.extend((section.0 == *b"SEGM").then(Sections::default));
        later.last_mut().unwrap_or(&mut first).all.push(section);
    }
    let (head, version_1) = match version {
        1 => {
            let (head, segment) = first.record::<Version1>(b"META", size_of::<Version1>())?.upgrade();
            later = vec![std::mem::take(&mut first)];
            (head, Some(segment))
        }
        2 => (first.record(b"HEAD", VERSION_2_HEAD)?, None),
        _ => (first.record::<Head>(b"HEAD", size_of::<Head>())?, None),
    };
    let (dim, kind, metric) = (head.dim as usize, choice(&KINDS, head.kind)?, choice(&METRICS, head.metric)?);
    sound((1..=MAX_DIM).contains(&dim) && later.len() == head.segments as usize, IMPOSSIBLE)?;
    let (key_kind, mut main_codec) = (choice(&KEY_KINDS, head.key_kind)?, None);
    let store = choice(&STORES, head.store)?;
    let rounded_to = Some(store).filter(|store| store.rounds(kind, dim));
    let rounding = first.record(b"RNDG", rounded_to.map_or(0, |_| Rounding::stored_len(version)))?;
    let segment = |mut sections: Sections| {
        let old = if version == 2 {
            Some(sections.record::<OldSegmentHead>(b"SEGM", size_of::<OldSegmentHead>())?)
        } else {
            version_1
        };
        let own = old.map_or_else(|| sections.record(b"SEGM", size_of::<SegmentHead>()), |old| Ok(old.segment))?;
        let values = match (rounded_to, choice(&KINDS, own.kind)?, sections.any(b"ROWS")?) {
            (Some(Store::EightBit), _, records) => {
                CompactRows::new(Isa::current()?, dim, records, sections.any(b"RCEN")?).map(Values::Compact)
            }
            (_, stored, bytes) if kind == Kind::F32 || stored == kind => {
                OwnedMatrix::new(bytes, stored, dim).map(Values::Plain)
            }
            _ => return Err(damaged(IMPOSSIBLE)),
        };
        let values = values.ok_or_else(|| damaged("its rows are not whole"))?;
        let (table, removed) = decode_table(&mut sections, own, values, key_kind)?;
        let mut graph = match old {
            Some(old) => old.graph(&head, table.len(), &mut sections)?,
            None => Graph::from_shared(sections.any::<u8>(b"GRPH")?)?,
        };
        sound(
            (graph.len(), graph.dim(), graph.metric()) == (table.len(), dim, metric.core()),
            "a graph is of other rows",
        )?;
        // Graphs whose codec (the trained quantiser) equals the main graph's share one copy of it where they can, so
        // that a search compresses its query only once.
        main_codec.get_or_insert_with(|| graph.codec()).iter().for_each(|codec| _ = graph.share_codec(codec));
        Ok(Segment { table: Arc::new(table), graph: Arc::new(graph), removed })
    };
    let segments = later.into_iter().map(segment).collect::<Result<Vec<_>>>()?;
    sound(segments.first().is_some_and(|main| main.graph.has_edges()), "it has no main graph")?;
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
            .try_for_each(|query| metric.core().check_row(Isa::current()?, query, 0).map(drop))
            .map_err(damaged)?;
        Ok::<_, crate::Error>(values)
    };
    Ok(Index {
        kind,
        key_kind,
        next_id: head.next_id,
        recipe: Recipe { paper, layout: choice(&LAYOUTS, head.layout)?, seed: head.seed, store },
        rounding: Rounding::from_words(rounding).ok_or_else(|| damaged(IMPOSSIBLE))?,
        sample_queries: Arc::new(SampleQueries(queries(b"SAMP")?)),
        tuned: decode_tuned(&head, queries(b"TUNE")?)?,
        has_version_1_beams: head.has_version_1_beams != 0,
        has_number_labels: !first.take::<u8>(b"LNUM", |len| len <= 1)?.is_empty(),
        attachment: Arc::new(first.any(b"ATCH")?),
        ..Index { segments: segments.clone(), ..Index::of(segments[0].clone(), metric) }
    })
}

/// Returns the tuned search settings in `head`, or `None` if the index was not tuned.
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

fn decode_table(
    sections: &mut Sections,
    head: SegmentHead,
    values: Values,
    key_kind: KeyKind,
) -> Result<(Table, Removed)> {
    let rows = values.len();
    sound(rows <= MAX_ROWS, "it has too many rows")?;
    let mut map = |tag| {
        let words = sections.take(tag, |len| len == 0 || len == KeyMap::words_for(rows))?;
        Ok::<_, crate::Error>(if words.is_empty() { OnceLock::new() } else { KeyMap(words).into() })
    };
    let table = Table {
        maps: [map(b"IMAP")?, map(b"KMAP")?],
        values,
        ids: sections.take(b"IDS ", |len| len == 0 || len == rows)?,
        keys: Texts {
            ends: sections.take(b"KEND", |len| len == if key_kind == KeyKind::Text { rows } else { 0 })?,
            text: sections.any(b"KTXT")?,
        },
        labels: Labels::from_parts(
            Texts { ends: sections.take(b"LEND", |len| len <= rows)?, text: sections.any(b"LTXT")? },
            sections.take(b"LROW", |len| len <= rows)?,
        ),
    };
    let bits: Buffer<u64> = sections.take(b"GONE", |len| len <= rows.div_ceil(64))?;
    let removed = Removed::from_words(&bits)?;
    let is_within = bits.get(rows / 64).is_none_or(|last| last >> (rows % 64) == 0);
    sound(is_within && removed.count() == head.removed as usize, "removed rows are miscounted")?;
    Ok((table, removed))
}
