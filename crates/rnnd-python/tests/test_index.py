"""Tests of `rnnd.build` and `rnnd.Index`: searches checked against NumPy, changes, filters, files and errors."""

import copy
import io
import json
import pickle
import re
import runpy
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import rnnd


def command(*args):
    """Runs the `rnnd` command that the package installed, and returns its JSON output."""
    return json.loads(subprocess.check_output([Path(sys.executable).with_name("rnnd"), *args, "--json"]))


def test_the_readme_example_runs():
    readme = (Path(__file__).parents[3] / "README.md").read_text()
    Path("example.py").write_text(re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1])
    names = runpy.run_path("example.py")
    assert names["keys"].shape == (10,) and names["keys"][0] == 0


@pytest.mark.parametrize("metric", ["l2", "cosine", "ip"])
def test_distances_are_the_true_ones(sheet, metric):
    base, queries = sheet(5000), sheet(100, seed=2)
    products, lengths = queries @ base.T, np.linalg.norm(base, axis=1)
    truth = {
        "l2": lengths**2 - 2 * products + (queries**2).sum(axis=1)[:, None],
        "cosine": 1 - products / lengths / np.linalg.norm(queries, axis=1)[:, None],
        "ip": -products,
    }[metric]
    index = rnnd.build(base, metric=metric)
    keys, distances = index.search(queries)
    assert np.allclose(distances, np.take_along_axis(truth, keys, 1), atol=1e-4)
    assert np.isclose(distances, np.sort(truth)[:, :10], atol=1e-4).mean() > 0.97
    assert np.allclose(index.search(queries, exact=True, threads=1)[1], np.sort(truth)[:, :10], atol=1e-4)
    assert np.array_equal(index.search(queries[3])[0], keys[3])


class Wrapped:
    """An object that NumPy can read only through the `__array__` protocol."""

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        return self.array


