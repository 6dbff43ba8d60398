"""The experiments that are short enough to need no module of their own.

Each experiment returns its figures as plain data, which `report` turns into tables and `plots` into plots.
"""

import subprocess
import time
from dataclasses import replace
from pathlib import Path
from statistics import fmean

import faiss
import numpy as np

from . import paper_peers, peers, zvec_peer
from .data import LARGE_K, DataSet, K, exact_neighbors, read_vecs, recall, write_vecs
from .ours import RELEASE, ROOT, Bench, driver, rnnd
from .sweeps import Built, Result, seconds, side_by_side

# "The paper" is Ono and Matsui's, on Relative NN-Descent (2023). Its baselines are slow to build, so by default its
# experiments use at most this many rows, which is the size of SIFT1M.
PAPER_ROWS = 1_000_000
# The paper's pairs (T1, T2): a build has T1 rounds, each of which updates every vertex's neighbours T2 times.
SCHEDULES = ((1, 60), (2, 30), (4, 15), (10, 6))
# The paper's values of K, which is the most edges of a vertex that a search follows.
DEGREE_LIMITS = (16, 32, 48, 64, 96)
SCALE_ROWS = (1_000_000, 10_000_000)


def builds(bench: Bench, data: DataSet) -> Result:
    """Times the builds of rnnd, SymphonyQG and hnswlib."""
    base = data.folder / "base.fvecs"
    results = {"rnnd": bench.prepare(data).result}
    # A slow spell of the machine can cover the whole of rnnd's short build. So that build is timed before, between and
    # after the other libraries' long builds, and the mean counts.
    times = [results["rnnd"]["build_seconds"]]
    for name, build in (("SymphonyQG", peers.build_symphonyqg), ("hnswlib", peers.build_hnswlib)):
        results[name] = build(data, bench.threads).result
        times.append(bench.build(base)["build_seconds"])
    results["rnnd"]["build_seconds"] = fmean(times)
    return results


def race(bench: Bench, data: DataSet) -> Result:
    """Measures the search curves of rnnd's two layouts, SymphonyQG, zvec and hnswlib.

    "export" is hnswlib searching rnnd's graph. "large_k" holds the curves of searches for `LARGE_K` neighbours.
    """
    methods = {"rnnd lean": bench.named("lean").prepare(data, "--layout", "lean"), "rnnd": bench.prepare(data)}
    methods["rnnd"].result["default"] = bench.evaluate(data)[0]
    rnnd("export", bench.index, "--to", "hnswlib", "-o", bench.scratch / "export")
    symphonyqg, hnswlib = peers.kept_indexes(data, bench.threads)

    def rivals(data: DataSet) -> dict[str, Built]:
        searches = {
            "SymphonyQG": peers.search_symphonyqg(data, symphonyqg),
            "hnswlib": peers.search_hnswlib(data, hnswlib),
        }
        return {name: Built({}, search) for name, search in searches.items()}

    export = Built({}, peers.search_hnswlib(data, peers.load_hnswlib(data, bench.scratch / "export")))
    collection = zvec_peer.kept_collection(data, bench.threads)
    zvecs = {f"zvec {rerank}": Built({}, zvec_peer.search(data, collection, rerank)) for rerank in zvec_peer.RERANKS}
    results = side_by_side(methods | rivals(data) | zvecs | {"export": export}, rounds=2)
    results["zvec"] = {name: results.pop(name) for name in zvecs}
    results["SymphonyQG"]["bytes"] = peers.kept_path(data, "symphonyqg").stat().st_size
    many = replace(data, k=LARGE_K)
    large = side_by_side({"rnnd": Built({}, bench.search(many))} | rivals(many), rounds=2, target=0.95, k=LARGE_K)
    return results | {"large_k": large}


