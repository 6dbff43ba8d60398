"""The experiments for large data: an index whose vectors do not fit in memory, a sharded index, and Spark."""

import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from .data import DataSet, K
from .ours import Bench, rnnd
from .sweeps import Result, seconds, side_by_side

ROWS, DIM, QUERIES, SHARDS = 2_000_000, 768, 200, 16
# MEMORY is the budget that the build is given. LIMITED is a command prefix that makes the system refuse a process more
# than 1.5 GiB of data, which is about a quarter of the size of the vectors.
MEMORY, LIMITED = "1400MiB", ("prlimit", f"--data={3 << 29}")


def write_synthetic(path: Path, rows: int, seed: int) -> None:
    """Writes `rows` random float32 vectors to an fbin file.

    The vectors form 50 overlapping clusters. Each cluster is flat, with 16 dimensions, and all lie in one subspace of
    96 dimensions. A little noise is then added to every component. The clusters are the same for every `seed`.
    """
    shape, rng, sheets, block = np.random.default_rng(0), np.random.default_rng(seed), 50, 20_000
    span = shape.standard_normal((96, DIM), np.float32) / 10
    centers = shape.standard_normal((sheets, 1, 96), np.float32) @ span / 2
    axes = shape.standard_normal((sheets, 16, 96), np.float32) @ span / 4
    with path.open("wb") as file:
        file.write(np.array([rows, DIM], np.uint32).tobytes())
        for start in range(0, rows, block):
            points = (centers + rng.standard_normal((sheets, block // sheets, 16), np.float32) @ axes).reshape(
                block, DIM
            )
            points += rng.integers(-128, 128, (block, DIM), np.int8) * np.float32(0.001)
            points[rng.permutation(block)[: rows - start]].tofile(file)


def drop_from_cache(path: Path) -> None:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def memory(bench: Bench) -> Result:
    """Builds an index without and then with a memory limit. The second index is mapped and searched under the limit,
    first after it has been dropped from the page cache ("cold"), and then again ("warm")."""
    base, query, truth = (bench.scratch / name for name in ("wide.fbin", "query.fbin", "truth.ivecs"))
    write_synthetic(base, ROWS, 1)
    write_synthetic(query, QUERIES, 2)
    rnnd("truth", base, query, "-k", K, "-o", truth)
    result = {"unlimited": bench.build(base, "--layout", "lean")}
    bench.index.unlink()
    result["limited"] = rnnd(
        "build", base, "-o", bench.index, "--threads", bench.threads, "--memory", MEMORY, under=LIMITED
    )
    base.unlink()
    search = ("search", bench.index, query, "--mmap", "--threads", 1, "-k", K, "-o", bench.scratch / "found.ivecs")
    drop_from_cache(bench.index)
    result["cold"] = rnnd(*search, under=LIMITED)
    result["warm"] = rnnd("eval", bench.index, query, "--truth", truth, "--mmap", "--threads", 1, under=LIMITED)[
        "points"
    ][0]
    result["info"] = rnnd("info", bench.index)
    bench.index.unlink()
    return {f"{ROWS:,} x {DIM}": result}


def shards(bench: Bench, data: DataSet) -> Result:
    """Compares the build and the searches of one whole index with those of an index in `SHARDS` shards."""
    sharded = bench.named("shards")
    methods = {"whole": bench.prepare(data), "sharded": sharded.prepare(data, "--shards", SHARDS)}
    for _ in range(2):
        for name, where in (("whole", bench), ("sharded", sharded)):
            methods[name].result.setdefault("defaults", []).append(where.evaluate(data)[0])
    results = side_by_side(methods, rounds=1, target=0.95)
    shutil.rmtree(sharded.index)
    return results


def spark(bench: Bench, data: DataSet) -> Result:
    """Times a sharded build and a k-NN join on Spark, from Parquet files, with two executors on this machine."""
    from pyspark.sql import SparkSession

    from rnnd.spark import build, knn_join

    for name, rows in (("base", data.base), ("query", data.query)):
        vectors = pa.FixedSizeListArray.from_arrays(rows.ravel(), rows.shape[1])
        table = pa.table({"id": np.arange(len(rows)), "embedding": vectors})
        pq.write_table(table, bench.scratch / f"{name}.parquet", row_group_size=10_000)
    os.environ.update(SPARK_LOCAL_IP="127.0.0.1", PYSPARK_PYTHON=sys.executable)
    settings = {"spark.driver.host": "127.0.0.1", "spark.driver.bindAddress": "127.0.0.1", "spark.ui.enabled": "false"}
    folder, joined = bench.named("spark"), []
    with SparkSession.builder.master("local-cluster[2,1,1024]").config(map=dict(settings)).getOrCreate() as session:
        base, queries = (session.read.parquet(str(bench.scratch / f"{name}.parquet")) for name in ("base", "query"))
        result = {
            "build_seconds": seconds(lambda: build(base, folder.index, shards=SHARDS)),
            "join_seconds": seconds(lambda: joined.append(knn_join(queries, folder.index, k=K).toArrow())),
        }
    found = joined[0].sort_by("query_key")["key"].to_numpy().reshape(-1, K)
    result |= {
        "values": data.base.size,
        "recall": data.recall(found, K),
        "command_line_recall": folder.evaluate(data)[0]["recall"],
    }
    shutil.rmtree(folder.index)
    return result
