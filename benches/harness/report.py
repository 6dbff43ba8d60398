"""The tables in the docs. Each replaces what stands between `<!-- NAME -->` and `<!-- end -->`."""

import math
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .cores import Phase, billion_rows
from .data import TARGETS, Point, at_recall
from .sweeps import Result

Rows = dict[str, Callable[[Any], str]]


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


def race(results: Result) -> dict[str, str]:
    def build_ratio(ours: str, theirs: str) -> Callable[[Result], str]:
        return lambda r: f"{r[theirs]['build_seconds'] / r[ours]['build_seconds']:.1f}x"

    def per_row(ours: Result, field: str) -> str:
        return f"{ours[field] / ours['vectors'] - 4 * ours['dim']:.0f}"

    headline: Rows = {
        "rows x dimensions": lambda r: f"{r['rnnd']['vectors']:,} x {r['rnnd']['dim']}",
        "build time": lambda r: f"{r['rnnd']['build_seconds']:.1f} s",
        "build speed over hnswlib": build_ratio("rnnd", "hnswlib"),
        "search speed over hnswlib, at recall 0.95": lambda r: f"{speed(r['rnnd']) / speed(r['hnswlib']):.1f}x",
        "search speed over SymphonyQG, at recall 0.95": lambda r: f"{speed(r['rnnd']) / speed(r['SymphonyQG']):.2f}x",
    }
    details: Rows = {
        "build speed over SymphonyQG": build_ratio("rnnd", "SymphonyQG"),
        "queries a second, at 0.95": lambda r: f"{speed(r['rnnd']):,.0f}",
        "over SymphonyQG, at 0.90 / 0.95 / 0.99": lambda r: at_targets(r["rnnd"], r["SymphonyQG"]),
        "one at a time at 0.95, over hnswlib / SymphonyQG": lambda r: " / ".join(
            f"{speed(r['rnnd'], 'single_qps') / speed(r[peer]):.2f}" for peer in ("hnswlib", "SymphonyQG")
        ),
        "latency at 0.95, p50 / p99 (µs)": lambda r: " / ".join(
            f"{speed(r['rnnd'], f'latency_p{at}_us'):.0f}" for at in (50, 99)
        ),
        "recall with the default beam": lambda r: f"{r['rnnd']['default']['recall']:.3f}",
        "index bytes a row, beyond the vectors": lambda r: per_row(r["rnnd"], "bytes"),
        "peak bytes a row in a build, beyond the vectors": lambda r: per_row(r["rnnd"], "peak_bytes"),
        "paper preset's build speed over hnswlib": build_ratio("rnnd paper", "hnswlib"),
        "distances a query over the paper preset's, at 0.90 / 0.95 / 0.99": lambda r: at_targets(
            r["rnnd"], r["rnnd paper"], "distance_evals"
        ),
        "export's speed in hnswlib over its own index, at 0.95": lambda r: (
            f"{speed(r['export']) / speed(r['hnswlib']):.2f}"
        ),
    }
    return {"headline": table(results, headline), "race": table(results, headline | details)}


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
        """The lowest that every limit's curve covers, and a high one."""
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
        "its time over an exact scan's (worst case)": lambda r: filters(r, "time_over_scan", max),
        "range search: recall": lambda r: f"{r['range_recall']:.3f}",
        "recall after replacing 10% ten times / of a fresh build": lambda r: (
            f"{r['churned_recall']:.3f} / {r['fresh_recall']:.3f}"
        ),
        "largest size meanwhile, over the first": lambda r: f"{r['churned_size']:.2f}",
        "adding one row (ms)": lambda r: f"{1e3 * r['add_seconds']:.2f}",
        "opening: mapped / loaded (ms)": lambda r: f"{1e3 * r['map_seconds']:.2f} / {1e3 * r['load_seconds']:.0f}",
        "longest wait for a cancel (ms)": lambda r: f"{1e3 * r['cancel_seconds']:.0f}",
        "recall on unseen queries, tuned to 0.95 / 0.99": lambda r: " / ".join(
            f"{recall:.3f}" for recall in r["tuned_recalls"]
        ),
    }
    return {"database": table(results, rows)}


def knn(results: Result) -> dict[str, str]:
    rows: Rows = {
        "rnnd: time, recall": lambda r: f"{r['rnnd']['seconds']:.2f} s, {r['rnnd']['recall']:.3f}",
        "pynndescent: time, recall": lambda r: f"{r['pynndescent']['seconds']:.1f} s, {r['pynndescent']['recall']:.3f}",
        "speed over pynndescent": lambda r: f"{r['pynndescent']['seconds'] / r['rnnd']['seconds']:.1f}x",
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
        "bytes asked for, a row": lambda p: f"{total(p, 'bytes') / result['rows']:,.0f}",
        "projection for 16 cores (s)": lambda p: f"{sum(phase.projected(16) for phase in p):.2f}",
        "projection for 48 cores (s)": lambda p: f"{sum(phase.projected(48) for phase in p):.2f}",
    }
    columns = {name: [phase] for name, phase in phases.items()} | {"all": list(phases.values())}
    searches = f"\nBatch search on {threads} threads is {result['qps'][1] / result['qps'][0]:.2f}x as fast as on one.\n"
    return {"cores": table(columns, rows) + searches}


def projections(cores: Result, scale: Result) -> dict[str, str]:
    columns = {f"{count} cores": billion_rows(next(iter(cores.values())), scale, count) for count in (16, 48)}
    rows: Rows = {
        "projected build time": lambda projected: f"{projected[0] / 60:.0f} min",
        "projected peak memory": lambda projected: f"{projected[1] / 2**30:.0f} GiB",
    }
    return {"billion": table(columns, rows)}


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
