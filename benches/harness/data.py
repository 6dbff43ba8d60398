"""Opens the benchmarks' data sets, finds their true neighbours by brute force, and computes recall against those.

A data set is cached as a folder of files in the formats of the TEXMEX corpus (fvecs and ivecs), in which each vector
is preceded by its dimension. A *stand-in* is a data set that the harness makes itself, in place of a published one.
"""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import h5py
import numpy as np

from . import language_model, recipes, wide_recipes

CACHE = Path(os.environ.get("XDG_CACHE_HOME", Path.home() / ".cache")) / "rnnd" / "data"
K, LARGE_K = 10, 100
QUERIES = 1000
# The recalls at which search speeds are compared.
TARGETS = (0.90, 0.95, 0.99)
RECIPES = recipes.RECIPES | wide_recipes.RECIPES
# The stand-ins that are searched by inner product. All other data sets are searched by L2 distance.
PRODUCT_SETS = ("next-token", "attention")

# The figures of a search at one beam width, such as its recall and speed, named as `rnnd eval --json` names them.
Point = dict[str, float]


def read_vecs(path: Path) -> np.ndarray:
    dtype = np.dtype({".fvecs": "f4", ".ivecs": "i4", ".bvecs": "u1"}[path.suffix])
    dim = int(np.fromfile(path, np.int32, 1)[0])
    records = np.memmap(path, np.uint8, "r").reshape(-1, 4 + dim * dtype.itemsize)
    return np.ascontiguousarray(records[:, 4:]).view(dtype)


def write_vecs(path: Path, rows: np.ndarray) -> None:
    np.column_stack([np.full(len(rows), rows.shape[1], np.int32), rows.view(np.int32)]).tofile(path)


def distances(rows: np.ndarray, query: np.ndarray, metric: str) -> np.ndarray:
    """Returns squared L2 distances if `metric` is "l2", and negated inner products otherwise."""
    rows = rows.astype(np.float64)
    return np.asarray(((rows - query) ** 2 if metric == "l2" else -rows * query).sum(axis=-1))


def exact_neighbors(base: np.ndarray, query: np.ndarray, k: int = 100, metric: str = "l2") -> np.ndarray:
    """Returns the numbers of each query's `k` nearest rows of `base`, nearest first.

    It shortlists `2 * k` rows in float32, and then orders those in float64, which corrects float32's rounding.
    """
    half_norms = np.einsum("ij,ij->i", base, base) / 2 * (metric == "l2")
    truth = []
    for start in range(0, len(query), 128):
        block = query[start : start + 128]
        for vector, scores in zip(block, half_norms - block @ base.T, strict=True):
            near = np.sort(np.argpartition(scores, 2 * k)[: 2 * k])
            exact = distances(base[near], vector, metric)
            truth.append(near[np.argsort(exact, kind="stable")[:k]])
    return np.array(truth, np.int32)


