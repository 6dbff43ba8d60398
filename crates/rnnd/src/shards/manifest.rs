//! The *manifest*, the file that makes a folder of indexes one sharded index. It lists the shards' files, and holds the
//! default *beam* (the number of candidates that a search keeps) and the `Partition`, which routes rows and queries to
//! shards. Builds write it last, and readers open it first. See `docs/index-file.md` for its bytes.

#![allow(missing_docs, clippy::missing_errors_doc, reason = "it is hidden from the crate's users")]

use std::io::Read;

use bytemuck::{Pod, Zeroable, bytes_of, cast_slice, pod_collect_to_vec, pod_read_unaligned};
use rnnd_graph::default_beam;

use super::Partition;
use crate::error::{damaged, sound};
use crate::file::settings::{KEY_KINDS, METRICS, choice, position};
use crate::limits::{MAX_BEAM, MAX_DIM, MAX_K, MAX_SHARDS};
use crate::tune::Defaults;
use crate::{Error, Index, KeyKind, Metric, Result};

const MAGIC: [u8; 8] = *b"RNNS\r\n\x1a\n";
const VERSION: u32 = 1;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    magic: [u8; 8],
    version: u32,
    metric: u16,
    key_kind: u16,
    dim: u32,
    shards: u32,
    cells: u32,
    pieces: u32,
    /// The default beam, which is meant for searches for `k` neighbours.
    beam: u32,
    k: u32,
}

/// The manifest's entry for one shard's file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct ShardFile {
    /// A hash of the rows and settings that the shard was built from. It is part of the file's name.
    pub source: u64,
    pub rows: u32,
    /// The checksum of the table of contents at the start of the shard's file. That table holds the checksums of all
    /// the rest, so this one identifies the file.
    pub identity: u32,
}

impl ShardFile {
    /// Returns the file's name, given the number of its `shard`.
    pub fn name(&self, shard: usize) -> String {
        format!("shard-{shard:04}-{:016x}.rnnd", self.source)
    }

    /// Makes the entry for a saved shard with this many `rows`. `file` must read that shard from its start.
    pub fn new(source: u64, rows: usize, file: impl Read) -> Result<Self> {
        Ok(Self { source, rows: rows as u32, identity: crate::file::identity(file)? })
    }
}

/// Returns whether `name` has the form that [`ShardFile::name`] gives.
pub fn is_shard_name(name: &str) -> bool {
    let parts = name.strip_prefix("shard-").and_then(|rest| rest.strip_suffix(".rnnd")?.split_once('-'));
    parts.is_some_and(|(shard, source)| {
        shard.parse::<u16>().is_ok() && source.len() == 16 && u64::from_str_radix(source, 16).is_ok()
    })
}

#[derive(Clone, Debug)]
pub struct Manifest {
    pub partition: Partition,
    pub key_kind: KeyKind,
    pub files: Vec<ShardFile>,
    pub(super) defaults: Defaults,
}

impl Manifest {
    pub const NAME: &str = "manifest";

    /// Makes a manifest with a placeholder entry for each shard's file, which the build then fills in.
    pub fn new(partition: Partition, key_kind: KeyKind) -> Self {
        let defaults = Defaults { k: 10, beam: default_beam(partition.metric.core()), max_degree: None };
        Self { files: vec![ShardFile::default(); partition.shards], partition, key_kind, defaults }
    }

    pub fn metric(&self) -> Metric {
        self.partition.metric
    }

    pub fn dim(&self) -> usize {
        self.partition.dim
    }

