"""Finds short edges that make a neighbour graph connected, for `rnnd.sklearn.NeighborsTransformer(symmetric=True)`.

As in Borůvka's algorithm for a minimum spanning tree, each round links every connected component to its nearest other
component, until one is left. Only a sample of each component's rows serves as queries, so an edge is short but may not
be the shortest.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ._rnnd import Index

# At most this many sampled rows of each component search for the nearest other component, which bounds a round's cost.
SEARCHERS = 64


def bridges(index: Index, left: np.ndarray, right: np.ndarray, **options: Any) -> list[tuple[int, int, float]]:
    """Returns edges `(row, row, distance)` whose addition makes a graph connected.

    The graph has an edge from each `left[i]` to `right[i]`. Its vertices are the rows of `index`, whose keys (the names
    that searches return) must be the numbers from 0 to `len(index) - 1`. The `options` are passed to `index.search`,
    and the distances are those that it returns, which are squared under "l2".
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
        # The rows that the sample finds lie on the side of their component that faces another, so they are likely ends
        # of short edges. They join the sample for a second search.
        rows = np.union1d(rows, nearest_outside(index, rows, component, options)[0])
        nearest, distances = nearest_outside(index, rows, component, options)
        # Each component contributes the shortest edge that its rows have found.
        order = np.lexsort((distances, component[rows]))
        best = order[np.unique(component[rows][order], return_index=True)[1]]
        found.extend(zip(rows[best].tolist(), nearest[best].tolist(), distances[best].tolist(), strict=True))


def some_of_each(component: np.ndarray) -> np.ndarray:
    """Returns up to `SEARCHERS` evenly spaced rows of each component. `component` has each row's component."""
    order, sizes = np.argsort(component, kind="stable"), np.bincount(component)
    position = np.arange(len(order)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    return order[position % np.repeat(-(-sizes // SEARCHERS), sizes) == 0]


def nearest_outside(
    index: Index, rows: np.ndarray, component: np.ndarray, options: dict[str, Any]
) -> tuple[np.ndarray, np.ndarray]:
    """Returns, for each of `rows`, the nearest row in another component and the distance to it.

    Any two components differ in some bit of their numbers. So for each bit, the rows whose component has the bit search
    among those whose component lacks it, and the reverse. That takes two filters (sets of rows that a search may
    return) for each bit, rather than one for each component.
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
