"""Tests the script that publishes the crates, with mocks in place of `cargo` and `sleep`."""

import os
import subprocess
import sys
from pathlib import Path

import tomllib

ROOT = Path(__file__).parents[4]
# The mock of cargo imitates the rate limit of crates.io: it accepts five crates, and then one more for every ten
# sleeps. It also fails once, on the crate that the file `broken` names.
CARGO = """#!/bin/sh
cd "$(dirname "$0")"
if grep -qx -- "$4" published; then echo "error: crate $4@0.1.0 already exists on crates.io index" >&2; exit 101; fi
if grep -qx -- "$4" broken; then : >broken; echo "error: the connection was reset" >&2; exit 101; fi
if [ "$(wc -l <published)" -ge $((5 + $(wc -l <slept) / 10)) ]; then echo "(status 429 Too Many Requests)" >&2; exit 101; fi
echo "$4" >>published
"""


def test_publishing_waits_for_the_rate_limit_and_resumes_after_a_failure(tmp_path):
    sleep = '#!/bin/sh\necho "$1" >>"$(dirname "$0")/slept"\n'
    for name, text in {
        "cargo": CARGO,
        "sleep": sleep,
        "published": "",
        "slept": "",
        "broken": "rnnd-formats\n",
    }.items():
        (tmp_path / name).write_text(text)
        (tmp_path / name).chmod(0o755)
    version = tomllib.loads((ROOT / "Cargo.toml").read_text())["workspace"]["package"]["version"]
    command, settings = [ROOT / ".ci/release/crates", "publish", f"v{version}"], {"PATH": f"{tmp_path}:{os.defpath}"}
    settings["PATH"] += f":{Path(sys.executable).parent}"
    first, second = (subprocess.run(command, env=settings, capture_output=True, text=True, check=False) for _ in "12")
    assert first.returncode == 1 and "connection was reset" in first.stderr and second.returncode == 0
    published = (tmp_path / "published").read_text().split()
    assert len(set(published)) == len(published) == 8 and published[-1] == "rnnd-cli"
    assert (tmp_path / "slept").read_text().split() == ["60"] * 30
