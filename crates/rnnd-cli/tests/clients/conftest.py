"""Runs the binary that `cargo test` built, in a scratch folder."""

import json
import os
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

BINARY = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parents[4] / "target")).resolve() / "debug" / "rnnd"


class Rnnd:
    binary = BINARY

    def run(self, *args):
        return subprocess.run([BINARY, *map(str, args)], capture_output=True, text=True, check=False)

    def __call__(self, *args):
        done = self.run(*args, "--json")
        assert done.returncode == 0, done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()]

    def refusal(self, *args):
        done = self.run(*args)
        assert done.returncode == 1 and "panicked" not in done.stderr, done.stderr
        return done.stderr

    def peek(self, *args):
        """The `values` and `keys` that a build would take, or None; and the notes or the error."""
        done = self.run("peek", *args, "--json", "-n", 10**6)
        if done.returncode:
            return None, done.stderr
        report = json.loads(done.stdout)
        keys = [row["label"] if report["key_kind"] == "text" else str(row["id"]) for row in report["rows"]]
        return SimpleNamespace(values=np.array([row["values"] for row in report["rows"]], "f4"), keys=keys), done.stderr


@pytest.fixture
def rnnd(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Rnnd()
