"""Running the rnnd binary."""

import json
import os
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from .data import QUERIES, TARGETS, DataSet, K, Point
from .peers import BEAMS, Result

ROOT = Path(__file__).parents[2]
RELEASE = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "release"

# A child's peak memory starts from its parent's, so a small fresh interpreter stands between.
MEASURED = """
import json, resource, subprocess, sys
report = json.loads(subprocess.check_output(sys.argv[1:]))
print(json.dumps(report | {"peak_bytes": 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss}))
"""


def rnnd(*args: object) -> Result:
    command = [sys.executable, "-c", MEASURED, str(RELEASE / "rnnd"), *map(str, args), "--json"]
    return dict(json.loads(subprocess.check_output(command)))


@dataclass
class Bench:
    """How to build, and where scratch files go."""

    scratch: Path
    threads: int
    pin: bool

    @property
    def index(self) -> Path:
        return self.scratch / "index.rnnd"

    def build(self, base: Path, *flags: object, threads: int | None = None) -> Result:
        pin = ["--pin"] if self.pin else []
        return rnnd("build", base, "-o", self.index, "--threads", threads or self.threads, *pin, *flags)

    def evaluate(self, data: DataSet, *flags: object, threads: int = 1) -> list[Point]:
        files = (self.index, data.folder / "query.fvecs", "--truth", data.folder / "truth.ivecs")
        return list(rnnd("eval", *files, "-k", K, "--limit", QUERIES, "--threads", threads, *flags)["points"])

    def sweep(self, data: DataSet, *flags: object) -> list[Point]:
        """The same beams as the peers get, a few to each load of the index."""
        curve: list[Point] = []
        for start in range(0, len(BEAMS), 3):
            curve += self.evaluate(data, "--beam", ",".join(map(str, BEAMS[start : start + 3])), *flags)
            if min(curve[-1]["recall"], curve[-1]["recall_at_1"]) >= TARGETS[-1]:
                break
        return curve

    def measure(self, data: DataSet, *flags: object) -> Result:
        built = self.build(data.folder / "base.fvecs", *flags)
        return built | rnnd("info", self.index) | {"peak_bytes": built["peak_bytes"], "curve": self.sweep(data)}
