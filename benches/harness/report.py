"""Turns the benchmarks' results into the Markdown tables in the docs.

Most functions are named after an experiment. Such a function takes the experiment's results, keyed by data set, and
returns tables by name. `fill` writes the table called NAME between a page's `<!-- NAME -->` and `<!-- end -->`.
"""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from .cores import Phase, billion_rows
from .data import TARGETS, Point, at_recall
from .sweeps import Result

# A table's rows. Each has a title, and a function that formats the row's cell from the results of one column.
Rows = dict[str, Callable[[Any], str]]
HEADLINE_EXPERIMENTS = {"builds", "race", "knn", "kernels"}


def table(columns: Result, rows: Rows) -> str:
    lines = [["", *columns], ["---"] + ["---:"] * len(columns)]
    lines += [
        [title, *(cell(column).replace("nan", "-") for column in columns.values())] for title, cell in rows.items()
    ]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def at_targets(ours: Result, theirs: Result, field: str = "qps") -> str:
    return " / ".join(
        f"{at_recall(ours['curve'], at, field) / at_recall(theirs['curve'], at, field):.2f}" for at in TARGETS
    )


def speed(method: Result, field: str = "qps") -> float:
    return at_recall(method["curve"], 0.95, field)


def build_ratio(builds: Result, theirs: str) -> str:
    return f"{builds[theirs]['build_seconds'] / builds['rnnd']['build_seconds']:.0f}x"


def single_over(methods: Result, theirs: str, ours: str = "rnnd", recall: float = 0.95) -> str:
    ratio = at_recall(methods[ours]["curve"], recall, "single_qps") / at_recall(methods[theirs]["curve"], recall)
    return "-" if math.isnan(ratio) else f"{ratio:.1f}x"


def zvec_speed(methods: Result, recall: float) -> float:
    """Returns the queries a second of zvec's fastest setting at `recall`, or NaN if no setting reaches that recall."""
    speeds = (at_recall(setting["curve"], recall) for setting in methods.get("zvec", {}).values())
    return max((qps for qps in speeds if not math.isnan(qps)), default=math.nan)


def single_over_zvec(methods: Result, recall: float) -> str:
    ratio = at_recall(methods["rnnd"]["curve"], recall, "single_qps") / zvec_speed(methods, recall)
    return "-" if math.isnan(ratio) else f"{ratio:.1f}x"


def beyond_vectors(ours: Result) -> str:
    return f"{(ours['bytes'] - ours['part_bytes']['rows']) / ours['vectors']:,.0f}"


def headline(results: Result) -> dict[str, str]:
    """Makes the README's summary. `results` is keyed by experiment, and must hold those in `HEADLINE_EXPERIMENTS`."""

    def compared(ratios: Mapping[str, Iterable[float]]) -> str:
        """Formats the range of rnnd's speed over each library's. A library without a measured ratio is left out."""

        def short(ratio: float) -> str:
            return f"{ratio:.0f}" if ratio >= 10 else f"{ratio:.1f}"

        measured = {name: [one for one in values if not math.isnan(one)] for name, values in ratios.items()}
        return ", and ".join(
            f"{short(min(values))} to {short(max(values))} times as fast as {name}"
            for name, values in measured.items()
            if values
        )

    def shape(name: str) -> str:
        built = results["builds"][name]["rnnd"]
        return f"{built['vectors']:,} vectors of {built['dim']:,} dimensions"

    largest = max(results["builds"], key=lambda name: results["builds"][name]["rnnd"]["vectors"])
    joined, joins = next(iter(results["knn"].items()))
    over_pynndescent = (r["pynndescent"]["seconds"] / r["rnnd"]["seconds"] for r in results["knn"].values())
    # In the kernels' table, a line's first figure is for the best instruction set, and its last one is SimSIMD's.
    over_simsimd = (
        float(ours) / float(theirs)
        for ours, theirs in re.findall(
            r"a pair \| ([\d.]+) .*\| ([\d.]+) \|$", results["kernels"]["table"], re.MULTILINE
        )
    )
    builds, races, rivals = results["builds"].values(), results["race"].values(), ("hnswlib", "SymphonyQG")
    building = {name: [r[name]["build_seconds"] / r["rnnd"]["build_seconds"] for r in builds] for name in rivals}
    searching = {name: [speed(r["rnnd"], "single_qps") / speed(r[name]) for r in races] for name in rivals}
    searching["zvec"] = [speed(r["rnnd"], "single_qps") / zvec_speed(r, 0.95) for r in races]
    lines = {
        "**Building**": f"{shape(largest)} in {results['builds'][largest]['rnnd']['build_seconds']:.1f} s. "
        f"{compared(building)}.",
        "**Searching**": f"{compared(searching)}.",
        "**[De-duplication](docs/duplicates.md)**": f"{shape(joined)} in {joins['dedup']['seconds']:.1f} s. "
        f"Every vector's nearest neighbours, {compared({'pynndescent': over_pynndescent})}.",
        "**[Distance kernels](docs/benchmarks.md#kernels)**": "One dot product of `f32`, `f16`, `bf16` or `i8`, "
        f"{compared({'SimSIMD': over_simsimd})}.",
    }
    return {
        "headline": "| Job | Speed |\n|---|---|\n" + "".join(f"| {job} | {text} |\n" for job, text in lines.items())
    }


