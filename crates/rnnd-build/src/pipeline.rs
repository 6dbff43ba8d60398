//! A build from start to end: copies, codes, seeding, descent, landmarks, blocks and a check.

use rnnd_codes::codes::Sample;
use rnnd_codes::tile::Source;
use rnnd_codes::{Points, RowAccess, Space};
use rnnd_distance::Result;
use rnnd_graph::internal::{CheckedRows, CodeSizes, Coder, EdgeLists, Layer, Layers, Parts, Training, WIDTHS};
use rnnd_graph::{Graph, Layout, RowSet, SharedCodec};
use rnnd_support::{Buffer, collect};

use crate::check::suspects::{self, Suspects};
use crate::check::{self, back_edges};
use crate::copies::{Copies, Subset};
use crate::descent::{Descent, Schedule};
use crate::distances::{Distances, Precision};
use crate::freeze::SPARES;
use crate::memory::Footprint;
use crate::partition::{Grain, Partition};
use crate::sample_queries::SampleQueries;
use crate::seeding::{self, Picks};
use crate::vertices::Vertices;
use crate::{FAST_DEGREE, Monitor, Phase, freeze, key_of, landmarks};

/// Room for a vertex's edges, and those handed on to it in one round.
pub(crate) const FAST_CAPACITY: u16 = 48;
/// The most edges of a vertex among rows of bits. Those rows are so small that their edges are most of an index.
const BIT_DEGREE: usize = 24;
/// What an upper layer of the fast build gets on top; see [`Linker::link`].
const UPPER_RANDOM_EDGES: usize = 12;
const UPPER_REPEATS: usize = 2;

/// What decides a graph, besides its rows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Recipe {
    /// The paper's parameters, for its preset; `None` for the fast one.
    pub paper: Option<Schedule>,
    pub layout: Layout,
    pub seed: u64,
    pub byte_aim: Option<usize>,
}

/// What a build takes beside its rows and its recipe.
#[derive(Clone, Copy, Default)]
pub(crate) struct Inputs<'a> {
    pub queries: Option<&'a SampleQueries>,
    /// It is taken over if it suits the rows.
    pub shared: Option<&'a SharedCodec>,
    /// The rows that get a vertex, if not all.
    pub included: Option<&'a RowSet>,
    /// Equal rows are chained in order of these, or else of their numbers.
    pub keys: &'a [u64],
}

impl Recipe {
    /// What the codes of this many `rows` are chosen by.
    pub fn training<'a>(self, Inputs { queries, shared, .. }: Inputs<'a>, rows: usize) -> Training<'a> {
        // The paper's lists have no limit, and a block would cut them.
        let layout = if self.paper.is_some() && self.layout == Layout::Auto { Layout::Lean } else { self.layout };
        let queries = queries.map_or(&[][..], |queries| queries.for_rows(rows));
        Training { layout, seed: self.seed, queries, shared, byte_aim: self.byte_aim }
    }

    /// Edges that a list has room for.
    pub fn capacity(self) -> u16 {
        self.paper.map_or(FAST_CAPACITY, Schedule::capacity)
    }

    /// Builds the graph of all `rows`, which have been `checked`, and checks it.
    pub fn build(
        self,
        checked: CheckedRows,
        rows: RowAccess<'_>,
        inputs: Inputs<'_>,
        monitor: &Monitor<'_>,
    ) -> Result<Graph> {
        let (parts, suspects) = self.build_parts(checked.space(rows)?, inputs, monitor)?;
        let mut graph = Graph::from_parts(checked, Some(parts));
        // The paper's graph stays as its algorithm leaves it.
        check::check(&mut graph, rows, &suspects, self.paper.is_none(), monitor).map(|()| graph)
    }

    /// The graph's parts, and the vertices to check, which a graph of only some of the rows may lack.
    pub fn build_parts(self, space: Space<'_>, inputs: Inputs<'_>, monitor: &Monitor<'_>) -> Result<(Parts, Suspects)> {
        let (Self { paper, seed, .. }, key) = (self, key_of(inputs.keys));
        let listed = inputs.included.map(|included| collect(included.iter())).transpose()?;
        let subset = listed.as_deref().map_or(Subset::All(space.rows.len()), Subset::Listed);
        let copies = Copies::find(space.points(), subset, |row| !space.is_zero(row), key, monitor)?;
        let zeros = subset.zero_rows(space, key)?;

        monitor.enter(Phase::Codes)?;
        let training @ Training { queries, .. } = self.training(inputs, copies.firsts.len());
        let mut coder = Coder::train(space, &copies.firsts, training, monitor.spill)?;
        let (is_product, shorter) = (coder.codec.reduction.is_product(), coder.take_build_quantizer());
        // For products the graph is built on other points than are searched, which need their own codes.
        let inverting = coder.inverting_scales()?;
        let points = if is_product { Points { scales: Some(&inverting), ..coder.points() } } else { coder.points() };
        let own =
            is_product.then(|| Sample::new(points, &copies.firsts, &[], seed)?.lean_codes()).transpose()?.or(shorter);
        let quantizer = own.as_ref().unwrap_or(&coder.codec.quantizer);
        let sizes = CodeSizes::new(&coder.codec, own.as_ref());
        let footprint = Footprint { rows: space.rows.len(), dim: space.rows.dim(), sizes, capacity: self.capacity() };
        monitor.check_memory(footprint.held())?;
        let (vertices, partition) = Vertices::arrange(points, &copies.firsts, quantizer, Grain::USUAL, seed, monitor)?;

        let (source, linker) =
            (vertices.source(points, quantizer), Linker { paper, for_blocks: coder.is_fast(), seed, monitor });
        let regions = partition.regions()?;
        let mut bottom = linker.link(source, Some(partition))?;
        let precision = if paper.is_some() { Precision::Full } else { Precision::Codes };
        if cfg!(debug_assertions) && !coder.is_fast() {
            let mut distances = Distances::new(source, precision);
            debug_assert_eq!(bottom.first_unsorted(|from, to| distances.lengths(from, &[to])[0]), None);
        }

        let back_edge_ranks = back_edges::ranks(&bottom)?;
        if paper.is_none() && !is_product {
            back_edges::add_missing(&mut bottom, &back_edge_ranks)?;
        }
        let has_suspects = bottom.vertices() >= check::FEWEST_VERTICES && (inputs.included.is_none() || is_product);
        let suspects = has_suspects.then(|| suspects::choose(source, &bottom, &back_edge_ranks, &inverting));
        let suspects = suspects.transpose()?.unwrap_or_default();

        monitor.enter(Phase::Landmarks)?;
        let mut favorites = crate::sample_queries::link(space, queries, &vertices.rows, &mut bottom, monitor)?;
        if is_product && favorites.is_empty() {
            favorites = landmarks::longest(&vertices.rows, &inverting)?;
        }
        if is_product {
            favorites.extend(suspects::outliers(&suspects));
        }
        let upper = landmarks::raise(source, &mut bottom, &favorites, precision, &|source| linker.link(source, None))?;

        if coder.is_fast() {
            monitor.enter(Phase::Blocks)?;
        }
        let (mut layers, Vertices { rows, codes }) = (Layers { bottom, upper }, vertices);
        let coding =
            coder.finish(&mut layers, &rows, &regions, own.is_none().then_some(codes), &|| monitor.cancelled())?;
        monitor.check()?;
        let (next_copy, zeros, checks, derived) = (copies.next, Buffer::sharing(zeros), Vec::new(), Default::default());
        Ok((Parts { layers, coding, rows, next_copy, zeros, checks, derived }, suspects))
    }
}

