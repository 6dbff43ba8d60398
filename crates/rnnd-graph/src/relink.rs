//! Adds an edge to a finished graph. If the source's list is full, the edge is added only if another can be dropped
//! without making any vertex unreachable.
//!
//! `rnnd-build` uses this to link vertices that a search might miss. An edge leads to its *target*. In a graph with the
//! fast memory layout, each vertex has a *block*, which holds its compressed row (its *code*) and data for estimating
//! the distance to each target. A block must therefore be encoded again when its edges change.

use rnnd_codes::codes::Codes;
use rnnd_distance::Isa;
use rnnd_support::{Buffer, LINE, OutOfMemory, Spill, collect};

use crate::blocks::{BlockEncoder, Shape};
use crate::coding::Form;
use crate::layer::{Layer, NONE};
use crate::parts::Parts;

/// This many leading targets of a vertex count as its nearest neighbours, which the build's pruning has left in
/// different directions. Later targets may be far away, or may only fill up the list.
pub const NEAR_TARGETS: usize = 4;

impl Layer {
    /// Whether `from` has an edge to `to`.
    #[inline(always)]
    pub fn has_edge(&self, from: u32, to: u32) -> bool {
        self.padded_targets(from).iter().fold(false, |has, &target| has | (target == to))
    }

    /// Returns the targets of `from`, with `to` appended. Returns `None` if `to` is `from` or is a target already, or
    /// if no room can be made.
    ///
    /// A full list drops its last dispensable target, but never one of the first [`NEAR_TARGETS`]. A target is
    /// dispensable if another target of `from` has an edge to it, and its own nearest target is not `from`.
    pub fn targets_with(&self, from: u32, to: u32) -> Option<Vec<u32>> {
        let mut targets = self.neighbors(from).to_vec();
        if from == to || targets.contains(&to) {
            return None;
        }
        if targets.len() == self.width() {
            let is_needless = |&target: &u32| {
                self.padded_targets(target)[0] != from && targets.iter().any(|&other| self.has_edge(other, target))
            };
            let needless = targets.iter().rposition(is_needless).filter(|&at| at >= NEAR_TARGETS)?;
            targets.remove(needless);
        }
        targets.push(to);
        Some(targets)
    }
}

impl Parts {
    /// Adds an edge to the bottom layer if [`Layer::targets_with`] allows it. Returns whether the edge was added.
    pub fn add_edge(&mut self, isa: Isa, from: u32, to: u32) -> Result<bool, OutOfMemory> {
        let Some(targets) = self.layers.bottom.targets_with(from, to) else { return Ok(false) };
        if let Form::Fast { shape, .. } = self.coding.form {
            let block = self.block_with(isa, shape, from, &targets)?;
            self.layers.bottom.set_record(from, &block.words()[..shape.bytes() / size_of::<u32>()])?;
        }
        self.layers.bottom.set(from, &targets).map(|()| true)
    }

    /// Encodes the block that `from` would have with these `targets`, and returns it as the first block of a temporary
    /// layer.
    ///
    /// That layer is a star: vertex 0 stands for `from`, and vertices 1, 2, ... stand for the targets. The block lists
    /// those temporary numbers, so the caller must overwrite them with the real targets.
    fn block_with(&self, isa: Isa, shape: Shape, from: u32, targets: &[u32]) -> Result<Layer, OutOfMemory> {
        let (bottom, codec) = (&self.layers.bottom, &self.coding.codec);
        let blocks = Vec::from_iter([from].iter().chain(targets).map(|&vertex| shape.block(bottom, vertex)));
        let bytes = collect(blocks.iter().flat_map(|block| block.code).copied().chain([0; LINE]))?;
        let (biases, floor_levels): (Vec<_>, Vec<_>) =
            blocks.iter().map(|block| block.correction()).map(|one| (one.bias, one.floor_level)).unzip();
        let codes = Codes::from_parts(&codec.quantizer, Buffer::sharing(bytes), Buffer::copied(&floor_levels)?);
        let target = |at: usize| if at < targets.len() { at as u32 + 1 } else { NONE };
        let star = Layer::new(Buffer::from_fn(blocks.len() * bottom.width(), target)?, bottom.width());
        let encoder = BlockEncoder {
            isa,
            shape,
            codes: &codes.expect("a block's code is whole"),
            biases: &biases,
            floor_levels: &floor_levels,
            is_product: codec.reduction.is_product(),
            spill: Spill::default(),
            stop: &|| false,
        };
        encoder.encode(&star.expect("the lists are whole"), |vertex| vertex)
    }
}
