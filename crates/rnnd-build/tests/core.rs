//! The public core, as a host uses it.

use rnnd_build::{Builder, Schedule};
use rnnd_graph::{CsrLayer, Graph, Layout, Matrix, Metric, Scratch, Search};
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
