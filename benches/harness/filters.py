"""Measures the speed of filtered search in rnnd and in Faiss, from Python and one query at a time."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import faiss
import numpy as np

from .data import DataSet, K, Point, at_recall, exact_neighbors, recall
from .ours import Bench
from .sweeps import Result, seconds

# The shares of the rows that the filters are meant to allow.
SHARES = (0.5, 0.2, 0.05, 0.02, 0.005)
# The number of regions. Each has a random row as its centre, and a row belongs to the region of the nearest centre. A
# filter "by region" allows all the rows of some regions.
REGIONS = 200
QUERIES, TARGET, ROUNDS = 200, 0.95, 2
BEAMS = (10, 14, 20, 40, 80, 160, 320, 640, 1280)
# The values of `nprobe` that are tried for Faiss's IVF index.
CELLS = (1, 2, 4, 8, 16, 32, 64, 128, 256)
# A flat Faiss index of the allowed rows is tried only for up to this many rows. For more, its other indexes are faster.
MOST_SCANNED = 60_000

# A way to search. Given a setting (a beam width or `nprobe`), it returns a function from a query to the rows found.
Finder = Callable[[int], Callable[[np.ndarray], np.ndarray]]


def faiss_index(data: DataSet, name: str, factory: str) -> Any:
    """Returns the Faiss index that the string `factory` describes. It is built once, and cached in `data.folder`."""
    path = data.folder / f"faiss-{name}.index"
    if not path.exists():
        index = faiss.index_factory(data.base.shape[1], factory)
        index.train(np.random.default_rng(0).permutation(data.base)[:50_000])
        index.add(data.base)
        faiss.write_index(index, str(path))
    return faiss.read_index(str(path))


def masks(base: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Yields each filter's kind, and a Boolean mask of the rows that it allows."""
    rng = np.random.default_rng(0)
    regions = faiss.knn(base, base[rng.integers(len(base), size=REGIONS)], 1)[1].ravel()
    for kind, levels in (("at random", rng.random(len(base))), ("by region", regions)):
        for share in SHARES:
            yield kind, levels <= np.quantile(levels, share, method="lower")


def speeds(
    finders: dict[str, tuple[Finder, Sequence[int]]], queries: np.ndarray, judge: Callable[..., float]
) -> Result:
    """Returns each finder's queries a second at the recall `TARGET`, leaving out any finder that never reaches it.

    Each finder comes with the settings to try, in ascending order. `judge` returns the recall of the rows found.
    """

    def run(name: str, setting: int) -> np.ndarray:
        return np.array(list(map(finders[name][0](setting), queries)))

    curves: dict[str, list[Point]] = {name: [] for name in finders}
    for name, (_, settings) in finders.items():
        for setting in settings:
            curves[name] = [*curves[name][-1:], {"setting": setting, "recall": judge(run(name, setting)), "qps": 0}]
            if curves[name][-1]["recall"] >= TARGET:
                break
    reached = {name: curve for name, curve in curves.items() if curve[-1]["recall"] >= TARGET}
    for _ in range(ROUNDS):
        for name, curve in reached.items():
            for point in curve:
                point["qps"] = max(point["qps"], len(queries) / seconds(partial(run, name, int(point["setting"]))))
    return {name: at_recall(curve, TARGET) for name, curve in reached.items()}


def measure_one(data: DataSet, index: Any, hnsw: Any, ivf: Any, mask: np.ndarray) -> Result:
    """Measures one filter. rnnd searches with a prepared filter, and with one that has its own graph of the allowed
    rows. Faiss's figure is the best speed among its HNSW, IVF and flat indexes."""
    keys, queries, made = np.flatnonzero(mask), data.query[:QUERIES], []
    truth = keys[exact_neighbors(data.base[keys], queries, K)]
    result: Result = {"share": mask.mean(), "filter_seconds": seconds(lambda: made.append(index.filter(keys)))}
    result["graph_seconds"] = seconds(lambda: made.append(index.filter(keys, graph=True)))
    result["filter_bytes"], result["graph_bytes"] = (each.nbytes / len(keys) for each in made)

    def ours(only: object) -> Finder:
        return lambda beam: lambda query: index.search(query, K, beam, filter=only)[0]

    def theirs(peer: Any, parameters: Callable[[int], Any]) -> Finder:
        def finder(setting: int) -> Callable[[np.ndarray], np.ndarray]:
            chosen = parameters(setting)
            return lambda query: peer.search(query[None], K, params=chosen)[1][0]

        return finder

    # Faiss's type stubs lack the constructors that its Python layer adds, so this alias hides them from mypy.
    untyped: Any = faiss
    bitmap = np.packbits(mask, bitorder="little")
    selector = untyped.IDSelectorBitmap(bitmap)
    finders: dict[str, tuple[Finder, Sequence[int]]] = {
        "rnnd": (ours(made[0]), BEAMS),
        "own graph": (ours(made[1]), BEAMS),
        "HNSW": (theirs(hnsw, lambda beam: untyped.SearchParametersHNSW(sel=selector, efSearch=beam)), BEAMS),
        "IVF": (theirs(ivf, lambda cells: untyped.SearchParametersIVF(sel=selector, nprobe=cells)), CELLS),
    }
    if len(keys) <= MOST_SCANNED:
        flat = faiss.IndexFlatL2(data.base.shape[1])
        flat.add(data.base[keys])
        finders["flat"] = (lambda _: lambda query: keys[flat.search(query[None], K)[1][0]], [0])
    judge = partial(recall, data.base, queries, truth)
    found = speeds(finders, queries, judge)
    if missed := sorted({"rnnd", "own graph"} - set(found)):
        raise SystemExit(f"on {data.name}, with {mask.mean():.1%} allowed, {missed} never reached recall {TARGET}")
    result["default_recall"] = judge(index.search(queries, K, filter=made[0])[0])
    result["used_filter_bytes"] = made[0].nbytes / len(keys)
    best = max(found.get(name, 0) for name in ("HNSW", "IVF", "flat"))
    return result | {"speeds": {"rnnd": found["rnnd"], "own graph": found["own graph"], "Faiss": best}}


def measure(bench: Bench, data: DataSet) -> Result:
    import rnnd

    faiss.omp_set_num_threads(bench.threads)
    hnsw, ivf = faiss_index(data, "hnsw", "HNSW16"), faiss_index(data, "ivf", f"IVF{round(len(data.base) ** 0.5)},SQ8")
    index, chosen = rnnd.build(data.base, metric="l2", threads=bench.threads), list(masks(data.base))
    faiss.omp_set_num_threads(1)
    result: Result = {}
    for kind, mask in chosen:
        result.setdefault(kind, []).append(measure_one(data, index, hnsw, ivf, mask))
    return result