def builds(results: Result) -> dict[str, str]:
    rows: Rows = {
        "build time": lambda r: f"{r['rnnd']['build_seconds']:.1f} s",
        "build speed over hnswlib": lambda r: build_ratio(r, "hnswlib"),
        "build speed over SymphonyQG": lambda r: build_ratio(r, "SymphonyQG"),
        "peak memory of a build: bytes a row, beyond the vectors": lambda r: (
            f"{r['rnnd']['peak_bytes'] / r['rnnd']['vectors'] - 4 * r['rnnd']['dim']:,.0f}"
        ),
    }
    return {"builds": table(results, rows)}


def race(results: Result) -> dict[str, str]:
    rows: Rows = {
        "rows x dimensions": lambda r: f"{r['rnnd']['vectors']:,} x {r['rnnd']['dim']:,}",
        "queries a second, one at a time, at recall 0.95": lambda r: f"{speed(r['rnnd'], 'single_qps'):,.0f}",
        "speed over hnswlib's, at 0.95": lambda r: single_over(r, "hnswlib"),
        "speed over zvec's, at 0.95": lambda r: single_over_zvec(r, 0.95),
        "speed over zvec's, at 0.99": lambda r: single_over_zvec(r, 0.99),
        "speed over SymphonyQG's, at 0.95": lambda r: single_over(r, "SymphonyQG"),
        "speed over SymphonyQG's, at 0.99": lambda r: single_over(r, "SymphonyQG", recall=0.99),
        "speed over SymphonyQG's, for k = 100 at 0.95": lambda r: single_over(r["large_k"], "SymphonyQG"),
        "index bytes a row, beyond the vectors": lambda r: beyond_vectors(r["rnnd"]),
        "index size over SymphonyQG's": lambda r: f"{r['rnnd']['bytes'] / r['SymphonyQG']['bytes']:.2f}",
        "batch speed over SymphonyQG's, at 0.90 / 0.95 / 0.99": lambda r: at_targets(r["rnnd"], r["SymphonyQG"]),
        "latency at 0.95, p50 / p99 (µs)": lambda r: " / ".join(
            f"{speed(r['rnnd'], f'latency_p{at}_us'):.0f}" for at in (50, 99)
        ),
        "recall with the default beam": lambda r: f"{r['rnnd']['default']['recall']:.3f}",
        "lean: speed over SymphonyQG's, at 0.95": lambda r: single_over(r, "SymphonyQG", "rnnd lean"),
        "lean: index bytes a row, beyond the vectors": lambda r: beyond_vectors(r["rnnd lean"]),
        "hnswlib's speed on the export, over that on a graph that it built, at 0.95": lambda r: (
            f"{speed(r['export']) / speed(r['hnswlib']):.2f}"
        ),
    }
    return {"race": table(results, rows)}


def filters(results: Result) -> dict[str, str]:
    def span(value: Callable[[Result], float], form: str) -> Callable[[Result], str]:
        def cell(result: Result) -> str:
            values = [value(case) for cases in result.values() for case in cases]
            return f"{min(values):{form}} to {max(values):{form}}"

        return cell

    rows: Rows = {
        "speed over Faiss's best": span(lambda case: case["speeds"]["rnnd"] / case["speeds"]["Faiss"], ".1f"),
        "recall with the default beam": span(lambda case: case["default_recall"], ".3f"),
        "making a filter (ms)": span(lambda case: 1e3 * case["filter_seconds"], ".1f"),
        "its bytes for each allowed row": span(lambda case: case["filter_bytes"], ".0f"),
        "the same after many searches": span(lambda case: case["used_filter_bytes"], ".0f"),
        "making it with its own graph (s)": span(lambda case: case["graph_seconds"], ".2f"),
        "its bytes for each allowed row, with that graph": span(lambda case: case["graph_bytes"], ",.0f"),
    }
    return {"filters": table(results, rows)}