FORMS = {
    **{name: lambda rows, name=name: rows.astype(name) for name in ("f4", "f8", "f2", "u1", "i1", "i8", ">f4", ">f2")},
    "fortran": lambda rows: np.asfortranarray(rows, "f4"),
    "strided": lambda rows: np.repeat(rows.astype("f4"), 2, axis=1)[:, ::2],
    "reversed": lambda rows: rows[::-1].astype("f4")[::-1],
    "unaligned": lambda rows: np.frombuffer(b"x" + rows.astype("f4").tobytes(), "f4", offset=1).reshape(rows.shape),
    "lists": np.ndarray.tolist,
    "list of rows": list,
    "protocol": lambda rows: Wrapped(rows.astype("f4")),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_array_gives_the_same_rows(form):
    rows = np.random.default_rng(0).integers(0, 100, (300, 7))
    index = rnnd.build(FORMS[form](rows[:200]))
    index.add(FORMS[form](rows[200:]))
    assert np.array_equal(index.get(range(300)), rows)
    assert np.array_equal(index.search(FORMS[form](rows), 1)[0][:, 0], np.arange(300))


@pytest.mark.parametrize("wrap", [np.asarray, Wrapped, memoryview])
def test_a_later_change_to_the_array_leaves_the_index_alone(sheet, wrap):
    rows = sheet(100)
    index = rnnd.build(wrap(rows))
    rows[:] = 0
    assert np.array_equal(index.get(np.arange(100)), sheet(100))


@pytest.mark.parametrize("name", [lambda row: 7 * row, lambda row: 2**64 - 1 - row, lambda row: f"{row:03}"])
def test_changes_by_key(sheet, name):
    rows, keys = sheet(300), [name(row) for row in range(300)]
    index = rnnd.build(rows[:200], keys=keys[:200])
    index.merge(rnnd.build(rows[200:250], keys=keys[200:250]))
    index.add(rows[250], keys[250])
    assert index.upsert(2 * rows[240:], keys[240:]) == 11
    assert index.remove(keys[:10]) == 10 and index.remove(keys[9:11], missing_ok=True) == 1
    with pytest.raises(KeyError):
        index.remove(keys[10:20])
    with pytest.raises(ValueError, match="repeated"):
        index.add(rows[:2], keys[10:12])
    index.rebuild()
    assert sorted(index.keys().tolist()) == sorted(keys[11:]) and keys[10] not in index and keys[11] in index
    assert index.search(2 * rows[245], 1)[0].tolist() == [keys[245]]
    assert np.array_equal(index.get(keys[245]), 2 * rows[245])


def test_a_filter_is_made_once_and_follows_changes(sheet):
    base, queries = sheet(6000), sheet(200, seed=2)
    index = rnnd.build(base)
    low, odd = index.filter(range(3000)), index.filter(lambda key: key % 2)
    cases = [
        (low & odd, lambda keys: (keys < 3000) & (keys % 2 == 1)),
        (~low | odd, lambda keys: (keys >= 3000) | (keys % 2 == 1)),
        (index.filter(odd, exclude=np.arange(100), graph=True), lambda keys: (keys >= 100) & (keys % 2 == 1)),
        (index.filter(exclude=range(5995)), lambda keys: keys >= 5995),
    ]
    for change in (lambda: None, lambda: index.add(queries), lambda: index.remove(range(1000, 2000)), index.rebuild):
        change()
        for made, allows in cases:
            keys = index.keys()[allows(index.keys())]
            truth = index.search(queries, filter=keys, exact=True)[0]
            assert index.count(made) == len(keys)
            assert (index.search(queries, filter=made)[0] == truth).mean() > 0.95
            assert (index.search(queries[0], filter=made, exact=True)[0] == truth[0]).all()
    found = index.search(queries, filter=[odd, ~odd] * 100)[0]
    assert (found % 2 == [[1], [0]] * 100).all()
    assert 0 < odd.nbytes < low.nbytes


def test_misused_filters_are_refused(sheet):
    index, other = rnnd.build(sheet(300)), rnnd.build(sheet(300))
    ours, colours = index.filter([1, 2]), dict.fromkeys(range(300), "red")
    for misuse, message in [
        (lambda: other.search(sheet(1), filter=ours), "another index"),
        (lambda: ours | other.filter([1]), "different indexes"),
        (lambda: index.search(sheet(100), filter=[ours] * 3), "3 filters for 100 queries"),
        (lambda: index.search(sheet(2), filter=[ours, [1]]), "only filters"),
        (lambda: index.filter(["1"]), "wrong kind of key"),
        (index.filter, "needs keys"),
    ]:
        with pytest.raises(ValueError, match=message):
            misuse()
    with pytest.raises(TypeError, match="join filters"):
        _ = ours and ours
    index.remove(7)
    del colours[7]
    red = index.filter(lambda key: colours[key] == "red")
    index.add(sheet(1))
    with pytest.raises(KeyError, match="300"):
        index.search(sheet(1), filter=red)
    colours[300] = "red"
    assert index.count(red) == 300


def test_filters_and_ranges(sheet):
    base, queries = sheet(3000), sheet(40, seed=2)
    index, even = rnnd.build(base, keys=map(str, range(3000))), [str(row) for row in range(0, 3000, 2)]
    truth = index.search(queries, filter=even, exact=True)[0]
    assert set(truth.ravel()) <= set(even)
    for count in (1, 40):
        for allow in (set(even), lambda key: int(key) % 2 == 0):
            assert (index.search(queries[:count], filter=allow)[0] == truth[:count]).mean() > 0.95
        with pytest.raises(ZeroDivisionError):
            index.search(queries[:count], filter=lambda key: 1 / 0)
    assert index.search(queries, filter=["5", "6", "absent"])[0].shape == (40, 2)
    squares = ((queries[:, None] - base) ** 2).sum(axis=2)
    keys, distances = index.range_search(queries, 8.0, exact=True)
    assert [len(row) for row in keys] == (squares <= 8).sum(axis=1).tolist() and max(map(len, distances)) > 5
    assert np.array_equal(index.range_search(queries[0], 8.0, exact=True)[0], keys[0])


def test_files_are_the_command_lines(sheet):
    base = sheet(2000)
    np.save("base.npy", base)
    command("build", "base.npy", "-o", "theirs.rnnd")
    index = rnnd.build(base)
    index.save("ours.rnnd")
    assert Path("ours.rnnd").read_bytes() == Path("theirs.rnnd").read_bytes()
    tuning, stats = index.tune(0.9), index.stats()
    assert tuning["beam"] == index.beam < 96
    assert 0.5 < tuning["worst_group"]["recall"] <= 1
    assert stats["self_recall"] == stats["worst_group"]["recall"] == 1
    assert stats["worst_group"] == command("info", "ours.rnnd")["worst_group"]
    index.save(Path("ours.rnnd"))
    assert command("info", "ours.rnnd")["bytes"] == index.stats()["bytes"]
    for opened in (rnnd.load("ours.rnnd"), rnnd.load("ours.rnnd", mmap=True), pickle.loads(pickle.dumps(index))):
        opened.verify()
        assert np.array_equal(opened.search(base[:9])[0], index.search(base[:9])[0])
    copy.deepcopy(index).remove(0)
    assert len(index) == 2000


def test_a_stream_that_would_block_fails_the_save():
    class Congested:
        """A stream that takes 100 bytes and then returns None, like a non-blocking socket with a full buffer."""

        def __init__(self):
            self.answers = iter([100])

        def write(self, data):
            return next(self.answers, None)

    class Full(io.RawIOBase):
        def write(self, data):
            return None

    index, parts = rnnd.build(np.eye(50)), []
    for stream in (Congested(), Full()):
        with pytest.raises(BlockingIOError, match="not whole"):
            index.save(stream)
    index.save(SimpleNamespace(write=parts.append))
    assert b"".join(parts) == index.to_bytes()


def test_a_memory_limit_gives_the_same_bytes_from_an_array_or_a_file(sheet):
    base = sheet(5000)
    np.savetxt("base.csv", base, delimiter=",")
    lean = pickle.dumps(rnnd.build(base, layout="lean"))
    for source in (base, base.astype("f8"), "base.csv"):
        assert pickle.dumps(rnnd.build(source, memory="100MiB")) == lean
    with pytest.raises(ValueError, match="shards"):
        rnnd.build(base, memory=1 << 20)


def test_shards(sheet, recall):
    base, queries = sheet(6000), sheet(50, seed=2)
    index = rnnd.build_shards(base, "folder", 4, keys=map(str, range(6000)))
    assert (index.shards, len(index), command("verify", "folder")["vectors"]) == (4, 6000, 6000)
    assert recall(pickle.loads(pickle.dumps(index)).search(queries)[0].astype(int), base, queries) > 0.95
    assert index.tune(0.8)["beam"] == rnnd.load("folder").beam
    with pytest.raises(ValueError, match="read-only"):
        index.add(base[0], "new")


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda index: rnnd.build([[1, 2], [3]]), ValueError, "one length"),
        (lambda index: rnnd.build([1, 2]), ValueError, "two axes"),
        (lambda index: rnnd.build([["a"]]), ValueError, "real numbers"),
        (lambda index: rnnd.build([[1j]]), ValueError, "real numbers"),
        (lambda index: rnnd.build([[1], [1e300]]), ValueError, "row 1"),
        (lambda index: rnnd.build(np.ma.masked_equal([[1.0], [2.0]], 2).astype("f4")), ValueError, "masked"),
        (lambda index: rnnd.build([[1]], metric="manhattan"), ValueError, "manhattan"),
        (lambda index: rnnd.build([[1]], keys=[-1]), ValueError, "-1"),
        (lambda index: rnnd.build([[1]], keys=[1.5]), ValueError, "1.5"),
        (lambda index: rnnd.build([[1], [2]], keys=[1, "1"]), ValueError, "all strings"),
        (lambda index: rnnd.build([[1], [2]], keys=[1]), ValueError, "one id each"),
        (lambda index: rnnd.build("absent.npy"), FileNotFoundError, "absent.npy"),
        (lambda index: rnnd.load("absent"), FileNotFoundError, "absent"),
        (lambda index: rnnd.load(__file__), ValueError, "not a sound"),
        (lambda index: index.save("absent/x.rnnd"), OSError, "absent"),
        (lambda index: index.search([1, 2, 3]), ValueError, "dimension"),
        (lambda index: index.search([1, 2], k=-1), ValueError, "k must"),
        (lambda index: index.search([[1, 2]] * 3000 + [[np.nan, 0]]), ValueError, "row 3000"),
        (lambda index: index.add([0.5, 1]), ValueError, "uint8"),
        (lambda index: index.add([5, 1], "text"), ValueError, "kind of key"),
        (lambda index: index.get(9), KeyError, "9"),
    ],
)
def test_bad_input_names_its_cause(call, error, cause):
    index = rnnd.build(np.eye(2, dtype="u1"))
    with pytest.raises(error, match=cause):
        call(index)
    assert len(index) == 2
