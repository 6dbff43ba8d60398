"""The `rnnd` fixture for the tests in this folder, which use the command line together with Python's libraries.

The fixture runs the binary that `cargo test` built, in a scratch folder. It is not the Python package `rnnd`.
"""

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
        """Runs a command with `--json`, asserts that it succeeds, and returns the object on each line of its output."""
        done = self.run(*args, "--json")
        assert done.returncode == 0, done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()]

    def refusal(self, *args):
        """Runs a command, asserts that it fails with exit code 1 and no panic, and returns its standard error."""
        done = self.run(*args)
        assert done.returncode == 1 and "panicked" not in done.stderr, done.stderr
        return done.stderr

    def peek(self, *args):
        """Runs `rnnd peek`, and returns what a build would read, together with the command's standard error.

        The first is an object with the `values` and the `keys` as strings, or None if the input was refused. The second
        has the notes about the input, or the error.
        """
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
