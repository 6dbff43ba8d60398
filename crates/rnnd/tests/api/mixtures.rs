//! Tests recall on random mixtures of awkward groups of rows, under L2, cosine and inner product, and with every layout
//! and store. With the default settings, queries drawn like each group must reach a recall of 0.9, unless the index
//! gives a warning.
//!
//! Setting `RNND_MIXTURES=1000..9000` runs that range of seeds instead of the usual few.

use rnnd::{Index, Layout, Metric, Search, Store};

use crate::support::{METRICS, Rng, recall_among, rows};

const USUAL_SEEDS: std::ops::Range<u64> = 0..24;
/// Seeds of mixtures under inner product in which a clump of near-copies fills the beam, or the true neighbours are a
/// few isolated rows.
const CLUMP_SEEDS: [u64; 7] = [1505, 6370, 7472, 7872, 8189, 104_425, 107_080];
/// Seeds of mixtures in which the distances estimated from compressed rows are mostly noise, or are off by more than
/// rounding explains.
const NOISY_SEEDS: [u64; 7] = [12_279, 102_423, 102_532, 203_734, 204_479, 206_531, 801_004];
/// Seeds of mixtures in which the true neighbours lie in another cluster than the nearest vertices of the upper layers,
/// from which a search starts.
const FAR_SEEDS: [u64; 3] = [1570, 4293, 100_833];
/// Seeds of mixtures in which short queries have true neighbours in several sources, which lie far from each other.
const CENTRAL_SEEDS: [u64; 1] = [401_002];
/// Seeds of mixtures in which a compact store's rounding harms the recall of one small group.
const ROUNDING_SEEDS: [u64; 8] = [576, 3358, 101_163, 101_187, 203_542, 206_566, 207_537, 600_684];
/// How many queries a group gets at first, and how many if those fall short. The larger sample keeps bad luck from
/// failing the test.
const QUERIES: [usize; 2] = [30, 300];
const LATENT_DIM: usize = 16;
const TOPICS: usize = 40;

impl Rng {
    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }
}

/// Describes a group of synthetic rows, which cluster around [`TOPICS`] centres in a subspace of [`LATENT_DIM`]
/// dimensions.
#[derive(Debug)]
struct Group {
    count: usize,
    /// The seed of the subspace and the centres, so that groups with the same source share those.
    source: u64,
    noise: f32,
    scale: f32,
    /// The typical size, in each column, of an offset that all the group's rows share.
    offset: f32,
    /// A value that is added to four of the columns.
    spike: f32,
    /// If this is not zero, the group's rows are near-copies of this many originals.
    originals: usize,
    has_unit_length: bool,
}

impl Group {
    const PLAIN: Self = Self {
        count: 300,
        source: 1,
        noise: 0.15,
        scale: 1.0,
        offset: 0.0,
        spike: 0.0,
        originals: 0,
        has_unit_length: false,
    };

    fn random(rng: &mut Rng, count: usize) -> Self {
        Self {
            count,
            source: rng.pick(&[1, 1, 2, 3]),
            noise: rng.pick(&[0.02, 0.05, 0.15]),
            scale: rng.pick(&[1.0, 1.0, 1.0, 0.02, 30.0]),
            offset: rng.pick(&[0.0, 0.0, 0.0, 2.0, 40.0]),
            spike: rng.pick(&[0.0, 0.0, 0.0, 50.0]),
            originals: rng.pick(&[0, 0, 0, 0, 3, 40]),
            has_unit_length: rng.below(4) == 0,
        }
    }

