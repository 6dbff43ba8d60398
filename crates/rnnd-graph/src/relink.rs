//! Adding an edge to a graph whose lists are full, without cutting any vertex off.

use rnnd_codes::codes::Codes;
use rnnd_distance::Isa;
use rnnd_support::{Buffer, LINE, OutOfMemory, Spill, collect};

use crate::blocks::{BlockEncoder, Shape};
use crate::coding::Form;
use crate::layer::{Layer, NONE};
use crate::parts::Parts;

/// A vertex's first few targets are its nearest in different directions. Later ones may be far, or only fill the list.
pub const NEAR_TARGETS: usize = 4;

impl Layer {
    /// Whether `from` has an edge to `to`.
    #[inline(always)]
    pub fn has_edge(&self, from: u32, to: u32) -> bool {
        self.row(from).iter().fold(false, |has, &target| has | (target == to))
    }

    /// The targets of `from` with `to` as the last; `None` if it has that edge already, or no room for it.
    ///
    /// A full list gives up its longest edge that no search needs: one to a vertex that another of its targets leads to,
    /// and whose own nearest target is not `from`.
    pub fn targets_with(&self, from: u32, to: u32) -> Option<Vec<u32>> {
        let mut targets = self.neighbors(from).to_vec();
        if from == to || targets.contains(&to) {
            return None;
        }
        if targets.len() == self.width() {
            let is_needless = |&target: &u32| {
                self.row(target)[0] != from && targets.iter().any(|&other| self.has_edge(other, target))
            };
            let needless = targets.iter().rposition(is_needless).filter(|&at| at >= NEAR_TARGETS)?;
            targets.remove(needless);
        }
        targets.push(to);
        Some(targets)
    }
}

impl Parts {
    /// Adds an edge to the bottom layer if [there is room](Layer::targets_with), and returns whether there was.
    pub fn add_edge(&mut self, isa: Isa, from: u32, to: u32) -> Result<bool, OutOfMemory> {
        let Some(targets) = self.layers.bottom.targets_with(from, to) else { return Ok(false) };
        if let Form::Fast { shape, .. } = self.coding.form {
            let block = self.block_with(isa, shape, from, &targets)?;
            self.layers.bottom.set_record(from, &block.words()[..shape.bytes() / size_of::<u32>()])?;
        }
        self.layers.bottom.set(from, &targets).map(|()| true)
    }

    /// A small graph of blocks whose first is that of `from` with these `targets`, but for their numbers.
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
