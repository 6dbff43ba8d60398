"""Runs the benchmarks, and writes their tables and plots. It needs Linux.

By default the benchmarks run on stand-ins: data sets that are made locally in place of the published ones. Making most
of them needs Debian, because their sources are Debian packages.
"""

import argparse
import json
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from . import cores, experiments, filters, kernels, large, package, plots, report, vector_stores
from .data import CACHE, PRODUCT_SETS, RECIPES, DataSet
from .ours import ROOT, Bench
from .sweeps import Result

# The data sets on which rnnd's builds and searches are compared with those of other libraries.
RACED = ["photo-sift", "gloss", "photo-gist", "fashion", "sentences", "activations", "tokens"]
# Each experiment, with the stand-ins that it runs on by default. An experiment with an empty list takes no data set.
STAND_INS = {
    "builds": RACED,
    "race": RACED,
    "paper": ["photo-sift", "fashion"],
    "filters": ["photo-sift", "gloss", "sentences"],
    "database": ["gloss", "photo-sift"],
    "changes": ["photo-sift"],
    "product": list(PRODUCT_SETS),
    "exact": ["photo-sift", "gloss", "photo-gist", "fashion"],
    "knn": ["gloss", "fashion"],
    "core": ["gloss"],
    "hosting": ["fashion", "photo-sift"],
    "c": ["gloss"],
    "documents": ["gloss", "photo-sift"],
    "package": ["gloss"],
    "langchain": ["gloss"],
    "shards": ["photo-sift", "gloss"],
    "spark": ["gloss"],
    "cores": ["photo-sift"],
    "kernels": [],
    "scale": [],
    "memory": [],
}


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="benches/run", description=__doc__)
    parser.add_argument("--only", nargs="*", choices=STAND_INS, help="experiments to run; with none, only redraw")
    parser.add_argument("--data", nargs="+", help="TEXMEX folders, ann-benchmarks HDF5 files or names of stand-ins")
    parser.add_argument("--out", type=Path, help="a folder for all output, which then leaves the docs alone")
    parser.add_argument("--threads", type=int, default=len(os.sched_getaffinity(0)), help="threads for every build")
    parser.add_argument("--pin", action="store_true", help="pin build threads, physical cores before their siblings")
    parser.add_argument(
        "--paper-rows", type=int, default=experiments.PAPER_ROWS, help="most rows for the paper's experiments"
    )
    args = parser.parse_args()
    if not args.out and not set(args.data or []) <= {*RECIPES, *PRODUCT_SETS}:
        parser.error("your own data needs --out, since the docs describe the stand-ins")
    if args.only is None:
        args.only = [name for name in STAND_INS if not args.data or (STAND_INS[name] and name != "product")]
    return args


def confine_to_physical_cores(threads: int) -> None:
    """Restricts this process and its children to `threads` CPUs, so that other libraries get the same ones as rnnd.

    One CPU of each physical core is taken before any second hyperthread is.
    """

    def rank(cpu: int) -> tuple[int, int]:
        siblings = Path(f"/sys/devices/system/cpu/cpu{cpu}/topology/thread_siblings_list").read_text()
        return int(siblings.replace("-", ",").split(",")[0]) != cpu, cpu

    cpus = sorted(os.sched_getaffinity(0), key=rank)[:threads]
    for thread in os.listdir("/proc/self/task"):
        os.sched_setaffinity(int(thread), cpus)


def measure(args: argparse.Namespace, bench: Bench, folder: Path) -> None:
    on_data: dict[str, Callable[[Bench, DataSet], Result]] = {
        "builds": experiments.builds,
        "race": experiments.race,
        "paper": experiments.paper,
        "filters": filters.measure,
        "database": experiments.database,
        "changes": experiments.changes,
        "product": experiments.product,
        "exact": experiments.exact,
        "knn": experiments.knn,
        "core": experiments.core,
        "hosting": experiments.hosting,
        "c": experiments.c,
        "documents": experiments.documents,
        "package": package.measure,
        "langchain": vector_stores.measure,
        "shards": large.shards,
        "spark": large.spark,
        "cores": cores.measure,
    }
    without_data: dict[str, Callable[[Bench], Result]] = {
        "kernels": kernels.measure,
        "scale": experiments.scale,
        "memory": large.memory,
    }
    for name in args.only:
        if not STAND_INS[name]:
            print(name, flush=True)
            record(folder / f"{name}.json", without_data[name](bench))
            continue
        for source in args.data or STAND_INS[name]:
            data = DataSet.open(source).head(args.paper_rows) if name == "paper" else DataSet.open(source)
            print(f"{name} on {data.name}", flush=True)
            record(folder / f"{name}.json", {data.name: on_data[name](bench, data)})


def record(path: Path, results: Result) -> None:
    """Merges `results` into the JSON file at `path`, rounded to five significant digits.

    The file's other top-level entries are kept, so that a long run can be done in parts.
    """
    earlier = json.loads(path.read_text()) if path.exists() else {}
    rounded = json.loads(json.dumps(results), parse_float=lambda text: float(f"{float(text):.5g}"))
    path.write_text(json.dumps(earlier | rounded, separators=(",", ":")) + "\n")


def main() -> None:
    args = parse()
    results_folder, plots_folder = args.out or ROOT / "benches/results", args.out or ROOT / "docs/plots"
    for folder in (results_folder, plots_folder, CACHE):
        folder.mkdir(parents=True, exist_ok=True)
    if args.pin:
        confine_to_physical_cores(args.threads)
    with tempfile.TemporaryDirectory(dir=CACHE) as scratch:
        measure(args, Bench(Path(scratch) / "index.rnnd", args.threads, args.pin), results_folder)

    paths = {name: results_folder / f"{name}.json" for name in STAND_INS}
    results = {name: json.loads(path.read_text()) for name, path in paths.items() if path.exists()}
    tables = report.projections(results) if {"cores", "scale", "memory", "spark"} <= set(results) else {}
    for name, result in results.items():
        tables |= getattr(report, name)(result)
        if name in ("filters", "paper"):
            getattr(plots, name)(result, plots_folder)
    if {"builds", "race"} <= set(results):
        both = {
            name: race | {"builds": results["builds"][name]}
            for name, race in results["race"].items()
            if name in results["builds"]
        }
        plots.race(both, plots_folder)
    if report.HEADLINE_EXPERIMENTS <= set(results):
        tables |= report.headline(results)
    if args.out:
        (args.out / "tables.md").write_text("".join(f"## {name}\n\n{table}\n" for name, table in tables.items()))
    else:
        for page in ("README.md", "docs/benchmarks.md", "docs/large-data.md", "docs/python.md"):
            report.fill(ROOT / page, tables)


if __name__ == "__main__":
    main()