def paper(bench: Bench, data: DataSet) -> Result:
    """Repeats the paper's four experiments: speed beside its baselines, degrees, `SCHEDULES` and `DEGREE_LIMITS`."""
    schedules = {
        f"T1={t1}, T2={t2}": bench.named(f"t1-{t1}").prepare(data, "--preset", "paper", "--t1", t1, "--t2", t2)
        for t1, t2 in SCHEDULES
    }
    limits = {str(limit): Built({}, bench.named("t1-4").search(data, "--max-degree", limit)) for limit in DEGREE_LIMITS}
    methods = {"rnnd": bench.prepare(data), **paper_peers.baselines(data, bench.threads)}
    results = side_by_side(methods | schedules | limits, rounds=1)
    published = results["T1=4, T2=15"]
    return {
        "methods": {"rnnd paper": published} | {name: results[name] for name in methods},
        "limits": {name: results[name]["curve"] for name in limits} | {"unlimited": published["curve"]},
        "schedules": {name: results[name] for name in schedules},
    }


def product(bench: Bench, data: DataSet) -> Result:
    """Races hnswlib under inner product. The index called "fitted" is built with sample queries."""
    fitted = bench.named("fitted").prepare(data, "--sample-queries", data.folder / "sample.fvecs")
    methods = {"rnnd": bench.prepare(data), "fitted": fitted, "hnswlib": peers.build_hnswlib(data, bench.threads)}
    methods["rnnd"].result["default"] = bench.evaluate(data)[0]
    return side_by_side(methods, rounds=2, target=0.95)


def database(bench: Bench, data: DataSet) -> Result:
    """Measures filters that are used once, range search, opening a file, cancelling a build, and tuning."""
    return dict(driver("database", data.folder, bench.scratch))


def changes(bench: Bench, data: DataSet) -> Result:
    """Measures searches while another thread adds the last fifth of the rows and removes as many.

    For comparison, hnswlib adds some of the same rows to an index of the first four fifths.
    """
    sampled, start = 5000, len(data.base) * 4 // 5
    # hnswlib starts from rnnd's export, which has the same structure as its own index and is minutes quicker to make.
    bench.build(data.folder / "base.fvecs", "--limit", start, "--layout", "lean")
    rnnd("export", bench.index, "--to", "hnswlib", "-o", bench.scratch / "export")
    theirs = peers.time_additions(bench.scratch / "export", data.base[start:][:sampled], len(data.base))
    return dict(driver("changes", data.folder)) | {"hnswlib_seconds_per_row": theirs / sampled}


def core(bench: Bench, data: DataSet) -> Result:
    """Times a build and searches in the core crates alone, and then through the `rnnd` crate."""
    return dict(driver("core", data.folder))


def hosting(bench: Bench, data: DataSet) -> Result:
    """Counts how often builds and searches read a host's rows, and times how soon a cancelled search returns."""
    return dict(driver("hosting", data.folder))


def c(bench: Bench, data: DataSet) -> Result:
    """Times single queries from a C program, in turns with the same queries from Rust."""
    bench.build(data.folder / "base.fvecs")
    program, headers = bench.scratch / "search-from-c", ROOT / "crates/rnnd-c/include"
    linking = [f"-L{RELEASE}", f"-Wl,-rpath,{RELEASE}", "-lrnnd_c"]
    subprocess.run(["cc", "-O2", f"-I{headers}", ROOT / "benches/c/search.c", "-o", program, *linking], check=True)
    return dict(driver("c", data.folder, bench.index, program))


def documents(bench: Bench, data: DataSet) -> Result:
    """Times searches for one row of each label, and a cursor's pages, beside plain searches for as many rows."""
    return dict(driver("documents", data.folder))


def exact(bench: Bench, data: DataSet) -> Result:
    """Times exact search in rnnd and in Faiss's flat index. The better of two turns counts."""
    flat = faiss.IndexFlatL2(data.base.shape[1])
    flat.add(data.base)
    faiss.omp_set_num_threads(bench.threads)
    write_vecs(bench.scratch / "query.fvecs", data.query)
    files = (data.folder / "base.fvecs", bench.scratch / "query.fvecs", "-o", bench.scratch / "truth.ivecs")
    ours, theirs = [], []
    for _ in range(2):
        ours.append(rnnd("truth", *files, "-k", K, "--threads", bench.threads)["seconds"])
        theirs.append(seconds(lambda: flat.search(data.query, K)))
    return {"rnnd": min(ours), "faiss": min(theirs)}