@dataclass
class DataSet:
    """A folder with the rows to index (base.fvecs), the queries (query.fvecs) and their true neighbours (truth.ivecs).

    A data set for inner product also has sample.fvecs, which holds further queries that a build may be fitted to.
    """

    folder: Path
    metric: str = "l2"
    # The number of neighbours that searches of this data set ask for.
    k: int = K

    @classmethod
    def open(cls, source: str) -> "DataSet":
        """Opens `source`, which is a stand-in's name, a TEXMEX folder, or an ann-benchmarks HDF5 file.

        A stand-in is made only if it is not in the cache yet. Other data is copied into the cache each time.
        """
        if source in PRODUCT_SETS:
            return cls.open_product(source)
        path = Path(source)
        data = cls(CACHE / (source if source in RECIPES else f"own-{path.resolve().stem}"))
        if source not in RECIPES:
            data.save(*(read_texmex(path) if path.is_dir() else read_hdf5(path)))
        elif not (data.folder / "truth.ivecs").exists():
            data.save(*RECIPES[source](CACHE / "sources"))
        return data

    @classmethod
    def open_product(cls, name: str) -> "DataSet":
        data = cls(CACHE / name, "ip")
        if not (data.folder / "truth.ivecs").exists():
            base, query, sample = language_model.sets(CACHE / "sources")[name]
            data.save(base, query)
            write_vecs(data.folder / "sample.fvecs", np.ascontiguousarray(sample, np.float32))
        return data

    def head(self, rows: int) -> "DataSet":
        """Returns a data set of at most the first `rows` rows, with the queries' true neighbours among those."""
        if len(self.base) <= rows:
            return self
        head = DataSet(self.folder.with_name(f"{self.folder.name}-{rows // 1000}k"))
        head.save(self.base[:rows], self.query)
        return head

    def save(self, base: np.ndarray, query: np.ndarray) -> None:
        base, query = (np.ascontiguousarray(rows, np.float32) for rows in (base, query[:QUERIES]))
        self.folder.mkdir(parents=True, exist_ok=True)
        write_vecs(self.folder / "base.fvecs", base)
        write_vecs(self.folder / "query.fvecs", query)
        write_vecs(self.folder / "truth.ivecs", exact_neighbors(base, query, metric=self.metric))

    @property
    def name(self) -> str:
        return self.folder.name.removeprefix("own-")

    @cached_property
    def base(self) -> np.ndarray:
        return read_vecs(self.folder / "base.fvecs")

    @cached_property
    def query(self) -> np.ndarray:
        return read_vecs(self.folder / "query.fvecs")[:QUERIES]

    @cached_property
    def truth(self) -> np.ndarray:
        return read_vecs(self.folder / "truth.ivecs")[:QUERIES]

    def recall(self, found: np.ndarray, k: int) -> float:
        return recall(self.base, self.query, self.truth[:, :k], found[:, :k], self.metric)


def recall(base: np.ndarray, query: np.ndarray, truth: np.ndarray, found: np.ndarray, metric: str = "l2") -> float:
    """Returns the share of the row numbers in `found` that are correct.

    A row is correct if it is no farther from its query than the last neighbour in `truth`, give or take rounding, so
    ties are not misses. Repeats, and numbers that are out of range, are misses.
    """
    found = np.sort(found.astype(np.int64), axis=1)
    valid = (found >= 0) & (found < len(base)) & (np.diff(found, axis=1, prepend=-1) != 0)
    bound = distances(base[truth[:, -1:]], query[:, None], metric)
    near = distances(base[np.where(valid, found, 0)], query[:, None], metric) <= bound + 1e-6 * abs(bound)
    return float((valid & near).mean())


def read_texmex(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    def only(part: str) -> np.ndarray:
        matches = list(folder.glob(f"*{part}.[fb]vecs"))
        if len(matches) != 1:
            raise SystemExit(f"{folder} should hold one *{part}.fvecs or .bvecs, and holds {len(matches)}")
        return read_vecs(matches[0])

    return only("base"), only("query")


def read_hdf5(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """Returns the rows and queries of an ann-benchmarks file.

    Angular data is scaled to unit length, so that L2 distance ranks neighbours as the angle does.
    """
    with h5py.File(path) as file:
        distance, base, query = file.attrs.get("distance", "euclidean"), file["train"][:], file["test"][:]
    if distance == "angular":
        base, query = (rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-30) for rows in (base, query))
    elif distance != "euclidean":
        raise SystemExit(f"{path} is meant for the {distance} distance, and the benchmarks are for L2")
    return base, query


def at_recall(curve: list[Point], target: float, field: str = "qps", recall: str = "recall") -> float:
    """Returns the value of `field` at the recall `target`, or NaN if no point of `curve` reaches that recall.

    The points must be in order of growing beam width. The logarithm of `field` is interpolated linearly in recall. If
    the first point already reaches `target`, its own value is returned.
    """
    for at, point in enumerate(curve):
        if point[recall] >= target:
            if at == 0:
                return point[field]
            low = curve[at - 1]
            return float(
                low[field] * (point[field] / low[field]) ** ((target - low[recall]) / (point[recall] - low[recall]))
            )
    return float("nan")
