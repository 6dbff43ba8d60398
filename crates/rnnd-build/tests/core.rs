//! Tests of the core crates' public interface for exporting and restoring edges, and for reusable filters.

use rnnd_build::{Builder, Schedule};
use rnnd_graph::{CsrLayer, Graph, Layout, Matrix, Metric, RowSet, Scratch, Search};
use rnnd_support::random;

const DIM: usize = 12;

fn values(seed: u64, rows: usize) -> Vec<f32> {
    (0..(rows * DIM) as u64).map(|at| random::normal(seed, at)).collect()
}

fn answers(graph: &Graph, rows: Matrix<'_>, search: Search<'_>) -> Vec<u32> {
    let (queries, mut all) = (values(2, 100), Vec::new());
    let each = |_, found: rnnd_graph::Found<'_>| all.extend(found.neighbors().map(|neighbor| neighbor.row));
    graph.search_batch(rows, Matrix::new(&queries, DIM).unwrap(), &search, &mut Scratch::default(), each).unwrap();
    all
}

#[test]
fn a_graph_comes_back_from_its_slices_in_either_layout() {
    let mut values = values(1, 3000);
    values.extend_from_within(..10 * DIM);
    values.extend([0.0; DIM]);
    let rows = Matrix::new(&values, DIM).unwrap();
    for metric in [Metric::L2, Metric::Cosine, Metric::InnerProduct] {
        let built = Builder::new().metric(metric).layout(Layout::Fast).build(rows).unwrap();
        let (csr, truth) = (built.to_csr().unwrap(), answers(&built, rows, Search::nearest(5).exact()));
        assert_eq!(csr.copies().len(), 10);
        for layout in [Layout::Fast, Layout::Lean] {
            let graph = Graph::from_csr(rows, metric, layout, &csr.layers(), csr.copies()).unwrap();
            assert!(graph.layout() == layout && graph.to_csr().unwrap() == csr);
            let found = answers(&graph, rows, Search::nearest(5));
            assert!(found.iter().zip(&truth).filter(|(a, b)| a == b).count() >= 490, "{metric:?} {layout:?}");
        }
    }
}

#[test]
fn slices_that_break_an_invariant_are_refused() {
    let rows = Matrix::new(&[0.0f32, 1.0, 2.0], 1).unwrap();
    let make = |vertices: &[u32], offsets: &[u64], targets: &[u32], copies: &[[u32; 2]]| {
        Graph::from_csr(rows, Metric::L2, Layout::Lean, &[CsrLayer::new(vertices, offsets, targets)], copies)
    };
    make(&[0, 1, 2], &[0, 1, 2, 3], &[1, 2, 0], &[]).unwrap();
    for refused in [
        make(&[0, 1, 2], &[0, 1, 2], &[1, 2, 0], &[]),
        make(&[0, 1, 2], &[0, 2, 1, 3], &[1, 2, 0], &[]),
        make(&[0, 1, 2], &[0, 1, 2, 3], &[1, 2, 3], &[]),
        make(&[0, 1, 2], &[0, 1, 2, 3], &[1, 1, 0], &[]),
        make(&[0, 1, 2], &[0, 2, 2, 3], &[1, 1, 0], &[]),
        make(&[0, 1, 1], &[0, 1, 2, 3], &[1, 2, 0], &[]),
        make(&[0, 1, 7], &[0, 1, 2, 3], &[1, 2, 0], &[]),
        make(&[0, 1], &[0, 1, 2], &[1, 0], &[]),
        make(&[0, 1], &[0, 1, 2], &[1, 0], &[[1, 2]]),
        make(&[], &[], &[], &[]),
    ] {
        assert!(refused.is_err());
    }
    assert!(Graph::from_csr(rows, Metric::L2, Layout::Auto, &[], &[]).is_err());
    assert!(Schedule::new(0, 1, 1, 1).is_err());
}

#[test]
fn a_filter_allows_the_same_rows_as_a_predicate_with_a_graph_of_its_own_or_without() {
    let mut values = values(1, 20_000);
    values.extend_from_within(..10 * DIM);
    let (rows, builder) = (Matrix::new(&values, DIM).unwrap(), Builder::new());
    let (graph, five) = (builder.build(rows).unwrap(), Search::nearest(5));
    let restored = graph
        .to_csr()
        .and_then(|csr| Graph::from_csr(rows, Metric::L2, Layout::Fast, &csr.layers(), csr.copies()))
        .unwrap();
    for (graph, every) in [(&graph, 3), (&graph, 15), (&graph, 1000), (&restored, 15)] {
        let allow = |row: u32| row % every == 2;
        let (set, truth) =
            (RowSet::from_fn(rows.len(), allow).unwrap(), answers(graph, rows, five.filter(&allow).exact()));
        for filter in [graph.filter(set.clone()).unwrap(), builder.filter(graph, &rows, set).unwrap()] {
            assert_eq!(answers(graph, rows, five.only(&filter).exact()), truth);
            let found = answers(graph, rows, five.only(&filter));
            assert!(found.iter().zip(&truth).filter(|(ours, theirs)| ours == theirs).count() >= 480, "{every}");
        }
    }
    let foreign = restored.filter(RowSet::new(rows.len(), [1]).unwrap()).unwrap();
    assert!(graph.search(rows, &values[..DIM], &five.only(&foreign), &mut Scratch::default()).is_err());
    assert!(graph.filter(RowSet::new(9, [1]).unwrap()).is_err());
}
