"""Curves of search speed against recall. Methods take turns, so that a slow spell of the machine hits them all."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .data import TARGETS, DataSet, K, Point

BEAMS = (10, 14, 20, 28, 40, 56, 80, 112, 160, 224, 320, 448, 640, 896, 1280)
# Beams in one method's turn. rnnd loads its index for every turn, so one beam would mostly time that.
TURN = 2
# A pass this long averages the machine's swings by itself, and is not repeated.
STEADY_SECONDS = 0.5

# Build time, search curve, and whatever else was measured.
Result = dict[str, Any]
Search = Callable[[Sequence[int]], list[Point]]


@dataclass
class Built:
    """An index with the figures of its build."""

    result: Result
    search: Search


def seconds(job: Callable[[], object]) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def in_process(data: DataSet, find: Callable[[int], np.ndarray]) -> Search:
    """Times `find`, which answers all queries at a beam, as `rnnd eval` times itself: the best of three passes."""

    def point(beam: int) -> Point:
        seconds: list[float] = []
        while len(seconds) < 3 and sum(seconds) < STEADY_SECONDS:
            start = time.perf_counter()
            found = np.asarray(find(beam))
            seconds.append(time.perf_counter() - start)
        recalls = {"recall": data.recall(found, data.k), "recall_at_1": data.recall(found, 1)}
        # On one thread, the peers answer a batch one query at a time.
        return {"beam": beam, **dict.fromkeys(("qps", "single_qps"), len(data.query) / min(seconds)), **recalls}

    return lambda beams: [point(beam) for beam in beams]


def best(points: Sequence[Point]) -> Point:
    """Of one beam's turns. They differ only in speeds and latencies."""
    return {field: (max if field.endswith("qps") else min)(point[field] for point in points) for field in points[0]}


def side_by_side(methods: dict[str, Built], rounds: int, target: float = TARGETS[-1], k: int = K) -> dict[str, Result]:
    """Adds each method's curve for `k` neighbours to its figures. A curve ends once it has reached `target`."""
    beams = [beam * k // K for beam in BEAMS]
    curves: dict[str, list[Point]] = {name: [] for name in methods}
    running = list(methods)
    for start in range(0, len(BEAMS), TURN):
        turns = [{name: methods[name].search(beams[start : start + TURN]) for name in running} for _ in range(rounds)]
        for name in running:
            curves[name] += map(best, zip(*(turn[name] for turn in turns), strict=True))
        running = [name for name in running if min(curves[name][-1][f] for f in ("recall", "recall_at_1")) < target]
    return {name: method.result | {"curve": curves[name]} for name, method in methods.items()}
