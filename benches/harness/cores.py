"""Measures how well each phase of a build uses its threads, and predicts from that the build's time on more cores."""

import math
from dataclasses import dataclass

from .data import DataSet
from .ours import Bench, driver
from .sweeps import Result

BUILDS = 2
# The least share of a phase's work that is assumed to be serial. The measured share can be too low, because a thread
# that spins during a short wait counts as busy.
LEAST_SERIAL_SHARE = 0.005
# The memory bandwidth that the predictions assume, in bytes a second. It is that of eight channels of DDR4-3200.
BANDWIDTH = 200e9


def measure(bench: Bench, data: DataSet) -> Result:
    """Times each phase of a build, and then a batch of searches, alternately on one thread and on `bench.threads`."""

    def build(threads: int) -> list[Result]:
        return list(driver("phases", data.folder / "base.fvecs", threads, str(bench.pin).lower()))

    pairs = [(build(1), build(bench.threads)) for _ in range(BUILDS)]
    phases = {}
    for at, phase in enumerate(pairs[0][0]):
        runs = [together[at] for _, together in pairs]
        for run in runs:
            # Linux updates a thread's busy time in ticks, so in a short phase the threads' times may add up to less
            # than the elapsed time. Such a phase is treated as if one thread had done all its work.
            if sum(run["busy_seconds"]) < run["seconds"]:
                run["busy_seconds"] = [run["seconds"]]
        phases[phase["phase"]] = {
            "alone": sum(alone[at]["seconds"] for alone, _ in pairs) / BUILDS,
            "together": sum(run["seconds"] for run in runs) / BUILDS,
            "busy": sum(sum(run["busy_seconds"]) for run in runs) / BUILDS,
            "busiest": sum(max(run["busy_seconds"]) for run in runs) / BUILDS,
            "locked": sum(run["lock_seconds"] for run in runs) / BUILDS,
            "bytes": phase["bytes_per_row"] * len(data.base),
            "threads": bench.threads,
        }
    bench.build(data.folder / "base.fvecs")
    searches = [bench.evaluate(data, threads=count)[0]["qps"] for _ in range(BUILDS) for count in (1, bench.threads)]
    return {"rows": len(data.base), "phases": phases, "qps": [max(searches[0::2]), max(searches[1::2])]}


@dataclass
class Phase:
    """The figures of one phase of a build. The times are in seconds, averaged over the builds.

    `alone` is the elapsed time on one thread, and `together` is the elapsed time on `threads` threads. For those
    threads, `busy` is their total running time, `busiest` is the longest running time of any one, and `locked` is their
    total wait for locks. `bytes` is an estimate of the bytes that the phase fetches from memory.
    """

    alone: float
    together: float
    busy: float
    busiest: float
    locked: float
    bytes: float
    threads: int

    @property
    def serial_share(self) -> float:
        """Estimates the share of `busy` that is serial, by assuming that threads idle only while one works alone."""
        idle = self.threads * self.together - self.busy
        return min(1, max(LEAST_SERIAL_SHARE, idle / max(1, self.threads - 1) / self.busy))

    def projected(self, cores: int) -> float:
        """Predicts the phase's seconds on `cores` cores by Amdahl's law.

        The total wait for locks is assumed to grow in proportion to `cores - 1`. The result is never less than the time
        that it takes to fetch `bytes` at `BANDWIDTH`.
        """
        locked = self.locked * (cores - 1) / max(1, self.threads - 1)
        computing = self.busy * self.serial_share + (self.busy * (1 - self.serial_share) + locked) / cores
        return max(computing, self.bytes / BANDWIDTH)


def billion_rows(cores: Result, scale: Result, core_count: int) -> tuple[float, float]:
    """Returns two factors for predicting the time of a build of a billion rows.

    The first is how many times longer each row takes than in the smallest build of the `scale` experiment, and is at
    least 1. It extends the power law that joins that experiment's smallest and largest builds. The second is the
    speed-up on `core_count` cores over the threads that were measured in `cores`, which is a result of `measure`.
    """
    phases = [Phase(**phase) for phase in cores["phases"].values()]
    speed_up = sum(phase.together for phase in phases) / sum(phase.projected(core_count) for phase in phases)
    small, *_, large = scale.values()
    exponent = math.log(large["build_seconds"] / small["build_seconds"], large["vectors"] / small["vectors"])
    return (1e9 / small["vectors"]) ** max(0, exponent - 1), speed_up
