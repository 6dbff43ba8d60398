//! Checks of the edges of a finished graph, which `Graph::verify` and `Graph::from_csr` run.
//!
//! The bottom layer holds all vertices. Each higher layer holds a subset of the layer below, called *landmarks*, and
//! numbers them from 0. An edge leads to its *target*.

use rayon::prelude::*;
use rnnd_distance::{Error, ErrorKind, Result};

use crate::layer::{Layer, Layers, NONE};

/// Makes the error for a broken invariant. `level` is 0 for the bottom layer, and `vertex` is numbered within its
/// layer.
fn violation(level: usize, vertex: u32, problem: &str) -> Error {
    ErrorKind::Unsound.invalid(format!("vertex {vertex} of layer {level} {problem}"))
}

impl Layers {
    /// Checks that every vertex number is in range, that no edge leads to its own source or is repeated, and that every
    /// vertex can be reached from the top layer.
    pub fn check(&self) -> Result<()> {
        for level in 0..=self.upper.len() {
            self.check_landmarks(level)?;
            let layer = self.layer(level);
            let vertices = (0..layer.vertices() as u32).into_par_iter();
            let faults = vertices.map_init(Vec::new, |sorted, vertex| {
                problem_with_targets(layer, vertex, sorted).map(|problem| violation(level, vertex, problem))
            });
            faults.find_map_first(|fault| fault).map_or(Ok(()), Err)?;
        }
        let reach = self.reach()?;
        let lost = (0..self.bottom.vertices() as u32).find(|&vertex| !reach.has(vertex));
        lost.map_or(Ok(()), |vertex| Err(violation(0, vertex, "cannot be reached")))
    }

    /// Checks that the landmarks at `level` name vertices of the layer below in ascending order, and that each agrees
    /// with that layer about its vertex in the bottom layer.
    fn check_landmarks(&self, level: usize) -> Result<()> {
        let Some(landmarks) = level.checked_sub(1).map(|at| &self.upper[at]) else { return Ok(()) };
        let (count, count_below) = (landmarks.layer.vertices(), self.layer(level - 1).vertices());
        let sound = |at: usize| {
            let below = *landmarks.below.get(at).filter(|&&below| (below as usize) < count_below)?;
            let vertex = if level == 1 { below } else { self.upper[level - 2].vertices[below as usize] };
            (landmarks.vertices.get(at) == Some(&vertex) && (at == 0 || landmarks.below[at - 1] < below)).then_some(())
        };
        match (0..count).find(|&at| sound(at).is_none()) {
            Some(at) => Err(violation(level, at as u32, "does not match the layer below")),
            None => Ok(()),
        }
    }
}

impl Layer {
    /// Returns the first vertex whose edges are not sorted from short to long by `length(source, target)`, or `None` if
    /// all lists are sorted.
    pub fn first_unsorted(&self, mut length: impl FnMut(u32, u32) -> f32) -> Option<u32> {
        (0..self.vertices() as u32)
            .find(|&vertex| !self.neighbors(vertex).iter().map(|&target| length(vertex, target)).is_sorted())
    }
}

/// Describes what is wrong with the targets of `vertex`, or returns `None` if nothing is. `sorted` is scratch memory.
fn problem_with_targets(layer: &Layer, vertex: u32, sorted: &mut Vec<u32>) -> Option<&'static str> {
    let (neighbors, count) = (layer.neighbors(vertex), layer.vertices() as u32);
    if neighbors.contains(&NONE) {
        return Some("has a gap among its edges");
    }
    if neighbors.iter().any(|&target| target >= count) {
        return Some("has an edge out of range");
    }
    if neighbors.contains(&vertex) {
        return Some("has an edge to itself");
    }
    sorted.clear();
    sorted.extend_from_slice(neighbors);
    sorted.sort_unstable();
    sorted.windows(2).any(|pair| pair[0] == pair[1]).then_some("has a repeated edge")
}

#[cfg(test)]
mod tests {
    use rnnd_support::Buffer;

    use super::*;
    use crate::layer::Landmarks;

    fn graph(rows: [[u32; 2]; 3], landmark: u32) -> Layers {
        let one = |value| Buffer::copied(&[value]).unwrap();
        let top = Landmarks { layer: Layer::new(one(NONE), 1).unwrap(), below: one(landmark), vertices: one(landmark) };
        Layers { bottom: Layer::new(Buffer::copied(rows.as_flattened()).unwrap(), 2).unwrap(), upper: vec![top] }
    }

    #[test]
    fn each_broken_invariant_is_named() {
        let problem = |first, landmark| {
            graph([first, [0, NONE], [NONE; 2]], landmark).check().err().map(|error| error.to_string())
        };
        let problem =
            |first, landmark| problem(first, landmark).map(|text| text.splitn(6, ' ').last().unwrap().to_owned());
        assert_eq!(problem([1, 2], 0).as_deref(), None);
        assert_eq!(problem([1, 3], 0).as_deref(), Some("has an edge out of range"));
        assert_eq!(problem([1, 0], 0).as_deref(), Some("has an edge to itself"));
        assert_eq!(problem([1, 1], 0).as_deref(), Some("has a repeated edge"));
        assert_eq!(problem([NONE, 1], 0).as_deref(), Some("has a gap among its edges"));
        assert_eq!(problem([1, NONE], 0).as_deref(), Some("cannot be reached"));
        assert_eq!(problem([1, 2], 3).as_deref(), Some("does not match the layer below"));
    }

    #[test]
    fn edges_out_of_order_are_found() {
        let length = |a: u32, b: u32| a.abs_diff(b) as f32;
        assert!(graph([[1, 2], [0, 2], [1, 0]], 0).bottom.first_unsorted(length).is_none());
        assert_eq!(graph([[1, 2], [0, 2], [0, 1]], 0).bottom.first_unsorted(length), Some(2));
    }
}
