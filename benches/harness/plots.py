"""Draws the documentation's plots from the benchmarks' results, which are keyed by the name of the data set."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from .data import LARGE_K, K, Point
from .sweeps import Result

# Okabe and Ito's colours, which people with any common colour blindness can tell apart.
PALETTE = ["#D55E00", "#E69F00", "#0072B2", "#009E73", "#CC79A7", "#56B4E9", "#000000", "#999999"]
METHODS = ["rnnd", "rnnd paper", "SymphonyQG", "hnswlib", "HNSW", "NSG", "NN-Descent", "zvec"]
MARKERS = "osD^vPX*"
LABELS = {
    "recall": "recall@10",
    "recall_at_1": "recall@1",
    "qps": "queries per second",
    "single_qps": "queries per second, one at a time",
    "distance_evals": "distances a query",
}


@contextmanager
def panels(path: Path, results: Result, rows: int, width: float = 3.5) -> Iterator[list[tuple[Any, Any]]]:
    """Makes a figure with a column of `rows` axes for each data set, and yields each column with that set's results.

    When the `with` block ends, one legend is added below the columns, and the figure is saved at `path`.
    """
    figure, axes = plt.subplots(
        rows, len(results), figsize=(max(7, width * len(results)), 3 * rows + 0.5), squeeze=False, layout="constrained"
    )
    for axis, name in zip(axes[0], results, strict=True):
        axis.set_title(name)
    yield list(zip(axes.T, results.values(), strict=True))
    figure.legend(
        *axes[0, 0].get_legend_handles_labels(),
        loc="outside lower center",
        ncols=8 if len(results) > 2 else 4,
        frameon=False,
        columnspacing=1,
    )
    figure.savefig(path, dpi=90)
    plt.close(figure)


def style(name: str, names: list[str]) -> dict[str, Any]:
    at = (METHODS if name in METHODS else names).index(name)
    return {"label": name, "color": PALETTE[at], "marker": MARKERS[at], "markersize": 4}


def draw_curves(axis: Any, curves: dict[str, list[Point]], recall: str, lowest: float, field: str = "qps") -> None:
    for name, curve in curves.items():
        shown = [point for point, after in zip(curve, curve[1:] + curve[-1:], strict=True) if after[recall] >= lowest]
        axis.plot([point[recall] for point in shown], [point[field] for point in shown], **style(name, list(curves)))
    axis.set(yscale="log", xlabel=LABELS[recall], ylabel=LABELS[field], xlim=(max(lowest, axis.get_xlim()[0]), 1.002))
    label_plainly(axis)


def label_plainly(axis: Any) -> None:
    """Labels a logarithmic y axis with whole numbers in place of powers of ten, and adds a grid."""
    bottom, top = axis.get_ylim()
    axis.yaxis.set(
        major_locator=LogLocator(subs=(1, 2, 5) if top > 10 * bottom else (1, 2, 3, 5, 7)),
        major_formatter=StrMethodFormatter("{x:,.0f}"),
        minor_formatter=NullFormatter(),
    )
    axis.grid(alpha=0.3)


def draw_build_times(axis: Any, methods: Result) -> None:
    seconds = [method["build_seconds"] for method in methods.values()]
    bars = axis.barh(list(methods), seconds, color=[style(name, list(methods))["color"] for name in methods])
    axis.bar_label(bars, fmt="%.1f", padding=2)
    axis.set(xlabel="build time (s)", xlim=(0, 1.3 * max(seconds)))
    axis.invert_yaxis()


def draw_methods(column: Any, methods: Result, recall: str, lowest: float) -> None:
    """Draws search speed against recall, from `lowest` up, on the column's first axes, and build times on its last."""
    draw_curves(column[0], {name: method["curve"] for name, method in methods.items()}, recall, lowest)
    draw_build_times(column[-1], methods)


def fastest_points(settings: Result) -> list[Point]:
    """Merges the curves of one library's settings, by keeping each point that no other beats in recall and speed."""
    points = [point for setting in settings.values() for point in setting["curve"]]
    kept: list[Point] = []
    for point in sorted(points, key=lambda point: (point["recall"], point["qps"]), reverse=True):
        if not kept or point["qps"] > kept[-1]["qps"]:
            kept.append(point)
    return kept[::-1]


def race(results: Result, folder: Path) -> None:
    """Compares rnnd with other libraries on search speed for `K` and for `LARGE_K` neighbours, and on build time.

    Each data set's results are those of the "race" experiment, with the "builds" experiment's under the key "builds".
    zvec is measured only in the searches for `K` neighbours.
    """
    with panels(folder / "race.png", results, 3, width=2.7) as columns:
        for at, (column, result) in enumerate(columns):
            for axis, methods, k in ((column[0], result, K), (column[1], result["large_k"], LARGE_K)):
                curves = {name: methods[name]["curve"] for name in result["builds"]}
                if "zvec" in methods:
                    curves["zvec"] = fastest_points(methods["zvec"])
                draw_curves(axis, curves, "recall", 0.85, "single_qps")
                axis.set(xlabel=f"recall@{k}", ylabel=axis.get_ylabel() if at == 0 else None)
            draw_build_times(column[2], result["builds"])
            column[2].tick_params(labelleft=at == 0)


def filters(results: Result, folder: Path) -> None:
    with panels(folder / "filters.png", results, 2) as columns:
        for column, result in columns:
            for axis, (kind, cases) in zip(column, result.items(), strict=True):
                names, shares = list(cases[0]["speeds"]), [100 * case["share"] for case in cases]
                for name in names:
                    axis.plot(shares, [case["speeds"][name] for case in cases], **style(name, names))
                axis.set(xscale="log", yscale="log", xlabel=f"% of rows allowed, {kind}", ylabel=LABELS["qps"])
                axis.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
                label_plainly(axis)


def paper(results: Result, folder: Path) -> None:
    """Draws the four experiments that repeat those of Ono and Matsui's paper on Relative NN-Descent."""
    with panels(folder / "baselines.png", results, 2) as columns:
        for column, result in columns:
            draw_methods(
                column,
                {name: result["methods"][name] for name in METHODS if name in result["methods"]},
                "recall_at_1",
                0.8,
            )
    with panels(folder / "schedules.png", results, 3) as columns:
        for column, result in columns:
            draw_methods(column, result["schedules"], "recall_at_1", 0.8)
            curves = {name: schedule["curve"] for name, schedule in result["schedules"].items()}
            draw_curves(column[1], curves, "recall_at_1", 0.8, "distance_evals")
    with panels(folder / "degree-limits.png", results, 2) as columns:
        for column, result in columns:
            curves = {f"K={limit}": curve for limit, curve in result["limits"].items()}
            for axis, field in zip(column, ("qps", "distance_evals"), strict=True):
                draw_curves(axis, curves, "recall_at_1", 0.8, field)
    with panels(folder / "degrees.png", results, 2) as columns:
        for column, result in columns:
            for axis, side in zip(column, ("out", "in"), strict=True):
                for name, method in result["methods"].items():
                    if counts := method.get(f"{side}_degree_histogram"):
                        shares = np.where(counts, counts, np.nan) / sum(counts)
                        axis.plot(shares, **style(name, []) | {"markersize": 2.5, "linewidth": 1})
                axis.set(yscale="log", xlim=(0, 100), xlabel=f"{side}-degree", ylabel="share of vertices")
                axis.grid(alpha=0.3)
