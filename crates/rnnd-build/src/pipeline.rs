//! The build of a graph from start to end. [`Builder`](crate::Builder) calls this module, which runs these steps. The
//! names in brackets are the modules that do the work.
//!
//! 1. Group equal rows (vectors), so that each group becomes one *vertex* of the graph (`copies`).
//! 2. Train a quantiser, and give each vertex a *code*: a quantised row, on which distances are cheap to estimate
//!    (`vertices`).
//! 3. *Partition* the vertices into small overlapping groups of near ones, called *leaves* (`partition`), and *seed*
//!    each vertex with its first edges from those (`seeding`).
//! 4. Improve the edges by RNN-Descent (`descent`), and pack them into a fixed-width layer (`freeze`).
//! 5. Build smaller layers above that one, whose vertices are called *landmarks* (`landmarks`).
//! 6. In the fast layout, store each vertex as a *block*: one record with its code and a short code for each edge.
//! 7. Unless the graph is small, search for unusual rows, and add edges that lead to those that are missed (`check`).
//!
//! The *fast build* is the default. The *paper build* runs RNN-Descent as published, from random edges and on exact
//! distances, and adds no edges in step 7. Either build can give the *fast layout* of step 6, or the smaller *lean
//! layout*, which stores no codes for edges.

use rnnd_codes::codes::Sample;
use rnnd_codes::tile::Source;
use rnnd_codes::{Points, RowAccess, Space};
use rnnd_distance::Result;
use rnnd_graph::internal::{CheckedRows, CodeSizes, Coder, EdgeLists, Layer, Layers, Parts, Training, WIDTHS};
use rnnd_graph::{Graph, Layout, RowSet, SharedCodec};
use rnnd_support::{Buffer, collect};

use crate::check::suspects::{self, Suspects};
use crate::check::{self, back_edges, central};
use crate::copies::{Copies, Subset};
use crate::descent::{Descent, Schedule};
use crate::distances::{Distances, Precision};
use crate::freeze::SPARES;
use crate::memory::Footprint;
use crate::partition::{Granularity, Partition};
use crate::sample_queries::SampleQueries;
use crate::seeding::{self, Picks};
use crate::vertices::Vertices;
use crate::{FAST_DEGREE, Monitor, Phase, freeze, key_of, landmarks};

/// The capacity of an edge list in the fast build. It has room for a vertex's own edges, and for those that other
/// vertices pass to it in one round of RNN-Descent.
pub(crate) const FAST_CAPACITY: u16 = 48;
/// The most edges of a vertex under Hamming or Jaccard distance. It is lower than [`FAST_DEGREE`] because rows of bits
/// are so small that their edges are most of an index.
const BIT_DEGREE: usize = 24;
/// The random edges that each vertex of an upper layer starts with in the fast build. [`Linker::link`] says why.
const UPPER_RANDOM_EDGES: usize = 12;
/// The fewest repeats of RNN-Descent in such a layer. A repeat prunes all edges, and then adds their reverses.
const UPPER_REPEATS: usize = 2;

/// The builder's plain settings that affect the graph.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Recipe {
    /// The parameters of the paper build, or `None` for the fast build.
    pub paper: Option<Schedule>,
    pub layout: Layout,
    pub seed: u64,
    /// The size in bytes per row that the fast layout should stay within, if that slows searches only a little.
    pub byte_aim: Option<usize>,
}

/// The borrowed data that a build takes beside its rows.
#[derive(Clone, Copy, Default)]
pub(crate) struct Inputs<'a> {
    pub queries: Option<&'a SampleQueries>,
    /// The codec (trained quantiser) of other graphs that will be searched together with this one. This graph uses it
    /// too if it suits the rows.
    pub shared: Option<&'a SharedCodec>,
    /// The rows that the graph is built on, or `None` for all rows.
    pub included: Option<&'a RowSet>,
    /// Each row's key, by which equal rows are ordered. If it is empty, they are ordered by row number.
    pub keys: &'a [u64],
}

