"""Measures curves of search speed against recall, by searching with wider and wider beams.

The methods that are being compared take turns, so that a slow spell of the machine affects them all.
"""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .data import TARGETS, DataSet, K, Point

# The beam widths for a search for `K` neighbours. They are scaled in proportion for other numbers of neighbours.
BEAMS = (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 448, 640, 896, 1280)
# The number of beam widths that a method tries in one turn. rnnd loads its index anew for every turn, so a turn of one
# width would be spent mostly on loading.
TURN = 2
# `in_process` stops repeating a pass over the queries once its passes have taken this long in all. That is long enough
# to average out the swings in the machine's speed.
STEADY_SECONDS = 0.5

# Figures by name, such as a build's time or a search curve, in a form that can be saved as JSON.
Result = dict[str, Any]
# A function that searches one index with each of the given beam widths, and returns the figures for each width.
Search = Callable[[Sequence[int]], list[Point]]


@dataclass
class Built:
    """An index that has been built: the figures of its build, and a function that searches it."""

    result: Result
    search: Search


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def in_process(data: DataSet, find: Callable[[int], np.ndarray]) -> Search:
    """Returns a `Search` that times `find`, which takes a beam width and returns the rows found for all the queries.

    The fastest of up to three passes counts, much as `rnnd eval` reports the fastest of three.
    """

    def point(beam: int) -> Point:
        seconds: list[float] = []
        while len(seconds) < 3 and sum(seconds) < STEADY_SECONDS:
            start = time.perf_counter()
            found = np.asarray(find(beam))
            seconds.append(time.perf_counter() - start)
        recalls = {"recall": data.recall(found, data.k), "recall_at_1": data.recall(found, 1)}
        # On one thread, the other libraries answer a batch one query at a time. So one timing gives both the speed in a
        # batch ("qps") and the speed for single queries ("single_qps").
        return {"beam": beam, **dict.fromkeys(("qps", "single_qps"), len(data.query) / min(seconds)), **recalls}

    return lambda beams: [point(beam) for beam in beams]


def best(points: Sequence[Point]) -> Point:
    """Merges repeated measurements at one beam width, which differ only in timings, by keeping the best of each."""
    # `rnnd eval` also reports fields that are not numbers, such as the worst group of queries. They are left out.
    fields = [field for field, value in points[0].items() if isinstance(value, int | float)]
    return {field: (max if field.endswith("qps") else min)(point[field] for point in points) for field in fields}


def side_by_side(methods: dict[str, Built], rounds: int, target: float = TARGETS[-1], k: int = K) -> dict[str, Result]:
    """Returns each method's figures, with its curve for `k` neighbours added under "curve".

    Each beam width is measured `rounds` times. A curve ends with the turn in which both its recall@k and its recall@1
    reach `target`, or when the widths run out.
    """
    beams = [beam * k // K for beam in BEAMS]
    curves: dict[str, list[Point]] = {name: [] for name in methods}
    running = list(methods)
    for start in range(0, len(BEAMS), TURN):
        turns = [{name: methods[name].search(beams[start : start + TURN]) for name in running} for _ in range(rounds)]
        for name in running:
            curves[name] += map(best, zip(*(turn[name] for turn in turns), strict=True))
        running = [name for name in running if min(curves[name][-1][f] for f in ("recall", "recall_at_1")) < target]
    return {name: method.result | {"curve": curves[name]} for name, method in methods.items()}