def product(results: Result) -> dict[str, str]:
    def over_hnswlib(name: str) -> Callable[[Result], str]:
        return lambda r: f"{speed(r[name], 'single_qps') / speed(r['hnswlib']):.1f}x"

    rows: Rows = {
        "recall with the default beam": lambda r: f"{r['rnnd']['default']['recall']:.3f}",
        "speed over hnswlib's, one query at a time, at recall 0.95": over_hnswlib("rnnd"),
        "the same with sample queries": over_hnswlib("fitted"),
        "build time: rnnd / with sample queries / hnswlib (s)": lambda r: " / ".join(
            f"{r[name]['build_seconds']:.1f}" for name in ("rnnd", "fitted", "hnswlib")
        ),
    }
    return {"product": table(results, rows)}


def paper(results: Result) -> dict[str, str]:
    def mean_degrees(name: str) -> Callable[[Result], str]:
        def cell(result: Result) -> str:
            counts = result["methods"][name]["out_degree_histogram"]
            means = (
                np.average(np.minimum(np.arange(len(counts)), limit), weights=counts)
                for limit in (16, 32, 48, 64, math.inf)
            )
            return " / ".join(f"{mean:.1f}" for mean in means)

        return cell

    def builds_over(name: str) -> Callable[[Result], str]:
        return lambda r: f"{r['methods'][name]['build_seconds'] / r['methods']['rnnd paper']['build_seconds']:.1f}x"

    def distances(curve: list[Point], target: float) -> str:
        return f"{at_recall(curve, target, 'distance_evals', 'recall_at_1'):.0f}"

    def schedule(name: str) -> Callable[[Result], str]:
        return lambda r: distances(r["schedules"][name]["curve"], 0.99)

    def compared_recalls(result: Result) -> tuple[float, float]:
        """Returns the lowest recall@1 that the curves of all the degree limits cover, and a high recall@1."""
        lowest = max(curve[0]["recall_at_1"] for curve in result["limits"].values())
        return lowest, max(lowest, 0.99)

    def limit(name: str) -> Callable[[Result], str]:
        return lambda r: " / ".join(distances(r["limits"][name], target) for target in compared_recalls(r))

    first = next(iter(results.values()))
    tables: dict[str, Rows] = {
        "baselines": {f"build speed over {name}": builds_over(name) for name in ("NN-Descent", "NSG", "HNSW")},
        "degrees": {name: mean_degrees(name) for name in ("rnnd paper", "rnnd", "NSG", "HNSW", "NN-Descent")},
        "schedules": {name: schedule(name) for name in first["schedules"]},
        "limits": {"recall@1": lambda r: " / ".join(f"{recall:.2f}" for recall in compared_recalls(r))}
        | {f"K={name}": limit(name) for name in first["limits"]},
    }
    return {name: table(results, rows) for name, rows in tables.items()}


def database(results: Result) -> dict[str, str]:
    def filters(result: Result, field: str, pick: Callable[[list[float]], float]) -> str:
        shares = dict.fromkeys(case["share"] for case in result["filters"])
        return " / ".join(
            f"{pick([case[field] for case in result['filters'] if case['share'] == share]):.2f}" for share in shares
        )

    rows: Rows = {
        "filtered recall, with 50 / 10 / 1 / 0.1% allowed (worst case)": lambda r: filters(r, "recall", min),
        "filtered time, over that of an exact search with the same filter (worst case)": lambda r: filters(
            r, "time_over_scan", max
        ),
        "range search: recall": lambda r: f"{r['range_recall']:.3f}",
        "opening: mapped / loaded (ms)": lambda r: f"{1e3 * r['map_seconds']:.2f} / {1e3 * r['load_seconds']:.0f}",
        "longest wait for a cancelled build to return (ms)": lambda r: f"{1e3 * r['cancel_seconds']:.0f}",
        "recall on unseen queries, tuned to 0.95 / 0.99": lambda r: " / ".join(
            f"{recall:.3f}" for recall in r["tuned_recalls"]
        ),
    }
    return {"database": table(results, rows)}


