"""A replacement for scikit-learn's `KNeighborsTransformer` on an rnnd index. It needs the extra `rnnd[sklearn]`."""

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

# The index's metric for each of scikit-learn's names. "l2" is squared in the index; see `_distances`.
_METRICS = {"minkowski": "l2", "euclidean": "l2", "l2": "l2", "sqeuclidean": "l2", "cosine": "cosine"}


class NeighborsTransformer(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Transforms rows into a sparse graph of their nearest fitted rows, as `KNeighborsTransformer` does.

    Use it before an estimator that takes a sparse graph with `metric="precomputed"`. Sparse input to the transformer is
    made dense.

    Args:
        mode: What the graph's entries are: "distance" for distances, or "connectivity" for ones.
        n_neighbors: The number of neighbours of each row.
        algorithm: "brute" for an exact search. Any other value gives an approximate one.
        leaf_size: Ignored.
        metric: "minkowski", "euclidean" or "l2" for Euclidean distance, "sqeuclidean" for its square, or "cosine".
        p: The power for "minkowski", which must be 2.
        metric_params: Must be None or empty.
        n_jobs: The number of threads, counted as in joblib. The default is `rnnd.get_threads()`, usually all cores.
        beam: How many candidates a search keeps. A wider beam is slower and misses less.
        random_state: The seed of the index's build, or a NumPy generator to draw it from. None means the seed 0.
        symmetric: Whether `fit_transform` returns the graph that `HDBSCAN(metric="precomputed")` needs: every edge goes
            both ways, and a few short edges are added to make the graph connected. `n_neighbors` must then be at least
            HDBSCAN's `min_samples`.

    Attributes:
        index_: The fitted `rnnd.Index`.
        n_samples_fit_: The number of fitted rows.

    Example:
        pipeline = make_pipeline(NeighborsTransformer(n_neighbors=30), DBSCAN(eps=7, metric="precomputed"))
        clusters = pipeline.fit_predict(rows)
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
        """Builds an index of the rows of `X`, and returns the transformer. `y` is ignored.

        Raises:
            ValueError: If the metric, `mode` or `n_neighbors` is invalid, or `X` is not a matrix of finite numbers.
        """
        if self.metric not in _METRICS or (self.metric == "minkowski" and self.p != 2) or self.metric_params:
            raise ValueError(f"metric must be one of {', '.join(_METRICS)}, with p=2 and no metric_params")
        _check_mode(self.mode)
        if self.n_neighbors is not None:
            _check_count(self.n_neighbors)
        rows, metric = self._dense(X, reset=True), _METRICS[self.metric]
        # The index holds float32, which would round away the differences between float64 rows that lie far from the
        # origin. So under a Euclidean metric, float64 rows are always centred first, on the median of up to 256 of
        # them. That changes no Euclidean distance.
        self._center = (
            np.median(rows[:: len(rows) // 256 + 1], axis=0) if metric == "l2" and rows.dtype == "f8" else None
        )
        self.index_ = build(self._centered(rows), metric, seed=self._seed(), threads=self._threads())
        self.effective_metric_ = "euclidean" if self.metric == "minkowski" else self.metric
        self.effective_metric_params_: dict[str, Any] = {}
        self.n_samples_fit_ = self._n_features_out = len(rows)
        return self

    def fit_transform(self, X: Any, y: object = None, **fit_params: Any) -> Any:
        """Fits on `X`, and returns the sparse graph of the neighbours of its rows among themselves.

        With `symmetric`, that graph is made symmetric and connected. The errors are those of `fit` and `transform`.
        """
        graph = self.fit(X, y, **fit_params).transform(X)
        return self._symmetric_and_connected(graph) if self.symmetric else graph

    def transform(self, X: Any) -> Any:
        """Returns a sparse matrix with a row for each row of `X`, whose entries are its nearest fitted rows.

        In the mode "distance" each row has `n_neighbors + 1` entries, as in scikit-learn, since a fitted row finds
        itself. The errors are those of `kneighbors`.
        """
        check_is_fitted(self)
        return self.kneighbors_graph(X, _check_count(self.n_neighbors) + (self.mode == "distance"), self.mode)

    def kneighbors(self, X: Any = None, n_neighbors: int | None = None, return_distance: bool = True) -> Any:
        """Finds the nearest fitted rows to each row of `X`.

        Args:
            X: The queries. With None they are the fitted rows, and each is left out of its own neighbours.
            n_neighbors: The number of neighbours. The default is the transformer's.
            return_distance: Whether to return the distances too.

        Returns:
            `(distances, indices)`, or only `indices`: matrices with a row for each query, sorted from near to far.

        Raises:
            NotFittedError: If `fit` has not been called.
            ValueError: If `n_neighbors` is below 1 or above the number of rows available, or `X` is not a matrix of
                finite numbers with the fitted number of columns.
        """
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
        """Returns the result of `kneighbors` as a sparse matrix, with a column for each fitted row.

        The entries are ones if `mode` is "connectivity", and distances if it is "distance". Another mode raises
        ValueError. The other arguments and errors are as in `kneighbors`.
        """
        _check_mode(mode)
        distances, indices = self.kneighbors(X, n_neighbors)
        values = distances.ravel() if mode == "distance" else np.ones(indices.size)
        starts = np.arange(0, indices.size + 1, indices.shape[1])
        kind = sparse.csr_array if get_config().get("sparse_interface") == "sparray" else sparse.csr_matrix
        return kind((values, indices.ravel(), starts), shape=(len(indices), self.n_samples_fit_))

    def _symmetric_and_connected(self, graph: Any) -> Any:
        """Returns `graph` with edges that join its connected components, and with every edge in both directions."""
        left, right = np.repeat(np.arange(graph.shape[0]), np.diff(graph.indptr)), graph.indices
        added = np.array(bridges(self.index_, left, right, **self._search_options())).reshape(-1, 3)
        values = np.r_[graph.data, self._distances(added[:, 2]) if self.mode == "distance" else np.ones(len(added))]
        left, right = np.r_[left, added[:, 0].astype(np.int64)], np.r_[right, added[:, 1].astype(np.int64)]
        # SciPy treats a zero as no edge, which would disconnect equal rows. Their distance becomes a tiny number.
        values[(values == 0) & (left != right)] = np.finfo(np.float64).tiny
        # Rounding may have given an edge's two directions different distances, so one is kept and used for both.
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
        """Converts the index's distances to the transformer's metric, by taking the root where that is Euclidean."""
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

    # This class attribute is the default for an unpickled transformer whose pickle has no `symmetric`.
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
