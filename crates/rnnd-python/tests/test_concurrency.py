"""Threads, forks, Ctrl-C and progress."""

import multiprocessing
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import rnnd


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

    def child():
        assert np.array_equal(index.search(base[:500])[0], found)
        assert np.array_equal(rnnd.build(base).search(base[:500])[0], found)

    process = multiprocessing.get_context("fork").Process(target=child, daemon=True)
    process.start()
    process.join(120)
    assert process.exitcode == 0


def test_ctrl_c_stops_a_change_and_leaves_the_index_as_it_was(sheet):
    """The handler can run during the call only if the call has let go of the GIL and looks for signals."""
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
