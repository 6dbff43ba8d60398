"""A stand-in for scikit-learn's `KNeighborsTransformer`. It needs the extra `rnnd[sklearn]`."""

from numbers import Integral
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from scipy import sparse
from sklearn import get_config
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from ._connect import bridges
from ._rnnd import build

__all__ = ["NeighborsTransformer"]

# scikit-learn's names, with the index's metric for each.
_METRICS = {"minkowski": "l2", "euclidean": "l2", "l2": "l2", "sqeuclidean": "l2", "cosine": "cosine"}


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Turns rows into a sparse graph of their nearest fitted rows, for any estimator that takes a precomputed one.

    The parameters are those of `KNeighborsTransformer`. `metric` is Euclidean, "sqeuclidean" or "cosine". The search
    is approximate unless `algorithm` is "brute", and `leaf_size` changes nothing. Without `n_jobs` it uses all cores.
    A wider `beam` is slower and misses less, and `random_state` seeds the build.

    With `symmetric`, `fit_transform` gives the graph that `HDBSCAN(metric="precomputed")` needs: every edge goes both
    ways, and a few short edges are added to join its components. `n_neighbors` must be at least HDBSCAN's `min_samples`.
    """

    def __init__(
        self,
        *,
        mode: str = "distance",
        n_neighbors: int | None = 5,
        algorithm: str = "auto",
        leaf_size: int = 30,
        metric: str = "minkowski",
        p: float = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        beam: int | None = None,
        random_state: int | np.random.RandomState | np.random.Generator | None = None,
        symmetric: bool = False,
    ) -> None:
        self.mode = mode
        self.n_neighbors = n_neighbors
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.metric = metric
        self.p = p
        self.metric_params = metric_params
        self.n_jobs = n_jobs
        self.beam = beam
        self.random_state = random_state
        self.symmetric = symmetric

    def fit(self, X: Any, y: object = None) -> "NeighborsTransformer":
        """Builds the index of `X`."""
        if self.metric not in _METRICS or (self.metric == "minkowski" and self.p != 2) or self.metric_params:
            raise ValueError(f"metric must be one of {', '.join(_METRICS)}, with p=2 and no metric_params")
        _check_mode(self.mode)
        if self.n_neighbors is not None:
            _check_count(self.n_neighbors)
        rows, metric = self._dense(X, reset=True), _METRICS[self.metric]
        # The index holds float32, in which a large common offset would swallow the differences.
        self._center = (
            np.median(rows[:: len(rows) // 256 + 1], axis=0) if metric == "l2" and rows.dtype == "f8" else None
        )
        self.index_ = build(self._centered(rows), metric, seed=self._seed(), threads=self._threads())
        self.effective_metric_ = "euclidean" if self.metric == "minkowski" else self.metric
        self.effective_metric_params_: dict[str, Any] = {}
        self.n_samples_fit_ = self._n_features_out = len(rows)
        return self

    def fit_transform(self, X: Any, y: object = None, **fit_params: Any) -> Any:
        """The graph of the rows of `X` among themselves."""
        graph = self.fit(X, y, **fit_params).transform(X)
        return self._symmetric_and_connected(graph) if self.symmetric else graph

    def transform(self, X: Any) -> Any:
        """Each row's neighbours. In the mode "distance" there is one more, since a fitted row finds itself."""
        check_is_fitted(self)
        return self.kneighbors_graph(X, _check_count(self.n_neighbors) + (self.mode == "distance"), self.mode)

    def kneighbors(self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> Any:
        """The distances and indices of each row's neighbours. Without `X`, each fitted row's, apart from itself."""
        check_is_fitted(self)
        k, fitted = _check_count(self.n_neighbors if n_neighbors is None else n_neighbors), self.n_samples_fit_
        if k + (X is None) > fitted:
            raise ValueError(
                f"Expected n_neighbors <= n_samples_fit, but n_neighbors = {k + (X is None)}, n_samples_fit = {fitted}"
            )
        if X is None:
            indices, found = self.index_.neighbors(np.arange(fitted), k, **self._search_options())
        else:
            indices, found = self.index_.search(
                self._centered(self._dense(X, reset=False)), k, **self._search_options()
            )
        distances = self._distances(found)
        return (distances, indices) if return_distance else indices

    def kneighbors_graph(self, X: Any = None, n_neighbors: int | None = None, mode: str = "connectivity") -> Any:
        """`kneighbors` as a sparse matrix of ones, or of distances in the mode "distance"."""
        _check_mode(mode)
        distances, indices = self.kneighbors(X, n_neighbors)
        values = distances.ravel() if mode == "distance" else np.ones(indices.size)
        starts = np.arange(0, indices.size + 1, indices.shape[1])
        kind = sparse.csr_array if get_config().get("sparse_interface") == "sparray" else sparse.csr_matrix
        return kind((values, indices.ravel(), starts), shape=(len(indices), self.n_samples_fit_))

    def _symmetric_and_connected(self, graph: Any) -> Any:
        left, right = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr)), graph.indices
        added = np.array(bridges(self.index_, left, right, **self._search_options())).reshape(-1, 3)
        values = np.r_[graph.data, self._distances(added[:, 2]) if self.mode == "distance" else np.ones(len(added))]
        left, right = np.r_[left, added[:, 0].astype(np.int64)], np.r_[right, added[:, 1].astype(np.int64)]
        # SciPy takes a zero for no edge, and would cut copies off from each other.
        values[(values == 0) & (left != right)] = np.finfo(np.float64).tiny
        # Each pair gets one value for both directions, which the index may have rounded differently.
        low, high = np.minimum(left, right), np.maximum(left, right)
        first = np.unique(low * graph.shape[0] + high, return_index=True)[1]
        back = first[low[first] != high[first]]
        left, right, values = np.r_[low[first], high[back]], np.r_[high[first], low[back]], values[np.r_[first, back]]
        # scikit-learn expects each row's neighbours from near to far.
        order, starts = np.lexsort((values, left)), np.r_[0, np.cumsum(np.bincount(left, minlength=graph.shape[0]))]
        return type(graph)((values[order], right[order].astype(np.int32), starts.astype(np.int32)), shape=graph.shape)

    def _search_options(self) -> dict[str, Any]:
        return {"beam": self.beam, "exact": self.algorithm == "brute", "threads": self._threads()}

    def _distances(self, found: np.ndarray) -> np.ndarray:
        """The index's distances under the transformer's metric."""
        distances = found.astype(np.float64).clip(0)
        return np.sqrt(distances, out=distances) if self.effective_metric_ in ("euclidean", "l2") else distances

    def _dense(self, X: Any, reset: bool) -> np.ndarray:
        rows = validate_data(self, X, accept_sparse="csr", dtype=[np.float64, np.float32], reset=reset)
        return rows.toarray() if sparse.issparse(rows) else rows

    def _centered(self, rows: np.ndarray) -> np.ndarray:
        if self._center is None:
            return rows
        return np.subtract(rows, self._center, out=np.empty(rows.shape, np.float32), casting="same_kind")

    def _seed(self) -> int:
        if isinstance(self.random_state, np.random.RandomState | np.random.Generator):
            return int.from_bytes(self.random_state.bytes(8), "little")
        return self.random_state or 0

    def _threads(self) -> int | None:
        return None if self.n_jobs is None else effective_n_jobs(self.n_jobs)

    # A transformer that was pickled before this parameter existed has no value of its own.
    symmetric = False

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


def _check_mode(mode: str) -> None:
    if mode not in ("distance", "connectivity"):
        raise ValueError(f'mode must be "distance" or "connectivity", but is {mode!r}')


def _check_count(n_neighbors: Any) -> int:
    if not isinstance(n_neighbors, Integral) or int(n_neighbors) < 1:
        raise ValueError(f"n_neighbors must be a whole number from 1, but is {n_neighbors!r}")
    return int(n_neighbors)
