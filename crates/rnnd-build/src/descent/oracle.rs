//! A slow, literal version of the RNN-Descent paper's UpdateNeighbors and AddReverseEdges, and a test that this
//! crate's RNN-Descent gives the same edges.

use std::collections::BTreeMap;

use rnnd_support::random;

use super::tests::on_plane;
use super::*;

/// Maps each edge `(from, to)` to whether it is new, which means that UpdateNeighbors has not kept it yet.
type Edges = BTreeMap<(u32, u32), bool>;
/// Gives the length of the edge between two vertices. Edges are ordered by length, and then by target.
type Length<'a> = &'a mut dyn FnMut(u32, u32) -> f32;

fn out_neighbors(graph: &Edges, u: u32, length: Length<'_>) -> Vec<u32> {
    let mut neighbors = Vec::from_iter(graph.keys().filter(|edge| edge.0 == u).map(|edge| edge.1));
    neighbors.sort_by_cached_key(|&v| Edge::new(v, length(u, v)));
    neighbors
}

/// The paper's UpdateNeighbors. The paper leaves open when threads see each other's insertions. Here they take effect
/// after the pass.
fn update_neighbors(graph: &mut Edges, vertices: u32, length: Length<'_>) {
    let mut inserted = Vec::new();
    for u in 0..vertices {
        let mut selected = Vec::new();
        for v in out_neighbors(graph, u, length) {
            let are_both_old = |w: u32| !graph[&(u, v)] && !graph[&(u, w)];
            let mut is_nearer = |w: u32| Edge::new(v, length(w, v)) < Edge::new(v, length(u, v));
            match selected.iter().copied().find(|&w| !are_both_old(w) && is_nearer(w)) {
                Some(w) => {
                    graph.remove(&(u, v));
                    inserted.push((w, v));
                }
                None => selected.push(v),
            }
        }
        graph.extend(selected.into_iter().map(|v| ((u, v), false)));
    }
    inserted.into_iter().for_each(|edge| _ = graph.entry(edge).or_insert(true));
}

/// The paper's AddReverseEdges: adds the reverse of every edge, keeps each vertex's `r` shortest in-edges, and then its
/// `r` shortest out-edges.
fn add_reverse_edges(graph: &mut Edges, vertices: u32, r: usize, length: Length<'_>) {
    for (u, v) in Vec::from_iter(graph.keys().copied()) {
        graph.entry((v, u)).or_insert(true);
    }
    let reversed = Edges::from_iter(graph.keys().map(|&(u, v)| ((v, u), true)));
    for v in 0..vertices {
        out_neighbors(&reversed, v, length).into_iter().skip(r).for_each(|u| _ = graph.remove(&(u, v)));
    }
    for u in 0..vertices {
        out_neighbors(graph, u, length).into_iter().skip(r).for_each(|v| _ = graph.remove(&(u, v)));
    }
}

fn edges_of(lists: &EdgeLists) -> Edges {
    let of_vertex = |u: u32| {
        let list = lists.lock(u);
        Vec::from_iter(list.edges().enumerate().map(|(at, edge)| ((u, edge.target()), at >= list.old())))
    };
    (0..lists.vertices() as u32).flat_map(of_vertex).collect()
}

#[test]
fn every_round_leaves_the_edges_that_the_paper_would() {
    for seed in 0..24 {
        let (count, r) = (20 + 3 * seed as u32, 2 + seed as usize % 7);
        // With an even seed the points are random. With an odd seed they lie on a grid, where many distances tie.
        let value = |at: u32| {
            if seed % 2 == 0 { random::normal(seed, at.into()) } else { random::below(seed, at.into(), 12) as f32 }
        };
        on_plane(&Vec::from_iter((0..count).map(|at| [value(2 * at), value(2 * at + 1)])), |source| {
            let (lists, monitor) = (EdgeLists::new(count as usize, 128).unwrap(), Monitor::default());
            let (mut descent, mut distances) = (
                Descent::new(source, Precision::Full, lists, &monitor).unwrap(),
                Distances::new(source, Precision::Full),
            );
            let length = &mut |u, v| distances.lengths(u, &[v])[0];
            crate::seeding::seed_at_random(&descent.lists, 6, seed);
            descent.measure().unwrap();
            let mut plain = edges_of(&descent.lists);
            for round in 1..=12 {
                if round % 4 == 0 {
                    descent.reverse().and_then(|()| descent.limit_degrees(r)).unwrap();
                    add_reverse_edges(&mut plain, count, r, length);
                } else {
                    descent.update::<true>(usize::MAX).unwrap();
                    update_neighbors(&mut plain, count, length);
                }
                assert_eq!(edges_of(&descent.lists), plain, "seed {seed}, round {round}");
            }
        });
    }
}