    fn draw(&self, rng: &mut Rng, count: usize, dim: usize) -> Vec<Vec<f32>> {
        let mut fixed = Rng(self.source);
        let (axes, topics, offsets) =
            (fixed.noise(dim, LATENT_DIM), fixed.noise(TOPICS, LATENT_DIM), fixed.noise(dim, 1));
        let row = |_| {
            let (topic, spread, noise) = match self.originals {
                0 => (rng.below(TOPICS), 0.8, self.noise),
                originals => (rng.below(originals), 0.01, 0.01 * self.noise),
            };
            let latent = Vec::from_iter(topics[topic].iter().map(|value| value + spread * rng.normal()));
            let value = |at: usize| {
                let signal = axes[at].iter().zip(&latent).map(|(a, b)| a * b).sum::<f32>() / 4.0;
                let spike = if at % 3 == 1 && at < 12 { self.spike } else { 0.0 };
                signal + noise * rng.normal() + self.offset * offsets[at][0] + spike
            };
            let row = Vec::from_iter((0..dim).map(value));
            let length =
                if self.has_unit_length { row.iter().map(|value| value * value).sum::<f32>().sqrt() } else { 1.0 };
            row.into_iter().map(|value| value * self.scale / length).collect()
        };
        (0..count).map(row).collect()
    }
}

/// Returns the rows of a random mixture of three groups, of which the largest has `count` rows.
pub fn random_rows(rng: &mut Rng, count: usize, dim: usize) -> Vec<Vec<f32>> {
    let counts = [100, rng.pick(&[1, 8]), rng.pick(&[1, 30])].map(|percent| count * percent / 100);
    counts.into_iter().flat_map(|count| Group::random(rng, count).draw(rng, count, dim)).collect()
}

/// Returns the range of seeds that `RNND_MIXTURES` names, or the `usual` one if that variable is not set.
pub fn seeds(usual: std::ops::Range<u64>) -> std::ops::Range<u64> {
    std::env::var("RNND_MIXTURES").map_or(usual, |text| {
        let (first, end) = text.split_once("..").unwrap();
        first.parse().unwrap()..end.parse().unwrap()
    })
}

/// Builds and searches the mixture of one seed. Returns a description of the failure, or `None` if every group reaches
/// its recall or the index gives a warning.
pub fn fault(seed: u64) -> Option<String> {
    let mut rng = Rng(seed);
    let (dim, total) = (rng.pick(&[12, 48, 128, 320]), rng.pick(&[1500, 5000, 9000]));
    let (metric, layout) = (rng.pick(&METRICS), rng.pick(&[Layout::Auto, Layout::Fast, Layout::Lean]));
    let store = rng.pick(&[Store::Exact, Store::Exact, Store::F16, Store::EightBit]);
    let (query_length, is_last_added) = (rng.pick(&[1.0, 1.0, 1.0, 0.05, 8.0]), rng.below(3) == 0);
    let mut groups = vec![Group::random(&mut rng, total)];
    for _ in 0..rng.below(4) {
        let count = total * rng.pick(&[1, 1, 3, 8, 30]) / 100;
        groups.push(Group::random(&mut rng, count));
    }

    let base = Vec::from_iter(groups.iter().flat_map(|group| group.draw(&mut rng, group.count, dim)));
    let built = base.len() - groups[1..].last().filter(|_| is_last_added).map_or(0, |group| group.count);
    let builder = Index::builder().metric(metric).layout(layout).store(store).seed(seed);
    let mut index = builder.build(rows(&base[..built])).unwrap();
    if built < base.len() {
        index.add(rows(&base[built..])).unwrap();
    }
    index.verify().unwrap();
    if !index.warnings().is_empty() {
        return None;
    }
    // An index measures the loss from its store only with queries that resemble its rows, so it cannot warn about
    // others. For rescaled queries, the truth is therefore taken from the rows as stored.
    let stored = || Vec::from_iter((0..base.len() as u64).map(|id| index.get(id).unwrap()));
    let truth = if query_length == 1.0 { &base } else { &stored() };
    let recall = |group: &Group| {
        let mut of = |count: usize| {
            let mut queries = group.draw(&mut rng, count, dim);
            queries.iter_mut().flatten().for_each(|value| *value *= query_length);
            recall_among(&index, truth, &queries, 10, Search::nearest(10), |_| true)
        };
        Some(of(QUERIES[0])).filter(|&recall| recall >= 0.9).unwrap_or_else(|| of(QUERIES[1]))
    };
    let recalls = Vec::from_iter(groups.iter().map(recall));
    recalls.iter().any(|&recall| recall < 0.9).then(|| {
        let setting = format!("{metric}, {} layout, {store}, queries x {query_length}", index.layout());
        format!("seed {seed}: {recalls:.2?} in {dim} dimensions, {setting}, {built} rows built, {groups:?}")
    })
}

