"""Runs the binary that `cargo test` built, in a scratch folder."""

import json
import os
import subprocess
from pathlib import Path

import pytest

BINARY = Path(os.environ.get("CARGO_TARGET_DIR", Path(__file__).parents[4] / "target")).resolve() / "debug" / "rnnd"


class Rnnd:
    def __call__(self, *args):
        done = subprocess.run([BINARY, *map(str, args), "--json"], capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stderr
        return [json.loads(line) for line in done.stdout.splitlines()]

    def refusal(self, *args):
        done = subprocess.run([BINARY, *map(str, args)], capture_output=True, text=True, check=False)
        assert done.returncode == 1 and "panicked" not in done.stderr, done.stderr
        return done.stderr


@pytest.fixture
def rnnd(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Rnnd()