struct Linker<'a> {
    paper: Option<Schedule>,
    for_blocks: bool,
    seed: u64,
    monitor: &'a Monitor<'a>,
}

impl Linker<'_> {
    /// Builds one layer. Only the bottom one comes with its partition.
    fn link(&self, source: Source<'_>, partition: Option<Partition>) -> Result<Layer> {
        let (&Self { seed, monitor, .. }, is_bottom) = (self, partition.is_some());
        monitor.enter(Phase::Seeding)?;
        if let Some(schedule) = self.paper {
            return self.link_as_published(source, schedule);
        }
        let lists = EdgeLists::new(source.rows.len(), FAST_CAPACITY)?;
        // Upper layers are small, and must lead from any cluster to any other. Leaves give no edges that
        // long, so these also get random ones, and the rounds to straighten them.
        let (random_edges, repeats) = if is_bottom { (0, 1) } else { (UPPER_RANDOM_EDGES, UPPER_REPEATS) };
        let partition = partition.map_or_else(|| Partition::new(source, Grain::USUAL, seed, monitor), Ok)?;
        seeding::seed_at_random(&lists, random_edges, seed);
        let picks = if partition.is_one_leaf() { Picks::ONLY_LEAF } else { Picks::FOR_SEARCH };
        seeding::seed_from_leaves(source, partition, &lists, picks, seed, monitor)?;

        monitor.enter(Phase::Descent)?;
        let mut descent = Descent::new(source, Precision::Codes, lists, monitor)?;
        descent.start(repeats)?;
        // A block's lanes cost the same to scan whether or not they hold edges, so seeds that the descent drops fill them.
        let spares =
            self.for_blocks.then(|| freeze::snapshot(source.points.isa, &mut descent.lists, SPARES)).transpose()?;
        descent.refine(FAST_DEGREE, repeats)?;
        let mut lists = descent.into_lists();

        monitor.enter(Phase::Freeze)?;
        monitor.count_bytes(lists.vertices(), EdgeLists::VISIT_BYTES + FAST_DEGREE * size_of::<u32>());
        let width = match (self.for_blocks, is_bottom) {
            (false, _) if source.quantizer.is_exact() => BIT_DEGREE,
            (false, _) => FAST_DEGREE,
            (true, false) => WIDTHS[1],
            (true, true) => freeze::width_for_blocks(&mut lists),
        };
        Ok(freeze::freeze(
            source.points.isa,
            lists,
            spares.as_ref().map_or(&[], |spares| spares.words()),
            width,
            monitor.spill,
        )?)
    }

    fn link_as_published(&self, source: Source<'_>, schedule: Schedule) -> Result<Layer> {
        let lists = EdgeLists::new(source.rows.len(), schedule.capacity())?;
        seeding::seed_at_random(&lists, schedule.start_degree.into(), self.seed);

        self.monitor.enter(Phase::Descent)?;
        // Every round reads all rows, so it pays to lay them out in the vertices' order.
        let (Points { rows, scales, .. }, count) = (source.points, source.rows.len());
        let (matrix, row) =
            (rows.gather(source.rows, self.monitor.spill)?, |vertex: usize| source.rows[vertex] as usize);
        let scales = scales.map(|scales| Buffer::from_fn(count, |vertex| scales[row(vertex)])).transpose()?;
        let points = Points { rows: matrix.view().into(), scales: scales.as_deref(), ..source.points };
        let mut descent = Descent::new(Source { points, ..source }, Precision::InOrder, lists, self.monitor)?;
        descent.follow(schedule)?;
        let mut lists = descent.into_lists();

        self.monitor.enter(Phase::Freeze)?;
        let width = if self.for_blocks { WIDTHS[1] } else { freeze::width_for_all(&mut lists) };
        Ok(freeze::freeze(points.isa, lists, &[], width, self.monitor.spill)?)
    }
}
