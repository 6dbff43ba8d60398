//! Conversion between a [`Graph`] and flat slices of edges in compressed sparse row (CSR) form.
//!
//! Users call this to export a graph's edges, or to search edges that they built themselves. A graph is a stack of
//! layers. The bottom layer holds every vertex, and each higher layer holds a subset of the layer below. The vertex
//! that an edge leads to is its *target*. A *row* is one of the user's vectors, and is known by its position.

use rnnd_distance::{Error, ErrorKind, Matrix, Metric, Result};
use rnnd_support::{Buffer, Threads, collect, filled};

use crate::adjacency::check_vertex;
use crate::blocks::WIDTHS;
use crate::coding::{Coder, Layout, Training};
use crate::graph::{CheckedRows, Graph};
use crate::layer::{Landmarks, Layer, Layers, NONE};
use crate::parts::{Parts, chain};

/// A graph that is given as one layer gets at most this many entry points. A search measures all of them.
const ENTRY_POINTS: usize = 64;
/// The most edges that one vertex can have.
pub(crate) const MOST_EDGES: usize = 2048;
/// The most layers that a graph can have, including the bottom layer.
pub(crate) const MOST_LAYERS: usize = 13;

/// One layer of a graph, in compressed sparse row form.
///
/// Vertex `v` stands for row `rows[v]`. Its edges lead to the vertices `targets[offsets[v]..offsets[v + 1]]` of the
/// same layer. The most useful edges should come first, because a search can be [limited](crate::Search::max_degree) to
/// the first few. The [crate's front page](crate) has an example.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CsrLayer<'a> {
    /// For each vertex, the number of the row that it stands for.
    pub rows: &'a [u32],
    /// For each vertex, the position in `targets` at which its edges start, followed by the length of `targets`.
    pub offsets: &'a [u64],
    /// The vertices that the edges lead to. Each is a position in this layer's `rows`, and not a row number.
    pub targets: &'a [u32],
}

impl<'a> CsrLayer<'a> {
    /// Makes a layer that borrows the three slices. They are not checked until they are given to [`Graph::from_csr`].
    pub fn new(rows: &'a [u32], offsets: &'a [u64], targets: &'a [u32]) -> Self {
        Self { rows, offsets, targets }
    }

    /// Checks the offsets, and returns the largest number of edges that any vertex has, but at least 1.
    fn widest(&self) -> Result<usize> {
        let whole = self.offsets.len() == self.rows.len() + 1 && self.offsets[0] == 0 && self.offsets.is_sorted();
        if !whole || self.offsets.last() != Some(&(self.targets.len() as u64)) {
            return Err(invalid(
                "offsets must rise from 0 to the number of targets, with one more than there are vertices",
            ));
        }
        if self.targets.contains(&NONE) {
            return Err(invalid("an edge is out of range"));
        }
        let widest = self.offsets.windows(2).map(|ends| (ends[1] - ends[0]) as usize).max().unwrap_or(0);
        rnnd_distance::internal::in_range("the number of a vertex's edges", widest.max(1), MOST_EDGES)
    }

    fn to_layer(self, width: usize) -> Result<Layer> {
        let targets = Buffer::from_fn(self.rows.len().saturating_mul(width), |_| NONE)?;
        let mut layer = Layer::new(targets, width).expect("the width is not zero");
        for ((vertex, &start), &end) in (0..).zip(self.offsets).zip(self.offsets.iter().skip(1)) {
            layer.set(vertex, &self.targets[start as usize..end as usize])?;
        }
        Ok(layer)
    }
}

/// An owned copy of a graph's edges, from [`Graph::to_csr`] or [`Adjacency::to_csr`](crate::Adjacency::to_csr). Pass
/// its [`layers`](Self::layers) and [`copies`](Self::copies) to [`Graph::from_csr`] to get a searchable graph.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Csr {
    layers: Vec<(Vec<u32>, Vec<u64>, Vec<u32>)>,
    copies: Vec<[u32; 2]>,
}

impl Csr {
    pub(crate) fn of_one_layer(rows: Vec<u32>, offsets: Vec<u64>, targets: Vec<u32>) -> Self {
        Self { layers: vec![(rows, offsets, targets)], copies: Vec::new() }
    }

