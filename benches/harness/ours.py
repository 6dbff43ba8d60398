"""Runs the `rnnd` command and the Rust programs in `benches/drivers`, and parses the JSON that they print."""

import json
import os
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .data import QUERIES, DataSet, Point
from .sweeps import Built, Result, Search

ROOT = Path(__file__).parents[2]
RELEASE = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")) / "release"

# A script that runs a command, and adds the command's peak memory and its reads from disk to its JSON report. A child's
# peak memory starts from its parent's, so the command is started from a small new interpreter, not from this large one.
MEASURED = """
import json, resource, subprocess, sys
report = json.loads(subprocess.check_output(sys.argv[1:]))
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
print(json.dumps(report | {"peak_bytes": 1024 * usage.ru_maxrss, "read_bytes": 512 * usage.ru_inblock}))
"""


def rnnd(*args: object, under: Sequence[str] = ()) -> Result:
    """Runs `rnnd` with `args`, and returns its report. `under` is a command to run it through, such as `prlimit`."""
    command = [sys.executable, "-c", MEASURED, *under, str(RELEASE / "rnnd"), *map(str, args), "--json"]
    return dict(json.loads(subprocess.check_output(command)))


def driver(name: str, *args: object) -> Any:
    """Runs the program `measure-NAME` from `benches/drivers`, and returns its figures."""
    return json.loads(subprocess.check_output([RELEASE / f"measure-{name}", *map(str, args)]))


@dataclass
class Bench:
    """Builds and searches one index, at the path `index`. Builds use `threads` threads, pinned to cores if `pin`."""

    index: Path
    threads: int
    pin: bool

    @property
    def scratch(self) -> Path:
        return self.index.parent

    def named(self, name: str) -> "Bench":
        """Returns a copy of these settings with another path for the index, so that several can exist at once."""
        return replace(self, index=self.scratch / f"{name}.rnnd")

    def build(self, base: Path, *flags: object) -> Result:
        return rnnd("build", base, "-o", self.index, "--threads", self.threads, *(["--pin"] * self.pin), *flags)

    def evaluate(self, data: DataSet, *flags: object, threads: int = 1) -> list[Point]:
        files = (self.index, data.folder / "query.fvecs", "--truth", data.folder / "truth.ivecs")
        return list(rnnd("eval", *files, "-k", data.k, "--limit", QUERIES, "--threads", threads, *flags)["points"])

    def search(self, data: DataSet, *flags: object) -> Search:
        return lambda beams: self.evaluate(data, "--beam", ",".join(map(str, beams)), *flags)

    def prepare(self, data: DataSet, *flags: object) -> Built:
        """Builds an index of `data`, and returns the figures of the build with a function that searches the index."""
        built = self.build(data.folder / "base.fvecs", "--metric", data.metric, *flags)
        return Built(built | rnnd("info", self.index) | {"peak_bytes": built["peak_bytes"]}, self.search(data))