    pub fn default_beam(&self, k: usize) -> usize {
        self.defaults.beam_for(k)
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let Self {
            partition: partition @ Partition { metric, dim, shards, centroids, pieces },
            key_kind,
            files,
            defaults,
        } = self;
        let [dim, shards, cells, count, beam, k] =
            [*dim, *shards, partition.cells(), pieces.len(), defaults.beam, defaults.k].map(|number| number as u32);
        let header = Header {
            magic: MAGIC,
            version: VERSION,
            metric: position(&METRICS, *metric) as u16,
            key_kind: position(&KEY_KINDS, *key_kind) as u16,
            dim,
            shards,
            cells,
            pieces: count,
            beam,
            k,
        };
        let mut bytes = [bytes_of(&header), cast_slice(files), cast_slice(pieces), cast_slice(centroids)].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let (body, checksum) = bytes
            .split_last_chunk()
            .filter(|(body, _)| body.len() >= size_of::<Header>())
            .ok_or_else(|| damaged("its manifest is cut off"))?;
        let (header, rest) = body.split_at(size_of::<Header>());
        let header: Header = pod_read_unaligned(header);
        sound(header.magic == MAGIC, "its manifest does not start as one")?;
        if header.version > VERSION {
            return Err(Error::NewerFormat { found: header.version, supported: VERSION });
        }
        sound(crc32fast::hash(body).to_le_bytes() == *checksum, "its manifest fails its checksum")?;
        let [dim, shards, cells, count, beam, k] =
            [header.dim, header.shards, header.cells, header.pieces, header.beam, header.k].map(u64::from);
        let limits = [(dim, MAX_DIM), (shards, MAX_SHARDS), (cells, count as usize), (beam, MAX_BEAM), (k, MAX_K)];
        let sizes = [shards * size_of::<ShardFile>() as u64, 8 * count];
        let is_possible = limits.iter().all(|&(number, most)| (1..=most as u64).contains(&number));
        sound(is_possible && sizes[0] + sizes[1] + 4 * cells * dim == rest.len() as u64, "its manifest is impossible")?;
        let (files, rest) = rest.split_at(sizes[0] as usize);
        let (pieces, centroids) = rest.split_at(sizes[1] as usize);
        let (pieces, centroids): (Vec<[u32; 2]>, Vec<f32>) =
            (pod_collect_to_vec(pieces), pod_collect_to_vec(centroids));
        let covers_all = pieces.chunk_by(|a, b| a[0] == b[0]).map(|cell| u64::from(cell[0][0])).eq(0..cells);
        let are_in_range =
            pieces.iter().all(|piece| u64::from(piece[1]) < shards) && centroids.iter().all(|value| value.is_finite());
        sound(covers_all && are_in_range, "its manifest is impossible")?;
        let partition = Partition {
            metric: choice(&METRICS, header.metric.into())?,
            dim: dim as usize,
            shards: shards as usize,
            centroids,
            pieces,
        };
        Ok(Self {
            partition,
            key_kind: choice(&KEY_KINDS, header.key_kind.into())?,
            files: pod_collect_to_vec(files),
            defaults: Defaults { k: k as usize, beam: beam as usize, max_degree: None },
        })
    }

    /// Fails unless `index` is the one that this manifest lists as `shard`. `file` must read the index's file from its
    /// start.
    pub fn check(&self, shard: usize, index: &Index, file: impl Read) -> Result<()> {
        let is_ours = self
            .files
            .get(shard)
            .is_some_and(|ours| ShardFile::new(ours.source, index.len(), file).is_ok_and(|found| found == *ours));
        sound(
            is_ours && (index.dim(), index.metric()) == (self.dim(), self.metric()),
            "it belongs to another index, or has been changed",
        )
    }

    /// Returns the shards that a distributed search for `query` should visit, nearest first. Such a search must choose
    /// them up front, without seeing the first shards' results. It gets the shards that hold the k-means cells nearest
    /// to the query, of which `Partition::rank` picks more the wider the `beam` is. It then gets one more shard, and
    /// further ones until they hold `k` rows in all.
    pub fn route(&self, query: &[f32], k: usize, beam: Option<usize>) -> Result<Vec<usize>> {
        let ranked = self.partition.rank(query, beam.unwrap_or(self.default_beam(k)).max(k))?;
        let (called_for, mut rows) = (ranked.iter().filter(|shard| shard.1 > 0.0).count(), 0);
        let is_needed = |&(at, (shard, _)): &(usize, (usize, f64))| {
            let before = rows;
            rows += self.files[shard].rows as usize;
            at <= called_for || before < k
        };
        Ok(ranked.into_iter().enumerate().take_while(is_needed).map(|(_, (shard, _))| shard).collect())
    }
}
