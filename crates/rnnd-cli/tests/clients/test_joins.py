"""Tests of `rnnd dedup` and `rnnd pairs`, whose output is read back with pandas."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

READERS = {
    "csv": lambda path: pd.read_csv(path, keep_default_na=False),
    "jsonl": lambda path: pd.read_json(path, lines=True, dtype=False),
    "parquet": pd.read_parquet,
}


def save(name, keys, positions):
    pd.DataFrame({"id": keys, "embedding": [[float(at), 1.0] for at in positions]}).to_parquet(name)


@pytest.mark.parametrize("extension", READERS)
@pytest.mark.parametrize("keys", [["=a", 'b,"c"', "é\n", "-d"], [7, 3, 2**64 - 1, 5], [7, 3, 9, 5]])
def test_keys_come_back_as_the_file_has_them(rnnd, extension, keys):
    save("rows.parquet", keys, [0, 1, 2, 3])
    [report] = rnnd("dedup", "rows.parquet", "--radius", 1, "-o", f"kept.{extension}")
    table = READERS[extension](f"kept.{extension}")
    assert table.to_dict("list") == {"id": keys, "kept": [keys[0], keys[0], keys[2], keys[2]]}
    assert (report["kept"], report["dropped"], report["exact"]) == (2, 2, True)
    assert rnnd("pairs", "rows.parquet", "--radius", 1, "-o", f"pairs.{extension}")[0]["pairs"] == 3
    pairs = READERS[extension](f"pairs.{extension}")
    assert pairs.to_dict("list") == {"left": keys[:3], "right": keys[1:], "distance": [1, 1, 1]}


def test_a_row_near_the_second_set_is_not_taken_for_a_kept_one_with_the_same_key(rnnd):
    save("train.parquet", [0, 1, 2], [0, 5, 5.5])
    save("test.parquet", [0, 1], [0.5, 9])
    Path("priority.txt").write_text(f"2.5\n{2**60}\n{2**60 + 1}\n")
    assert rnnd("dedup", "train.parquet", "--against", "test.parquet", "--radius", 1, "--priority", "priority.txt") == [
        {"id": 0, "kept": None, "against": 0},
        {"id": 1, "kept": 2, "against": None},
        {"id": 2, "kept": 2, "against": None},
    ]
    pairs = rnnd("pairs", "train.parquet", "--against", "test.parquet", "--radius", 1)
    assert pairs == [{"left": 0, "right": 0, "distance": 0.25}]


def test_a_memory_limit_changes_nothing_and_the_histogram_tells_what_a_radius_drops(rnnd):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(140_000, 4)).astype("f4")
    np.save("rows.npy", np.vstack([rows, rows[:1000]]))
    [shown] = rnnd("dedup", "rows.npy")
    assert shown["bins"][0]["radius"] == 0 and shown["bins"][0]["dropped"] == 1000 and len(shown["bins"]) > 4
    chosen = shown["bins"][2]
    assert shown["bins"][1]["radius"] < chosen["example"]["distance"] <= chosen["radius"]
    [report] = rnnd("dedup", "rows.npy", "--radius", chosen["radius"], "-o", "plain.parquet")
    assert report["dropped"] == pytest.approx(chosen["dropped"], rel=0.02)
    assert report["recall"] >= 0.99 and not report["exact"]
    rnnd("dedup", "rows.npy", "--radius", chosen["radius"], "--memory", "128MiB", "-o", "limited.csv")
    assert pd.read_csv("limited.csv").equals(pd.read_parquet("plain.parquet"))
    assert "MiB" in rnnd.refusal("dedup", "rows.npy", "--radius", 1e-3, "--memory", "56MiB", "-o", "none.csv")


def test_refusals_leave_no_file(rnnd):
    save("rows.parquet", [0, 1], [0, 1])
    np.save("wide.npy", np.ones((2, 3)))
    Path("short.txt").write_text("1\n")
    for flags in (["--radius", "-1"], ["--radius", "nan"], ["--radius", "1", "--recall", "0"], []):
        assert rnnd.run("dedup", "rows.parquet", "-o", "out.csv", *flags).returncode == 2
    for command, flags, cause in [
        ("dedup", ["--against", "wide.npy"], "wide.npy: its rows have 3 values"),
        ("dedup", ["--priority", "short.txt"], "1 priorities for 2 rows"),
        ("pairs", ["--metric", "ip"], "cosine"),
    ]:
        assert cause in rnnd.refusal(command, "rows.parquet", "--radius", 1, "-o", "out.csv", *flags)
    assert "also an input" in rnnd.refusal("dedup", "rows.parquet", "--radius", 1, "-o", "rows.parquet")
    assert sorted(path.name for path in Path().iterdir()) == ["rows.parquet", "short.txt", "wide.npy"]


def test_pairs_stream_to_a_reader_that_may_stop_early(rnnd):
    np.save("same.npy", np.ones((200_000, 2), "f4"))
    command = [rnnd.binary, "pairs", "same.npy", "--radius", "0", "--exact"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        assert [process.stdout.readline() for _ in range(2)] == ["left,right,distance\n", "0,1,0.0\n"]
        process.stdout.close()
        assert process.wait(60) == 0
