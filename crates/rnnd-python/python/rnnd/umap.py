"""Neighbours for UMAP, with an index that lets it transform new rows. It needs the package `umap-learn`."""

from typing import Any

import numpy as np
from pynndescent import NNDescent

from ._arrays import real_array
from ._rnnd import knn_graph
from .sklearn import NeighborsTransformer

__all__ = ["precomputed_knn"]


def precomputed_knn(
    vectors: Any,
    k: int = 15,
    metric: str = "euclidean",
    *,
    recall: float | None = None,
    seed: int = 0,
    threads: int | None = None,
) -> tuple[np.ndarray, np.ndarray, NNDescent]:
    """What `UMAP(precomputed_knn=...)` takes, such that its `transform` works on new rows too.

    Give UMAP the same `metric`, which is "euclidean" or "cosine", and an `n_neighbors` of at most `k`. Euclidean
    distances are not squared. The other arguments are those of `rnnd.knn_graph`.
    """
    indices, distances = knn_graph(vectors, k, metric, recall=recall, seed=seed, threads=threads)
    transformer = NeighborsTransformer(metric=metric, random_state=seed, n_jobs=threads).fit(real_array(vectors))
    return indices, distances, _SearchIndex(transformer)


class _SearchIndex(NNDescent):
    """The part of pynndescent's index that `UMAP.transform` uses. UMAP refuses an index of any other class."""

    # UMAP reads this to choose an `epsilon`, which has no meaning here.
    _angular_trees = False

    def __init__(self, transformer: NeighborsTransformer) -> None:
        self.transformer = transformer

    def query(self, query_data: Any, k: int = 10, *_: object, **__: object) -> tuple[np.ndarray, np.ndarray]:
        distances, indices = self.transformer.kneighbors(query_data, k)
        return indices.astype(np.int32), distances.astype(np.float32)

    def prepare(self, *_: object, **__: object) -> None:
        """The index is always ready to search."""

    def update(self, *_: object, **__: object) -> None:
        raise ValueError("UMAP cannot update precomputed neighbours; fit it again on all the rows")

    # The base class would pickle trees that this index does not have.
    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
