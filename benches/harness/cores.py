"""How a build uses its cores, and what that suggests for more of them."""

import math
from dataclasses import dataclass

from .data import DataSet
from .ours import Bench, driver
from .sweeps import Result

BUILDS = 2
# A spinning thread counts as busy, which hides short waits, so no phase is taken as less serial than this.
LEAST_SERIAL_SHARE = 0.005
# Bytes a second that the memory of a projected machine moves: eight channels of DDR4-3200.
BANDWIDTH = 200e9


def measure(bench: Bench, data: DataSet) -> Result:
    """Builds on one thread and on all in turn, and searches likewise."""

    def build(threads: int) -> list[Result]:
        return list(driver("phases", data.folder / "base.fvecs", threads, str(bench.pin).lower()))

    pairs = [(build(1), build(bench.threads)) for _ in range(BUILDS)]
    phases = {}
    for at, phase in enumerate(pairs[0][0]):
        runs = [together[at] for _, together in pairs]
        for run in runs:
            # Linux counts a thread's time in ticks, so a short phase may show too little. It then counts as serial.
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
    """Mean seconds of one phase: by the clock on one thread and on `threads`, and then those threads' own."""

    alone: float
    together: float
    busy: float
    busiest: float
    locked: float
    bytes: float
    threads: int

    @property
    def serial_share(self) -> float:
        """Takes all idle time as spent waiting for one thread."""
        idle = self.threads * self.together - self.busy
        return min(1, max(LEAST_SERIAL_SHARE, idle / max(1, self.threads - 1) / self.busy))

    def projected(self, cores: int) -> float:
        """Amdahl's law, with waits for locks growing with the other threads, and never faster than memory."""
        locked = self.locked * (cores - 1) / max(1, self.threads - 1)
        computing = self.busy * self.serial_share + (self.busy * (1 - self.serial_share) + locked) / cores
        return max(computing, self.bytes / BANDWIDTH)


def billion_rows(cores: Result, scale: Result, core_count: int) -> tuple[float, float]:
    """How a row's time grows up to a billion, if it goes on as over the scale run, and the speed-up on these cores."""
    phases = [Phase(**phase) for phase in cores["phases"].values()]
    speed_up = sum(phase.together for phase in phases) / sum(phase.projected(core_count) for phase in phases)
    small, *_, large = scale.values()
    exponent = math.log(large["build_seconds"] / small["build_seconds"], large["vectors"] / small["vectors"])
    return (1e9 / small["vectors"]) ** max(0, exponent - 1), speed_up
