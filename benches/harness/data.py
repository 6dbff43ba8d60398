"""Data sets in the TEXMEX layout, and recall against brute force."""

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
TARGETS = (0.90, 0.95, 0.99)
RECIPES = recipes.RECIPES | wide_recipes.RECIPES
PRODUCT_SETS = ("next-token", "attention")

# One search setting's figures, named as `rnnd eval --json` names them.
Point = dict[str, float]


def read_vecs(path: Path) -> np.ndarray:
    dtype = np.dtype({".fvecs": "f4", ".ivecs": "i4", ".bvecs": "u1"}[path.suffix])
    dim = int(np.fromfile(path, np.int32, 1)[0])
    records = np.memmap(path, np.uint8, "r").reshape(-1, 4 + dim * dtype.itemsize)
    return np.ascontiguousarray(records[:, 4:]).view(dtype)


def write_vecs(path: Path, rows: np.ndarray) -> None:
    np.column_stack([np.full(len(rows), rows.shape[1], np.int32), rows.view(np.int32)]).tofile(path)


def distances(rows: np.ndarray, query: np.ndarray, metric: str) -> np.ndarray:
    rows = rows.astype(np.float64)
    return np.asarray(((rows - query) ** 2 if metric == "l2" else -rows * query).sum(axis=-1))


def exact_neighbors(base: np.ndarray, query: np.ndarray, k: int = 100, metric: str = "l2") -> np.ndarray:
    """Shortlists 2k rows in float32, then orders them in float64."""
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
    """A folder with base.fvecs, query.fvecs and truth.ivecs. One for inner product has sample.fvecs too."""

    folder: Path
    metric: str = "l2"
    # The neighbours that its searches ask for.
    k: int = K

    @classmethod
    def open(cls, source: str) -> "DataSet":
        """A stand-in by name, a TEXMEX folder, or an ann-benchmarks HDF5 file."""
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
        """The first rows, with the truth found anew."""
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
    """A hit is any row no farther than the last true neighbour, so ties are not misses."""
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
    """Angular data is normalised, so that L2 ranks it the same."""
    with h5py.File(path) as file:
        distance, base, query = file.attrs.get("distance", "euclidean"), file["train"][:], file["test"][:]
    if distance == "angular":
        base, query = (rows / np.linalg.norm(rows, axis=1, keepdims=True).clip(1e-30) for rows in (base, query))
    elif distance != "euclidean":
        raise SystemExit(f"{path} is meant for the {distance} distance, and the benchmarks are for L2")
    return base, query


def at_recall(curve: list[Point], target: float, field: str = "qps", recall: str = "recall") -> float:
    """Interpolates log-linearly along points of growing beam; NaN if they never reach the target."""
    for at, point in enumerate(curve):
        if point[recall] >= target:
            if at == 0:
                return point[field]
            low = curve[at - 1]
            return float(
                low[field] * (point[field] / low[field]) ** ((target - low[recall]) / (point[recall] - low[recall]))
            )
    return float("nan")