    /// Returns the layers, starting with the bottom one. Each higher layer has some of the rows of the layer below, in
    /// the same order.
    pub fn layers(&self) -> Vec<CsrLayer<'_>> {
        self.layers.iter().map(|(rows, offsets, targets)| CsrLayer { rows, offsets, targets }).collect()
    }

    /// Returns the links between equal rows, which share one vertex. A layer lists only the first of those rows.
    ///
    /// Each pair is a row and the next row that equals it. The next row is the one with the next higher number, or with
    /// the next higher key if the build was given keys (`rnnd_build::Builder::keys`). `Graph::from_csr` accepts only
    /// the order by number.
    pub fn copies(&self) -> &[[u32; 2]] {
        &self.copies
    }
}

fn invalid(problem: &str) -> Error {
    ErrorKind::Unsound.invalid(problem)
}

impl Graph {
    /// Returns the vertices that the edges of `vertex` lead to in the bottom layer. A build puts the most useful first,
    /// and `from_csr` keeps the order that it was given. Nothing is copied. In a graph without edges, the slice is
    /// empty.
    ///
    /// Vertex numbers are not row numbers. They are below [`vertices`](Self::vertices), and [`rows_of`](Self::rows_of)
    /// tells which rows each vertex stands for.
    ///
    /// # Errors
    ///
    /// Fails if `vertex` is not below [`vertices`](Self::vertices).
    #[inline]
    pub fn neighbors(&self, vertex: u32) -> Result<&[u32]> {
        check_vertex(vertex, self.vertices())?;
        Ok(self.parts.as_ref().map_or(&[], |parts| parts.layers.bottom.neighbors(vertex)))
    }

    /// Returns the rows that a vertex of the bottom layer stands for: one row, and then any equal rows that share the
    /// vertex.
    ///
    /// # Errors
    ///
    /// Fails if `vertex` is not below [`vertices`](Self::vertices).
    pub fn rows_of(&self, vertex: u32) -> Result<impl Iterator<Item = u32> + Clone> {
        check_vertex(vertex, self.vertices())?;
        Ok(self
            .parts
            .as_ref()
            .map_or(chain(&[], vertex), |parts| chain(&parts.next_copy, parts.first_row(vertex, self.len()))))
    }

    /// Copies out the edges of all layers. All-zero rows under cosine and inner product have no vertex, and so are not
    /// listed.
    ///
    /// # Errors
    ///
    /// Fails if the graph is [without edges](Self::without_edges), or if memory runs out.
    pub fn to_csr(&self) -> Result<Csr> {
        let Some(Parts { layers, rows, next_copy, .. }) = &self.parts else {
            return Err(ErrorKind::Mismatch.invalid("the graph has no edges"));
        };
        let layer = |level: usize| {
            let (layer, mut end) = (layers.layer(level), 0);
            let lists = (0..layer.vertices() as u32).map(|vertex| layer.neighbors(vertex));
            let ends = lists.clone().map(|list| {
                end += list.len() as u64;
                end
            });
            let rows =
                collect((0..layer.vertices() as u32).map(|vertex| rows[layers.bottom_vertex(level, vertex) as usize]))?;
            Ok((rows, collect([0].into_iter().chain(ends))?, collect(lists.flatten().copied())?))
        };
        let copies = (0..).zip(&**next_copy).filter(|&(_, &next)| next != NONE).map(|(row, &next)| [row, next]);
        Ok(Csr { layers: (0..=layers.upper.len()).map(layer).collect::<Result<_>>()?, copies: collect(copies)? })
    }

