"""Edges that join the components of a neighbour graph, as in Borůvka's algorithm for a spanning tree."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ._rnnd import Index

# The rows of each component that look for the nearest other component.
SEARCHERS = 64


def bridges(index: Index, left: np.ndarray, right: np.ndarray, **options: Any) -> list[tuple[int, int, float]]:
    """Short edges, with their distances, that make the graph of the edges from `left` to `right` connected.

    The vertices are the rows of `index`, which are numbered from 0. The `options` are for its searches.
    """
    found: list[tuple[int, int, float]] = []
    while True:
        ends = np.array([edge[:2] for edge in found], np.int64).reshape(-1, 2)
        edges = np.r_[left, ends[:, 0]], np.r_[right, ends[:, 1]]
        graph = sparse.coo_matrix((np.ones(len(edges[0]), bool), edges), shape=(len(index),) * 2)
        count, component = connected_components(graph, directed=False)
        if count == 1:
            return found
        rows = some_of_each(component)
        # The rows that the first searches find lie on the facing sides of their components, and search in their turn.
        rows = np.union1d(rows, nearest_outside(index, rows, component, options)[0])
        nearest, distances = nearest_outside(index, rows, component, options)
        order = np.lexsort((distances, component[rows]))
        best = order[np.unique(component[rows][order], return_index=True)[1]]
        found.extend(zip(rows[best].tolist(), nearest[best].tolist(), distances[best].tolist(), strict=True))


def some_of_each(component: np.ndarray) -> np.ndarray:
    """Up to `SEARCHERS` rows of each component, evenly spaced among its rows."""
    order, sizes = np.argsort(component, kind="stable"), np.bincount(component)
    position = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return order[position % np.repeat(-(-sizes // SEARCHERS), sizes) == 0]


def nearest_outside(
    index: Index, rows: np.ndarray, component: np.ndarray, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """For each of `rows`, the nearest row of another component, and its distance.

    Two components differ in some bit of their numbers, so two filters for each bit serve however many there are.
    """
    nearest, distances, vectors = np.zeros(len(rows), np.int64), np.full(len(rows), np.inf), index.get(rows)
    for bit in range(int(component.max()).bit_length()):
        has_bit = (component >> bit) & 1 == 1
        for side in (has_bit, ~has_bit):
            asking = np.flatnonzero(side[rows])
            keys, gaps = index.search(vectors[asking], 1, filter=index.filter(np.flatnonzero(~side)), **options)
            is_nearer = gaps[:, 0] < distances[asking]
            nearest[asking[is_nearer]], distances[asking[is_nearer]] = keys[is_nearer, 0], gaps[is_nearer, 0]
    return nearest, distances
