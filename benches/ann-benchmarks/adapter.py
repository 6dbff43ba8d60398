"""Adapts rnnd to the interface through which the ann-benchmarks and VIBE benchmark suites call an algorithm."""

from typing import Any

import numpy as np

import rnnd

METRICS = {"euclidean": "l2", "angular": "cosine", "cosine": "cosine", "normalized": "cosine", "ip": "ip"}


class Adapter:
    def __init__(self, metric: str, layout: Any) -> None:
        self.metric, self.layout, self.beam = METRICS[metric], layout, 96

    def fit(self, rows: np.ndarray) -> None:
        self.fit_ood(rows, None, None)

    def fit_ood(self, rows: np.ndarray, sample_queries: np.ndarray | None, their_neighbors: object) -> None:
        """Builds the index, and fits it to `sample_queries` if there are any.

        VIBE calls this for its out-of-distribution data sets, whose queries are unlike the indexed vectors.
        """
        self.index = rnnd.build(rows, self.metric, layout=self.layout, sample_queries=sample_queries)

    def set_query_arguments(self, beam: int) -> None:
        self.beam = beam

    def query(self, query: np.ndarray, k: int) -> np.ndarray:
        return self.index.search(query, k, self.beam)[0]

    def batch_query(self, queries: np.ndarray, k: int) -> None:
        self.results = self.query(queries, k)

    def get_batch_results(self) -> np.ndarray:
        return self.results

    def __str__(self) -> str:
        return f"rnnd(layout={self.layout}, beam={self.beam})"
