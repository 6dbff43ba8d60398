"""Measures the Python package: the time that it adds to builds and searches, and the time that it takes to import.

It also runs a script that was written for hnswlib, both on hnswlib and on its replacement `rnnd.hnswlib`.
"""

import subprocess
import sys
from types import ModuleType

import hnswlib

import rnnd.hnswlib

from .data import DataSet, K
from .ours import Bench
from .sweeps import Result, seconds

TURNS, BEAM, BATCH = 5, 20, 1000
IMPORT = "import numpy, time; start = time.perf_counter(); import rnnd; print(time.perf_counter() - start)"


def measure(bench: Bench, data: DataSet) -> Result:
    """Times a build and a single query in the `rnnd` command and in Python, and gives each pair in that order.

    The two take `TURNS` turns, and the best time of each counts.
    """
    builds, queries, rows = [], [], list(data.query)
    for _ in range(TURNS):
        in_rust = bench.build(data.folder / "base.fvecs")["build_seconds"]
        builds.append((in_rust, seconds(lambda: rnnd.build(data.base, threads=bench.threads))))
    index = rnnd.load(bench.index)

    def one_at_a_time() -> None:
        for query in rows:
            index.search(query, K, BEAM)

    for _ in range(TURNS):
        in_rust = 1 / bench.evaluate(data, "--beam", BEAM)[0]["single_qps"]
        queries.append((in_rust, min(seconds(one_at_a_time) for _ in range(3)) / len(rows)))
    return {
        "build_seconds": [min(times) for times in zip(*builds, strict=True)],
        "query_seconds": [min(times) for times in zip(*queries, strict=True)],
        "import_seconds": min(float(subprocess.check_output([sys.executable, "-c", IMPORT])) for _ in range(TURNS)),
        "scripts": [script(library, data) for library in (hnswlib, rnnd.hnswlib)],
    }


def script(library: ModuleType, data: DataSet) -> Result:
    """Returns the seconds and the recall of a typical hnswlib script, with `library` in hnswlib's place."""
    found = []

    def run() -> None:
        index = library.Index(space="cosine", dim=data.base.shape[1])
        index.init_index(max_elements=len(data.base), ef_construction=200, M=16)
        for start in range(0, len(data.base), BATCH):
            index.add_items(data.base[start : start + BATCH])
        index.set_ef(50)
        found.append(index.knn_query(data.query, k=K)[0])

    return {"seconds": seconds(run), "recall": data.recall(found[0], K)}
