//! Tests of RNN-Descent's steps, on graphs small enough to work out by hand. An *update* prunes edges, and a *reverse*
//! step adds the reverse of every edge.
//!
//! An edge is *new* until an update has kept it, and *old* from then on. A target w of u *hides* another target v if w
//! is nearer to v than u is. An update then drops u→v, and gives w the edge w→v.

use rnnd_codes::Points;
use rnnd_codes::codes::{Codes, Sample};
use rnnd_distance::Matrix;

use super::*;

/// For each vertex, its old targets and its new targets.
type Lists<'a> = &'a [(&'a [u32], &'a [u32])];

/// Quantises these two-dimensional points, and calls `test` with one vertex for each.
pub(super) fn on_plane(plane: &[[f32; 2]], test: impl FnOnce(Source<'_>)) {
    let points = Points::of(Isa::current().unwrap(), Matrix::new(plane.as_flattened(), 2).unwrap());
    let rows = Vec::from_iter(0..plane.len() as u32);
    let quantizer = Sample::new(points, &rows, &[], 0).unwrap().lean_codes().unwrap();
    let codes = Codes::encode(&quantizer, points, &rows, &|| false).unwrap();
    test(Source { quantizer: &quantizer, codes: &codes, points, rows: &rows });
}

/// Runs `steps` on points of the plane that start with the edges `before`, and checks that they end with the edges
/// `after`.
fn check(plane: &[[f32; 2]], before: Lists<'_>, steps: impl Fn(&mut Descent<'_>), after: Lists<'_>) {
    on_plane(plane, |source| check_on(source, before, steps, after));
}

fn check_on(source: Source<'_>, before: Lists<'_>, steps: impl Fn(&mut Descent<'_>), after: Lists<'_>) {
    let (lists, monitor) = (EdgeLists::new(source.rows.len(), 8).unwrap(), Monitor::default());
    let mut distances = Distances::new(source, Precision::Full);
    let mut edge = |from, to| Edge::new(to, distances.lengths(from, &[to])[0]);
    for (vertex, (old, new)) in (0..).zip(before) {
        lists.lock(vertex).set(&old.iter().chain(*new).map(|&to| edge(vertex, to)).collect::<Vec<_>>(), old.len());
    }
    let mut descent = Descent::new(source, Precision::Full, lists, &monitor).unwrap();
    steps(&mut descent);
    for (vertex, &(old, new)) in (0..).zip(after) {
        let list = descent.lists.lock(vertex);
        assert!(list.edges().all(|found| found == edge(vertex, found.target())), "vertex {vertex} has a wrong length");
        let mut targets: Vec<u32> = list.edges().map(Edge::target).collect();
        targets[list.old()..].sort_unstable();
        assert_eq!(targets.split_at(list.old()), (old, new), "vertex {vertex}");
    }
}

fn update(descent: &mut Descent<'_>) {
    descent.update::<true>(usize::MAX).unwrap();
}

const NO_EDGES: (&[u32], &[u32]) = (&[], &[]);
/// Vertex 1 lies between 0 and 2, and vertex 3 on the other side of 0.
const LINE: &[[f32; 2]] = &[[0.0, 0.0], [1.0, 0.0], [3.0, 0.0], [-1.5, 0.0]];

#[test]
fn a_hidden_target_is_handed_to_the_vertex_that_hides_it() {
    check(LINE, &[(&[], &[2, 3, 1])], update, &[(&[1, 3], &[]), (&[], &[2]), NO_EDGES, NO_EDGES]);
}

#[test]
fn the_nearest_of_several_that_hide_it_gets_it() {
    let plane = [[0.0, 0.0], [1.0, 1.0], [1.2, -1.2], [4.0, -1.0]];
    check(&plane, &[(&[], &[3, 2, 1])], update, &[(&[1, 2], &[]), (&[], &[3]), NO_EDGES]);
}

#[test]
fn an_edge_that_its_receiver_has_stays_old() {
    check(LINE, &[(&[], &[1, 2]), (&[2], &[])], update, &[(&[1], &[]), (&[2], &[])]);
}

#[test]
fn two_old_edges_are_not_tested() {
    check(LINE, &[(&[1, 2], &[3])], update, &[(&[1, 3, 2], &[]), NO_EDGES]);
}

#[test]
fn old_and_new_edges_hide_each_other() {
    check(LINE, &[(&[2], &[1])], update, &[(&[1], &[]), (&[], &[2])]);
    check(LINE, &[(&[1], &[2])], update, &[(&[1], &[]), (&[], &[2])]);
}

#[test]
fn a_tie_keeps_the_edge() {
    check(&[[0.0, 0.0], [2.0, 0.0], [1.0, 5.0]], &[(&[], &[1, 2])], update, &[(&[1, 2], &[]), NO_EDGES]);
}

#[test]
fn reversed_edges_are_new_and_existing_ones_stay_old() {
    let before: Lists<'_> = &[(&[1], &[3]), (&[0, 2], &[])];
    check(
        LINE,
        before,
        |descent| descent.reverse().unwrap(),
        &[(&[1], &[3]), (&[0, 2], &[]), (&[], &[1]), (&[], &[0])],
    );
}

#[test]
fn in_edges_are_cut_before_out_edges() {
    // With a limit of one in-edge and one out-edge, vertices 0 to 3 keep the in-edges 1→0, 0→1, 1→2 and 0→3.
    // Of those, 0 then keeps 0→1 over 0→3, and 1 keeps 1→0 over 1→2.
    let steps = |descent: &mut Descent<'_>| descent.reverse().and_then(|()| descent.limit_degrees(1)).unwrap();
    check(LINE, &[(&[1, 3], &[]), (&[2], &[])], steps, &[(&[1], &[]), (&[], &[0]), NO_EDGES, NO_EDGES]);
}