def knn(bench: Bench, data: DataSet) -> Result:
    """Times the three joins: the graph of each row's 15 nearest neighbours, near pairs, and duplicates.

    pynndescent makes the same graph, with the smallest `n_neighbors` that matches rnnd's recall. The radius for pairs
    and duplicates is the distance within which a fifth of the rows have another row.
    """
    import pynndescent

    k, base = 15, data.base
    sample = np.random.default_rng(0).choice(len(base), 1000, replace=False)
    truth = exact_neighbors(base, base[sample])[:, 1 : k + 1]
    output = bench.scratch / "knn.ivecs"
    ours = rnnd("knn", data.folder / "base.fvecs", "-k", k, "-o", output, "--threads", bench.threads)
    ours["recall"] = recall(base, base[sample], truth, read_vecs(output)[sample])

    # pynndescent compiles its functions in its first call, which is therefore not timed.
    pynndescent.NNDescent(base[:3000], n_neighbors=k + 1, n_jobs=bench.threads)
    for width in (k + 1, 20, 25, 30, 40, 60):
        start = time.perf_counter()
        found = pynndescent.NNDescent(base, n_neighbors=width, n_jobs=bench.threads).neighbor_graph[0]
        theirs = {"seconds": time.perf_counter() - start, "width": width}
        theirs["recall"] = recall(base, base[sample], truth, found[sample, 1 : k + 1])
        if theirs["recall"] >= ours["recall"] - 0.002:
            break
    radius = float(np.quantile(((base[sample].astype("f8") - base[truth[:, 0]]) ** 2).sum(axis=1), 0.2))
    flags = (data.folder / "base.fvecs", "--radius", radius, "--threads", bench.threads)
    joins = {name: rnnd(name, *flags, "-o", bench.scratch / "join.csv") for name in ("pairs", "dedup")}
    return {"rnnd": ours, "pynndescent": theirs} | joins


def write_synthetic(path: Path, rows: int, seed: int) -> None:
    """Writes `rows` random vectors of 128 bytes to a u8bin file.

    The vectors lie near 64 overlapping flat clusters, which are the same for every `seed`. Each cluster has 16
    dimensions, which is about the intrinsic dimension of SIFT descriptors.
    """
    shape, rng, block = np.random.default_rng(0), np.random.default_rng(seed), 1 << 16
    centers = (128 + 16 * shape.normal(size=(64, 128))).astype(np.float32)
    axes = (6 * shape.normal(size=(64, 16, 128))).astype(np.float32)
    with path.open("wb") as file:
        file.write(np.array([rows, 128], np.uint32).tobytes())
        for start in range(0, rows, block):
            points = centers[:, None] + rng.standard_normal((64, block // 64, 16), np.float32) @ axes
            noisy = points.reshape(block, 128).clip(0, 250).astype(np.uint8) + rng.integers(
                0, 6, (block, 128), np.uint8
            )
            file.write(noisy[rng.permutation(block)[: rows - start]].tobytes())


def scale(bench: Bench) -> Result:
    """Measures how a build's time, memory and recall change between the sizes in `SCALE_ROWS`, on synthetic rows."""
    base, query = bench.scratch / "synthetic.u8bin", bench.scratch / "query.u8bin"
    write_synthetic(base, SCALE_ROWS[-1], 1)
    write_synthetic(query, 200, 2)
    result, short_builds = {}, []
    for rows in SCALE_ROWS:
        built = bench.build(base, "--limit", rows, "--layout", "lean")
        curve = rnnd("eval", bench.index, query, "--beam", "20,40,96,200")["points"]
        result[str(rows)] = built | {"curve": curve, "code_bytes": rnnd("info", bench.index)["code_bytes"]}
        # The largest build is long enough to average out the machine's changes of speed. The smallest is not, so it is
        # repeated, and its mean time counts.
        short_builds += [
            bench.build(base, "--limit", SCALE_ROWS[0], "--layout", "lean")["build_seconds"] for _ in range(2)
        ]
    result[str(SCALE_ROWS[0])]["build_seconds"] = fmean(short_builds)
    base.unlink()
    return result