#[test]
fn rows_behind_a_clump_and_isolated_rows_are_found() {
    assert_eq!(CLUMP_SEEDS.into_iter().find_map(fault), None);
}

#[test]
fn estimates_that_say_little_are_not_trusted() {
    assert_eq!(NOISY_SEEDS.into_iter().find_map(fault), None);
}

#[test]
fn the_rerank_of_a_clump_is_not_misled_by_its_lowest_estimates() {
    // The clump is smaller than the beam, so the walk finds all of it, and only the rerank can lose a row.
    let recall = |source: u64| {
        let plain = Group { count: 5000, source, noise: 0.05, ..Group::PLAIN };
        let clump = Group { count: 90, noise: 0.15, scale: 0.02, offset: 40.0, ..plain };
        let mut rng = Rng(source);
        let base = [&plain, &clump].map(|group| group.draw(&mut rng, group.count, 128)).concat();
        let index = Index::builder().metric(Metric::InnerProduct).layout(Layout::Fast).build(rows(&base)).unwrap();
        recall_among(&index, &base, &clump.draw(&mut rng, 30, 128), 10, Search::nearest(10), |_| true)
    };
    let recalls = Vec::from_iter((1..=24).map(recall));
    assert!(recalls.iter().all(|&recall| recall >= 0.95), "{recalls:.2?}");
}

#[test]
fn queries_between_clusters_find_the_nearer_one() {
    assert_eq!(FAR_SEEDS.into_iter().find_map(fault), None);
}

#[test]
fn queries_near_the_centre_find_the_central_rows_of_every_source() {
    assert_eq!(CENTRAL_SEEDS.into_iter().find_map(fault), None);
}

#[test]
fn a_store_that_harms_one_small_group_is_warned_of() {
    assert_eq!(ROUNDING_SEEDS.into_iter().find_map(fault), None);
}

#[test]
fn queries_unlike_the_rows_reveal_their_loss_under_inner_product() {
    // The earlier rows are near-copies. The added ones are too short to be anyone's answer, and point elsewhere.
    let plain = Group { scale: 0.02, ..Group::PLAIN };
    let clumps = Group {
        count: 1500,
        source: 3,
        scale: 1.0,
        offset: 2.0,
        spike: 50.0,
        originals: 40,
        has_unit_length: true,
        ..plain
    };
    let mut rng = Rng(1);
    let base = [&clumps, &plain].map(|group| group.draw(&mut rng, group.count, 12)).concat();
    let builder = Index::builder().metric(Metric::InnerProduct).store(Store::EightBit);
    let mut index = builder.build(rows(&base[..clumps.count])).unwrap();
    let (queries, exact) = (plain.draw(&mut rng, 300, 12), Search::nearest(10).exact());
    let lost = 1.0 - recall_among(&index, &base[..clumps.count], &queries, 10, exact, |_| true);
    // The earlier rows lose nothing as queries, so only probes in random directions can show the loss.
    let before = index.rounding().unwrap();
    assert!(lost > 0.05 && before.recall_loss() < 0.004 && before.worst_recall_loss() > 0.05, "{lost} {before:?}");
    // The added rows do lose neighbours as queries, and are a sixth of all rows.
    index.add(rows(&base[clumps.count..])).unwrap();
    assert!(index.rounding().unwrap().recall_loss() > 0.05 / 6.0, "{:?}", index.rounding());
}

#[test]
fn every_group_is_found_or_warned_of() {
    let faults = Vec::from_iter(seeds(USUAL_SEEDS).filter_map(fault));
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}