def changes(results: Result) -> dict[str, str]:
    result = next(iter(results.values()))
    rows: Rows = {
        "search latency, p50 / p99.9 (ms)": lambda r: f"{1e3 * r['latency_p50']:.2f} / {1e3 * r['latency_p999']:.2f}",
        "recall at the end / of a fresh build": lambda r: f"{r['recall']:.3f} / {result['fresh_recall']:.3f}",
        "adding a row and removing one (µs)": lambda r: f"{1e6 * r['seconds_per_row']:.0f}",
        "that time over hnswlib's for adding one": lambda r: (
            f"{r['seconds_per_row'] / result['hnswlib_seconds_per_row']:.2f}"
        ),
    }
    due = f"\nJust before a rebuild is due, search at recall 0.95 has {result['speed_when_due']:.2f} of a fresh index's speed.\n"
    return {"changes": table({f"batches of {int(size):,}": run for size, run in result["batches"].items()}, rows) + due}


def exact(results: Result) -> dict[str, str]:
    rows: Rows = {
        "`rnnd truth` (s)": lambda r: f"{r['rnnd']:.2f}",
        "speed over Faiss's flat index": lambda r: f"{r['faiss'] / r['rnnd']:.1f}x",
    }
    return {"exact": table(results, rows)}


def kernels(results: Result) -> dict[str, str]:
    def cell(line: str) -> Callable[[Result], str]:
        return lambda r: f"{r[line]['cycles']:.1f} for {r[line]['terms']} ({r[line]['terms'] / r[line]['cycles']:.0f})"

    estimates = results["estimates"]
    rows: Rows = {line: cell(line) for line in estimates["neon"]}
    return {"kernels": results["table"], "estimates": table(estimates, rows)}


def core(results: Result) -> dict[str, str]:
    rows: Rows = {
        "core crates' build time over `rnnd`'s": lambda r: f"{r['build_seconds'][0] / r['build_seconds'][1]:.2f}",
        "their search time over `rnnd`'s": lambda r: f"{r['search_seconds'][0] / r['search_seconds'][1]:.2f}",
    }
    return {"core": table(results, rows)}


def hosting(results: Result) -> dict[str, str]:
    def in_both_layouts(cell: Callable[[Result], str]) -> Callable[[Result], str]:
        return lambda r: " / ".join(cell(r[layout]) for layout in ("fast", "lean"))

    def build_reads(layout: Result) -> tuple[int, int]:
        """Returns the number of calls of `read` in all phases of a build, and the number of rows in those calls."""
        calls, rows = np.sum(list(layout["build_reads"].values()), axis=0)
        return calls, rows

    cells: Rows = {
        "a build's calls of `read`": lambda r: f"{build_reads(r)[0]:,}",
        "rows in such a call": lambda r: f"{build_reads(r)[1] / build_reads(r)[0]:.0f}",
        "searches that take at most two rounds of reads": lambda r: f"{r['rounds']['share_within_two']:.1%}",
        "rows that a search reads": lambda r: f"{r['rounds']['rows']:.0f}",
        "from a cancel to the return, p99 (µs)": lambda r: f"{r['cancel_us'][1]:.0f}",
    }
    return {"hosting": table(results, {title: in_both_layouts(cell) for title, cell in cells.items()})}


def c(results: Result) -> dict[str, str]:
    return {"c": table(results, {"C's time over Rust's": lambda r: f"{r['c_seconds'] / r['rust_seconds']:.2f}"})}


def documents(results: Result) -> dict[str, str]:
    def over(method: str, plain: str) -> Callable[[Result], str]:
        return lambda r: f"{r[method]['seconds'] / r[plain]['seconds']:.2f}"

    rows: Rows = {
        "time for ten documents, over that for ten rows": over("ten_documents", "ten_rows"),
        "a cursor's first page, over a search for ten": over("first_page", "ten_rows"),
        "ten pages of ten, over a search for a hundred": over("ten_pages", "hundred_rows"),
    }
    return {"documents": table(results, rows)}


def package(results: Result) -> dict[str, str]:
    def script(at: int) -> Callable[[Result], str]:
        return lambda r: f"{r['scripts'][at]['seconds']:.1f} s, {r['scripts'][at]['recall']:.3f}"

    rows: Rows = {
        "one query from Rust / Python (µs)": lambda r: " / ".join(f"{1e6 * time:.1f}" for time in r["query_seconds"]),
        "build from Rust / Python (s)": lambda r: " / ".join(f"{time:.2f}" for time in r["build_seconds"]),
        "`import rnnd`, after NumPy (ms)": lambda r: f"{1e3 * r['import_seconds']:.0f}",
        "the script on hnswlib: time, recall": script(0),
        "the script on `rnnd.hnswlib`: time, recall": script(1),
    }
    return {"package": table(results, rows)}


