"""What is measured. Each function returns plain data, for `report` and `plots` to show."""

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

# The paper's baselines are slow, so its experiments use at most this many rows, those of SIFT1M, unless told otherwise.
PAPER_ROWS = 1_000_000
SCHEDULES = ((1, 60), (2, 30), (4, 15), (10, 6))
DEGREE_LIMITS = (16, 32, 48, 64, 96)
SCALE_ROWS = (1_000_000, 10_000_000)


def builds(bench: Bench, data: DataSet) -> Result:
    """Build times beside SymphonyQG and hnswlib."""
    base = data.folder / "base.fvecs"
    results = {"rnnd": bench.prepare(data).result}
    # A short build feels the machine's swings most, so it is timed before, between and after the long ones.
    times = [results["rnnd"]["build_seconds"]]
    for name, build in (("SymphonyQG", peers.build_symphonyqg), ("hnswlib", peers.build_hnswlib)):
        results[name] = build(data, bench.threads).result
        times.append(bench.build(base)["build_seconds"])
    results["rnnd"]["build_seconds"] = fmean(times)
    return results


def race(bench: Bench, data: DataSet) -> Result:
    """Searches in both layouts beside SymphonyQG, zvec and hnswlib, and in hnswlib on rnnd's export."""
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
    """The four experiments of Ono and Matsui."""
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
    """Inner product, with sample queries and without, beside hnswlib."""
    fitted = bench.named("fitted").prepare(data, "--sample-queries", data.folder / "sample.fvecs")
    methods = {"rnnd": bench.prepare(data), "fitted": fitted, "hnswlib": peers.build_hnswlib(data, bench.threads)}
    methods["rnnd"].result["default"] = bench.evaluate(data)[0]
    return side_by_side(methods, rounds=2, target=0.95)


def database(bench: Bench, data: DataSet) -> Result:
    """Filters, mapping, cancelling and tuning."""
    return dict(driver("database", data.folder, bench.scratch))


def changes(bench: Bench, data: DataSet) -> Result:
    """Serving while rows come and go, beside hnswlib adding some of the same rows to the same start."""
    sampled, start = 5000, len(data.base) * 4 // 5
    # An export has hnswlib's own shape, and saves the minutes that its build would take.
    bench.build(data.folder / "base.fvecs", "--limit", start, "--layout", "lean")
    rnnd("export", bench.index, "--to", "hnswlib", "-o", bench.scratch / "export")
    theirs = peers.time_additions(bench.scratch / "export", data.base[start:][:sampled], len(data.base))
    return dict(driver("changes", data.folder)) | {"hnswlib_seconds_per_row": theirs / sampled}


def core(bench: Bench, data: DataSet) -> Result:
    """The core crates by themselves."""
    return dict(driver("core", data.folder))


def hosting(bench: Bench, data: DataSet) -> Result:
    """The reads of a build and of a search in steps, and how soon a search hears a cancel."""
    return dict(driver("hosting", data.folder))


def c(bench: Bench, data: DataSet) -> Result:
    """Single queries through the C library, in turns with the same queries from Rust."""
    bench.build(data.folder / "base.fvecs")
    program, headers = bench.scratch / "search-from-c", ROOT / "crates/rnnd-c/include"
    linking = [f"-L{RELEASE}", f"-Wl,-rpath,{RELEASE}", "-lrnnd_c"]
    subprocess.run(["cc", "-O2", f"-I{headers}", ROOT / "benches/c/search.c", "-o", program, *linking], check=True)
    return dict(driver("c", data.folder, bench.index, program))


def documents(bench: Bench, data: DataSet) -> Result:
    """Searches per label and pages from a cursor, beside plain searches for as many rows."""
    return dict(driver("documents", data.folder))


def exact(bench: Bench, data: DataSet) -> Result:
    """The best of two turns at brute force, beside Faiss's flat index."""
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
    """The graph of 15 neighbours, beside pynndescent at the narrowest lists that match its recall. Also the
    pairs and the duplicates within a radius at which a fifth of the rows have a partner."""
    import pynndescent

    k, base = 15, data.base
    sample = np.random.default_rng(0).choice(len(base), 1000, replace=False)
    truth = exact_neighbors(base, base[sample])[:, 1 : k + 1]
    output = bench.scratch / "knn.ivecs"
    ours = rnnd("knn", data.folder / "base.fvecs", "-k", k, "-o", output, "--threads", bench.threads)
    ours["recall"] = recall(base, base[sample], truth, read_vecs(output)[sample])

    pynndescent.NNDescent(base[:3000], n_neighbors=k + 1, n_jobs=bench.threads)  # compiles it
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
    """128 bytes a row, near 64 overlapping sheets of 16 dimensions: about the local dimension of SIFT descriptors."""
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
    base, query = bench.scratch / "synthetic.u8bin", bench.scratch / "query.u8bin"
    write_synthetic(base, SCALE_ROWS[-1], 1)
    write_synthetic(query, 200, 2)
    result, short_builds = {}, []
    for rows in SCALE_ROWS:
        built = bench.build(base, "--limit", rows, "--layout", "lean")
        curve = rnnd("eval", bench.index, query, "--beam", "20,40,96,200")["points"]
        result[str(rows)] = built | {"curve": curve, "code_bytes": rnnd("info", bench.index)["code_bytes"]}
        # A long build averages out the machine's swings, so the one that it is compared with must as well.
        short_builds += [
            bench.build(base, "--limit", SCALE_ROWS[0], "--layout", "lean")["build_seconds"] for _ in range(2)
        ]
    result[str(SCALE_ROWS[0])]["build_seconds"] = fmean(short_builds)
    base.unlink()
    return result
