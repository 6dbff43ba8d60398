"""Tests of the package with several threads, forks, interpreter shutdown, Ctrl-C and progress reports."""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import rnnd
from rnnd import hnswlib


def test_threads_search_and_change_one_index(sheet):
    base = sheet(4000)
    index = rnnd.build(base[:2000])

    def work(row):
        index.add(base[row : row + 50], range(row, row + 50))
        return index.search(base[row], 1)[0][0]

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(work, range(2000, 4000, 50))) == list(range(2000, 4000, 50))
    assert len(index) == 4000


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_searches_and_builds(sheet):
    base = sheet(3000)
    index = rnnd.build(base)
    found = index.search(base[:500])[0]

    np.save("rows.npy", sheet(40_000))

    def child():
        rnnd.build_shards("rows.npy", "shards", 2).verify()
        threads = set(os.listdir("/proc/self/task"))
        index.search(base[:50])
        assert set(os.listdir("/proc/self/task")) <= threads
        assert np.array_equal(index.search(base[:500])[0], found)
        assert np.array_equal(rnnd.build(base).search(base[:500])[0], found)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(120)
    assert process.exitcode == 0


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_child_that_is_forked_during_the_stand_ins_build_searches(sheet):
    base, index = sheet(60_000), hnswlib.Index("l2", 32)
    index.init_index(len(base))
    index.add_items(base)

    def child():
        assert index.knn_query(base[7])[0] == 7

    building = threading.Thread(target=child)
    building.start()
    building.join(0.05)
    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(120)
    building.join()
    assert process.exitcode == 0


@pytest.mark.parametrize(
    "call",
    [
        "rnnd.build(rows, progress=lambda share: time.sleep(0.01))",
        "index.search(rows[0])",
        "index.search(rows.astype(float))",
        "index.search(rows[0], filter=lambda key: time.sleep(0) or True)",
        "index.filter(lambda key: time.sleep(0) or True)",
        "index.get(list(range(999)))",
        "rnnd.load(io.BytesIO(index.to_bytes()))",
    ],
)
def test_python_exits_cleanly_while_daemon_threads_are_in_a_call(call):
    script = f"""
import io, threading, time, numpy, rnnd
rows = numpy.random.default_rng(0).random((20000, 16), "f4")
index = rnnd.build(rows)
def work():
    while True:
        {call}
class Slow:
    def __del__(self, sleep=time.sleep):
        sleep(0.3)
slow = Slow()
for _ in range(2):
    threading.Thread(target=work, daemon=True).start()
time.sleep(0.2)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=120, check=False)
    assert (done.returncode, done.stderr) == (0, "")


def test_the_default_number_of_threads(sheet):
    def count(**variables):
        others = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
        script = "import rnnd; print(rnnd.get_threads())"
        return int(subprocess.check_output([sys.executable, "-c", script], env=others | variables))

    assert (count(RAYON_NUM_THREADS="3", OMP_NUM_THREADS="5"), count(OMP_NUM_THREADS="5,2")) == (3, 5)
    assert count(OMP_NUM_THREADS="many") == count() <= len(os.sched_getaffinity(0))
    try:
        rnnd.set_threads(13)
        rnnd.build(sheet(3000))
        names = [Path(f"/proc/self/task/{task}/comm").read_text() for task in os.listdir("/proc/self/task")]
        assert rnnd.get_threads() == 13 and "rnnd-12\n" in names
        with pytest.raises(ValueError, match="threads"):
            rnnd.set_threads(0)
    finally:
        rnnd.set_threads(None)


def test_ctrl_c_stops_a_change_and_leaves_the_index_as_it_was(sheet):
    """SIGALRM stands in for Ctrl-C. Its handler can interrupt the call only if the call checks for signals."""
    index, more = rnnd.build(sheet(100)), sheet(500_000)
    previous = signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            index.add(more, progress=lambda fraction: signal.setitimer(signal.ITIMER_REAL, 0.001))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
    assert len(index) == 100


def test_progress_rises_to_one(sheet, capsys):
    seen = []
    rnnd.build(sheet(100_000), progress=seen.append)
    assert len(seen) > 1 and seen == sorted(seen) and seen[-1] == 1
    rnnd.build(sheet(100), progress=False)
    assert capsys.readouterr().err == ""
    rnnd.build(sheet(100), progress=True)
    assert capsys.readouterr().err.endswith("100%\n")