def langchain(results: Result) -> dict[str, str]:
    def query(field: str) -> Callable[[Result], str]:
        return lambda r: f"{1e3 * r[field]['seconds']:.2f} ms, {r[field]['recall']:.3f}"

    rows: Rows = {
        "adding them all, and a first search": lambda r: f"{r['add_seconds']:.1f} s",
        "a query whose filter allows 10%: time, recall": query("topic"),
        "the same for 1%": query("tenant"),
        "the first query with each filter (ms)": lambda r: " / ".join(
            f"{1e3 * r[field]['first_seconds']:.0f}" for field in ("topic", "tenant")
        ),
    }
    return {"langchain": table(next(iter(results.values())), rows)}


def memory(results: Result) -> dict[str, str]:
    def whole(built: Result) -> float:
        return float(sum(built[f"{step}_seconds"] for step in ("read", "build", "save")))

    rows: Rows = {
        "build: unlimited / limited (s)": lambda r: (
            f"{r['unlimited']['build_seconds']:.0f} / {r['limited']['build_seconds']:.0f}"
        ),
        "the same with reading the input file and saving the index": lambda r: (
            f"{whole(r['unlimited']):.0f} / {whole(r['limited']):.0f}"
        ),
        "mapped search: recall": lambda r: f"{r['warm']['recall']:.3f}",
        "time a query: cold / warm (ms)": lambda r: (
            f"{1e3 * r['cold']['seconds'] / r['cold']['queries']:.1f} / {1e3 / r['warm']['single_qps']:.2f}"
        ),
        "read from the disk, a cold query (MB)": lambda r: (
            f"{r['cold']['read_bytes'] / r['cold']['queries'] / 1e6:.1f}"
        ),
    }
    return {"memory": table(results, rows)}


def shards(results: Result) -> dict[str, str]:
    def by_default(method: Result) -> float:
        return float(max(point["single_qps"] for point in method["defaults"]))

    rows: Rows = {
        "recall with the default beam": lambda r: f"{r['sharded']['defaults'][0]['recall']:.3f}",
        "speed over one index's, each at its default": lambda r: (
            f"{by_default(r['sharded']) / by_default(r['whole']):.2f}"
        ),
        "the same at recall 0.95": lambda r: (
            f"{speed(r['sharded'], 'single_qps') / speed(r['whole'], 'single_qps'):.2f}"
        ),
        "build time over one index's": lambda r: f"{r['sharded']['build_seconds'] / r['whole']['build_seconds']:.2f}",
        "largest shard over the mean": lambda r: (
            f"{max(r['sharded']['shard_rows']) / np.mean(r['sharded']['shard_rows']):.2f}"
        ),
    }
    return {"shards": table(results, rows)}


def spark(results: Result) -> dict[str, str]:
    rows: Rows = {
        "build / `knn_join` of 1,000 queries (s)": lambda r: f"{r['build_seconds']:.0f} / {r['join_seconds']:.0f}",
        "recall of `knn_join` / of `rnnd eval` on the same shards": lambda r: (
            f"{r['recall']:.3f} / {r['command_line_recall']:.3f}"
        ),
    }
    return {"spark": table(results, rows)}


def knn(results: Result) -> dict[str, str]:
    rows: Rows = {
        "`rnnd knn`: time, recall": lambda r: f"{r['rnnd']['seconds']:.2f} s, {r['rnnd']['recall']:.3f}",
        "pynndescent: time, recall": lambda r: f"{r['pynndescent']['seconds']:.1f} s, {r['pynndescent']['recall']:.3f}",
        "speed over pynndescent": lambda r: f"{r['pynndescent']['seconds'] / r['rnnd']['seconds']:.1f}x",
        "`rnnd pairs`: time, pairs": lambda r: f"{r['pairs']['seconds']:.2f} s, {r['pairs']['pairs']:,}",
        "`rnnd dedup`: time, rows dropped": lambda r: f"{r['dedup']['seconds']:.2f} s, {r['dedup']['dropped']:,}",
    }
    return {"knn": table(results, rows)}