    /// Makes a searchable graph from your own edges over `rows`. It compresses the rows for the given `metric` and
    /// `layout`, and does all the checks of [`verify`](Self::verify), on the current rayon pool.
    ///
    /// `layers` starts with the bottom layer, as in [`Csr::layers`]. `copies` links equal rows that share a vertex, in
    /// ascending order of row, as in [`Csr::copies`]. It may be empty. Every row must either have a vertex in the
    /// bottom layer or be linked as a copy, except that all-zero rows under cosine and inner product must be left out.
    ///
    /// The vertices of the top layer are the *entry points* of a search. If there is only one layer, up to 64 evenly
    /// spaced vertices become the entry points. [`Layout::Auto`] chooses the lean layout if any vertex has more than 31
    /// edges.
    ///
    /// # Errors
    ///
    /// Fails if:
    ///
    /// - the rows are refused, for any of the reasons given at [`without_edges`](Self::without_edges);
    /// - there are no layers or more than 13, or a vertex has more than 2,048 edges;
    /// - a layer's offsets do not rise from 0 to its number of targets, or do not number one more than its vertices;
    /// - a row or a target is out of range, or an edge is repeated or leads to its own source;
    /// - an upper layer is empty, or its rows are not some of those of the layer below, in the same order;
    /// - a row is missing, is listed twice, or cannot be reached from the entry points;
    /// - an all-zero row has a vertex under cosine or inner product;
    /// - rows that are linked as copies differ, or are out of order;
    /// - `layout` is [`Layout::Fast`], and a vertex has more than 31 edges or the metric is for packed bits;
    /// - memory runs out, or the system will not start a thread.
    pub fn from_csr(
        rows: Matrix<'_>,
        metric: Metric,
        layout: Layout,
        layers: &[CsrLayer<'_>],
        copies: &[[u32; 2]],
    ) -> Result<Self> {
        Threads::default().run(|| Self::assemble(rows, metric, layout, layers, copies))?.0
    }

    fn assemble(
        rows: Matrix<'_>,
        metric: Metric,
        layout: Layout,
        layers: &[CsrLayer<'_>],
        copies: &[[u32; 2]],
    ) -> Result<Self> {
        rnnd_distance::internal::in_range("the number of layers", layers.len(), MOST_LAYERS)?;
        let checked = CheckedRows::new(metric, rows.into())?;
        let (space, firsts) = (checked.space(rows.into())?, layers[0].rows);
        if firsts.iter().chain(copies.as_flattened()).any(|&row| row as usize >= rows.len()) {
            return Err(invalid("a row is out of range"));
        }
        if let Some(row) = firsts.iter().find(|&&row| space.is_zero(row)) {
            return Err(invalid(&format!("row {row} is zero, and so can have no vertex under this metric")));
        }
        let widths = layers.iter().map(CsrLayer::widest).collect::<Result<Vec<_>>>()?;
        let fits = widths.iter().all(|&width| width <= WIDTHS[1]);
        if layout == Layout::Fast && !fits {
            return Err(invalid("the fast layout holds at most 31 edges a vertex"));
        }
        let training = Training { layout: if fits { layout } else { Layout::Lean }, ..Training::default() };
        let coder = Coder::train(space, firsts, training, Default::default())?;
        let width = |widest: usize| if coder.is_fast() { WIDTHS[usize::from(widest > WIDTHS[0])] } else { widest };

        let mut frozen = Layers { bottom: layers[0].to_layer(width(widths[0]))?, upper: Vec::new() };
        for ((lower, layer), &widest) in layers.iter().zip(&layers[1..]).zip(&widths[1..]) {
            let mut positions = (0..).zip(lower.rows);
            let below =
                collect(layer.rows.iter().map_while(|row| positions.find(|pair| pair.1 == row)).map(|pair| pair.0))?;
            if below.len() < layer.rows.len().max(1) {
                return Err(invalid("an upper layer must have some of the rows of the one below, in the same order"));
            }
            frozen.raise(layer.to_layer(width(widest))?, &below)?;
        }
        if layers.len() == 1 && firsts.len() > ENTRY_POINTS {
            let below: Vec<u32> = (0..firsts.len() as u32).step_by(firsts.len().div_ceil(ENTRY_POINTS)).collect();
            frozen.raise(CsrLayer::new(&below, &[], &[]).to_layer(width(1))?, &below)?;
        }
        frozen.check()?;

        let mut next_copy = filled(if copies.is_empty() { 0 } else { rows.len() }, NONE)?;
        copies.iter().for_each(|&[row, next]| next_copy[row as usize] = next);
        let zeros = collect((0..rows.len() as u32).filter(|&row| space.is_zero(row)))?;
        let coding = coder.finish(&mut frozen, firsts, &[], None, &|| false)?;
        let (next_copy, zeros) = (Buffer::sharing(next_copy), Buffer::sharing(zeros));
        let parts = Parts {
            layers: frozen,
            coding,
            rows: Buffer::copied(firsts)?,
            next_copy,
            zeros,
            checks: Vec::new(),
            derived: Default::default(),
        };
        parts.verify(space, u64::from)?;
        Ok(Self::from_parts(checked, Some(parts)))
    }
}

impl Layers {
    /// Adds `layer` as the top layer. `below` gives the number that each of its vertices has in the layer under it.
    fn raise(&mut self, layer: Layer, below: &[u32]) -> Result<()> {
        let bottom = |at: usize| self.upper.last().map_or(below[at], |top| top.vertices[below[at] as usize]);
        let vertices = Buffer::from_fn(below.len(), bottom)?;
        self.upper.push(Landmarks { layer, below: Buffer::copied(below)?, vertices });
        Ok(())
    }
}
