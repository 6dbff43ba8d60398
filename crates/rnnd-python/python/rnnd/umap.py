"""Precomputed neighbours for UMAP, with an index that lets UMAP transform new rows. It needs `umap-learn`."""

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
    """Returns the value for `UMAP(precomputed_knn=...)`, such that `UMAP.transform` works on new rows too.

    If you only fit, `rnnd.knn_graph` is enough, and saves building an index.

    Args:
        vectors: The matrix that UMAP will be fitted on, with a vector in each row.
        k: The number of neighbours, counting the row itself. UMAP's `n_neighbors` must be at most this.
        metric: "euclidean" (or "l2") or "cosine". Give UMAP the same metric. Euclidean distances are not squared.
        recall: The fraction of each row's true neighbours to find, on average. The default is 0.95.
        seed, threads: The seed of the random choices, and the number of threads, as in `rnnd.knn_graph`.

    Returns:
        `(indices, distances, search_index)`: the result of `rnnd.knn_graph`, and an index that UMAP can query.

    Raises:
        ValueError: If the metric is another one, or for the causes that `rnnd.knn_graph` lists.

    Example:
        model = umap.UMAP(precomputed_knn=rnnd.umap.precomputed_knn(vectors, k=15)).fit(vectors)
        points = model.transform(new_vectors)
    """
    indices, distances = knn_graph(vectors, k, metric, recall=recall, seed=seed, threads=threads)
    transformer = NeighborsTransformer(metric=metric, random_state=seed, n_jobs=threads).fit(real_array(vectors))
    return indices, distances, _SearchIndex(transformer)


class _SearchIndex(NNDescent):
    """Provides, on an rnnd index, the part of pynndescent's interface that `UMAP.transform` uses.

    It inherits from `NNDescent` only because UMAP refuses an index of any other class.
    """

    # UMAP reads this attribute to choose the `epsilon` that it passes to `query`, which ignores it.
    _angular_trees = False

    def __init__(self, transformer: NeighborsTransformer) -> None:
        self.transformer = transformer

    def query(self, query_data: Any, k: int = 10, *_: object, **__: object) -> tuple[np.ndarray, np.ndarray]:
        distances, indices = self.transformer.kneighbors(query_data, k)
        return indices.astype(np.int32), distances.astype(np.float32)

    def prepare(self, *_: object, **__: object) -> None:
        """Does nothing, since the index is always ready to search."""

    def update(self, *_: object, **__: object) -> None:
        raise ValueError("UMAP cannot update precomputed neighbours; fit it again on all the rows")

    # These two methods replace those of `NNDescent`, which would pickle search trees that this index does not have.
    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