def cores(results: Result) -> dict[str, str]:
    result = next(iter(results.values()))
    phases = {name: Phase(**phase) for name, phase in result["phases"].items()}
    threads = next(iter(phases.values())).threads

    def total(phases: list[Phase], field: str) -> float:
        return float(sum(getattr(phase, field) for phase in phases))

    rows: Rows = {
        "one thread (s)": lambda p: f"{total(p, 'alone'):.2f}",
        f"speed-up on {threads}": lambda p: f"{total(p, 'alone') / total(p, 'together'):.2f}",
        "serial share": lambda p: f"{sum(phase.busy * phase.serial_share for phase in p) / total(p, 'busy'):.1%}",
        "busiest thread over the mean": lambda p: f"{threads * total(p, 'busiest') / total(p, 'busy'):.2f}",
        "time waiting for locks": lambda p: f"{total(p, 'locked') / total(p, 'busy'):.3%}",
        "bytes read for each row": lambda p: f"{total(p, 'bytes') / result['rows']:,.0f}",
        "projection for 16 cores (s)": lambda p: f"{sum(phase.projected(16) for phase in p):.2f}",
        "projection for 48 cores (s)": lambda p: f"{sum(phase.projected(48) for phase in p):.2f}",
    }
    columns = {name: [phase] for name, phase in phases.items()} | {"all": list(phases.values())}
    searches = f"\nBatch search on {threads} threads is {result['qps'][1] / result['qps'][0]:.2f}x as fast as on one.\n"
    return {"cores": table(columns, rows) + searches}


def projections(results: Result) -> dict[str, str]:
    """Projects the cost of indexing a billion rows, from the time and the bytes per row of the "memory" experiment."""
    cores, built, spark = (next(iter(results[name].values())) for name in ("cores", "memory", "spark"))
    limited, info, rows, shards, executors = built["limited"], built["info"], 1e9, 1000, 100
    row_bytes, beyond = info["part_bytes"]["rows"] / info["vectors"], info["bytes"] - info["part_bytes"]["rows"]
    held = (built["unlimited"]["peak_bytes"] - info["part_bytes"]["rows"]) / info["vectors"]
    core_seconds = limited["threads"] * limited["build_seconds"] / limited["vectors"] * rows
    growth, speed_up = billion_rows(cores, results["scale"], 16)
    on_spark = 2 * spark["build_seconds"] / spark["values"] * rows * info["dim"]
    columns = {
        "`--memory`, 16 cores": (core_seconds / limited["threads"] * growth / speed_up, held * rows, 0),
        f"`--shards {shards}`, 16 cores": (
            core_seconds / limited["threads"] / speed_up,
            (held + row_bytes) * rows / shards + 4 * rows,
            0,
        ),
        f"Spark, {shards} shards, {executors} cores": (
            on_spark / executors,
            (held + 2 * row_bytes) * rows / shards,
            row_bytes * rows,
        ),
    }
    lines: Rows = {
        "projected build time": lambda column: f"{column[0] / 3600:.1f} h",
        "projected memory; on Spark, a task's": lambda column: f"{column[1] / 2**30:.0f} GiB",
        "projected shuffle": lambda column: f"{column[2] / 1e12:.1f} TB" if column[2] else "none",
        "projected index, lean": lambda column: f"{(row_bytes + beyond / info['vectors']) * rows / 1e12:.1f} TB",
    }
    return {"billion": table(columns, lines)}


def scale(results: Result) -> dict[str, str]:
    first = next(iter(results.values()))
    rows: Rows = {
        "build time": lambda r: f"{r['build_seconds']:.1f} s ({r['build_seconds'] / first['build_seconds']:.1f}x)",
        "peak memory": lambda r: f"{r['peak_bytes'] / 2**30:.2f} GiB ({r['peak_bytes'] / first['peak_bytes']:.1f}x)",
        "bytes in a code": lambda r: str(r["code_bytes"]),
        "recall at beam 20 / 40 / 96 / 200": lambda r: " / ".join(f"{point['recall']:.3f}" for point in r["curve"]),
    }
    return {"scale": table({f"{int(count):,} rows": result for count, result in results.items()}, rows)}


def fill(page: Path, tables: dict[str, str]) -> None:
    def replace(match: re.Match[str]) -> str:
        return f"<!-- {match[1]} -->\n{tables[match[1]]}<!-- end -->" if match[1] in tables else match[0]

    page.write_text(re.sub(r"<!-- (\w+) -->\n.*?<!-- end -->", replace, page.read_text(), flags=re.DOTALL))