impl Recipe {
    /// Returns the settings by which the layout and the quantiser are chosen for a graph of this many `rows`.
    pub fn training<'a>(self, Inputs { queries, shared, .. }: Inputs<'a>, rows: usize) -> Training<'a> {
        // The paper does not limit a vertex's edges, but a block of the fast layout would cut them off.
        let layout = if self.paper.is_some() && self.layout == Layout::Auto { Layout::Lean } else { self.layout };
        let queries = queries.map_or(&[][..], |queries| queries.for_rows(rows));
        Training { layout, seed: self.seed, queries, shared, byte_aim: self.byte_aim }
    }

    /// The sizes that decide the memory of a build by this recipe, for this many `rows` with codes of these `sizes`.
    pub fn footprint(self, rows: usize, dim: usize, sizes: CodeSizes) -> Footprint {
        let capacity = self.paper.map_or(FAST_CAPACITY, Schedule::capacity);
        Footprint { rows, dim, sizes, capacity, is_paper: self.paper.is_some() }
    }

    /// Builds the graph of all `rows`, and then, unless it is small, tests it by searching for some of them. `checked`
    /// is the result of validating the rows.
    pub fn build(
        self,
        checked: CheckedRows,
        rows: RowAccess<'_>,
        inputs: Inputs<'_>,
        monitor: &Monitor<'_>,
    ) -> Result<Graph> {
        let (parts, suspects) = self.build_parts(checked.space(rows)?, inputs, monitor)?;
        let mut graph = Graph::from_parts(checked, Some(parts));
        // The paper build is tested but not repaired, so that its graph stays as the algorithm leaves it.
        check::check(&mut graph, rows, &suspects, self.paper.is_none(), monitor).map(|()| graph)
    }

    /// Runs every step but the final check. Returns the graph's parts, and the unusual vertices that the check should
    /// search for. No vertices are listed for a small graph, and they may be left out if `inputs.included` is set.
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
        // Under inner product on rows of many different norms (`is_product`), the edges are chosen among the inverted
        // rows x/|x|², which need a quantiser of their own. Otherwise the coder may offer shorter codes to build on
        // than searches use.
        let inverse_squares = coder.inverting_scales()?;
        let points =
            if is_product { Points { scales: Some(&inverse_squares), ..coder.points() } } else { coder.points() };
        let build_quantizer =
            is_product.then(|| Sample::new(points, &copies.firsts, &[], seed)?.lean_codes()).transpose()?.or(shorter);
        let quantizer = build_quantizer.as_ref().unwrap_or(&coder.codec.quantizer);
        let sizes = CodeSizes::new(&coder.codec, build_quantizer.as_ref());
        let footprint = self.footprint(space.rows.len(), space.rows.dim(), sizes);
        monitor.check_memory(footprint.held())?;
        let (vertices, partition) =
            Vertices::arrange(points, &copies.firsts, quantizer, Granularity::USUAL, seed, monitor)?;

        let (source, linker) =
            (vertices.source(points, quantizer), Linker { paper, for_blocks: coder.is_fast(), seed, monitor });
        // Each region is a run of consecutive vertices that lie near each other. A filtered search can scan by region.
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
        let mut suspects = Suspects::new();
        if bottom.vertices() >= check::FEWEST_VERTICES {
            let from_center = central::distances_from_center(source, bottom.vertices())?;
            if inputs.included.is_none() || is_product {
                suspects = suspects::choose(source, &bottom, &from_center, &back_edge_ranks, &inverse_squares)?;
            }
            if paper.is_none() && !is_product && !space.metric.is_for_bits() {
                central::link(source, &mut bottom, &from_center)?;
            }
        }

        monitor.enter(Phase::Landmarks)?;
        // Most landmarks are random, but the `preferred` vertices must be among them. Those are the ones that are most
        // often neighbours of the caller's sample queries. If `is_product` is set, they also include the most isolated
        // vertices and, if no sample queries are used, those with the largest norms.
        let mut preferred = crate::sample_queries::link(space, queries, &vertices.rows, &mut bottom, monitor)?;
        if is_product && preferred.is_empty() {
            preferred = landmarks::longest(&vertices.rows, &inverse_squares)?;
        }
        if is_product {
            preferred.extend(suspects::outliers(&suspects));
        }
        let upper = landmarks::build_upper_layers(source, &mut bottom, &preferred, precision, &|source| {
            linker.link(source, None)
        })?;

        if coder.is_fast() {
            monitor.enter(Phase::Blocks)?;
        }
        let (mut layers, Vertices { rows, codes }) = (Layers { bottom, upper }, vertices);
        let coding = coder.finish(&mut layers, &rows, &regions, build_quantizer.is_none().then_some(codes), &|| {
            monitor.cancelled()
        })?;
        monitor.check()?;
        let (next_copy, zeros, checks, derived) = (copies.next, Buffer::sharing(zeros), Vec::new(), Default::default());
        Ok((Parts { layers, coding, rows, next_copy, zeros, checks, derived }, suspects))
    }
}

/// Builds the edges of one layer at a time.
struct Linker<'a> {
    paper: Option<Schedule>,
    /// Whether the layers will become blocks of the fast layout, which have room for a fixed number of edges.
    for_blocks: bool,
    seed: u64,
    monitor: &'a Monitor<'a>,
}

impl Linker<'_> {
    /// Builds one layer over the vertices of `source`. The bottom layer comes with its `partition`. For an upper layer
    /// that is `None`, and a partition is made here.
    fn link(&self, source: Source<'_>, partition: Option<Partition>) -> Result<Layer> {
        let (&Self { seed, monitor, .. }, is_bottom) = (self, partition.is_some());
        monitor.enter(Phase::Seeding)?;
        if let Some(schedule) = self.paper {
            return self.link_as_published(source, schedule);
        }
        let lists = EdgeLists::new(source.rows.len(), FAST_CAPACITY)?;
        // Upper layers are small, and must lead from any cluster to any other. Leaves give no edges that long, so upper
        // layers also start with random edges, and get more repeats of RNN-Descent to improve those.
        let (random_edges, repeats) = if is_bottom { (0, 1) } else { (UPPER_RANDOM_EDGES, UPPER_REPEATS) };
        let partition = partition.map_or_else(|| Partition::new(source, Granularity::USUAL, seed, monitor), Ok)?;
        seeding::seed_at_random(&lists, random_edges, seed);
        let picks = if partition.is_one_leaf() { Picks::ONLY_LEAF } else { Picks::FOR_SEARCH };
        seeding::seed_from_leaves(source, partition, &lists, picks, seed, monitor)?;

        monitor.enter(Phase::Descent)?;
        let mut descent = Descent::new(source, Precision::Codes, lists, monitor)?;
        descent.start(repeats)?;
        // A block costs a search the same however many of its slots hold edges. The seeded edges are therefore saved,
        // so that those which RNN-Descent drops can fill the empty slots.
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

    /// Builds one layer as the paper does: from random edges, on exact distances, by the given `schedule`.
    fn link_as_published(&self, source: Source<'_>, schedule: Schedule) -> Result<Layer> {
        let lists = EdgeLists::new(source.rows.len(), schedule.capacity())?;
        seeding::seed_at_random(&lists, schedule.start_degree.into(), self.seed);

        self.monitor.enter(Phase::Descent)?;
        // Every round reads all rows, so it pays to copy them into the vertices' order first.
        let (Points { rows, scales, .. }, count) = (source.points, source.rows.len());
        let (matrix, row) =
            (rows.gather(source.rows, self.monitor.spill)?, |vertex: usize| source.rows[vertex] as usize);
        let scales = scales.map(|scales| Buffer::from_fn(count, |vertex| scales[row(vertex)])).transpose()?;
        let points = Points { rows: matrix.view().into(), scales: scales.as_deref(), ..source.points };
        let mut descent = Descent::new(Source { points, ..source }, Precision::FullInVertexOrder, lists, self.monitor)?;
        descent.follow(schedule)?;
        let mut lists = descent.into_lists();

        self.monitor.enter(Phase::Freeze)?;
        let width = if self.for_blocks { WIDTHS[1] } else { freeze::width_for_all(&mut lists) };
        Ok(freeze::freeze(points.isa, lists, &[], width, self.monitor.spill)?)
    }
}
