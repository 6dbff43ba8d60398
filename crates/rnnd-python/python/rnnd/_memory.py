"""Finds how much memory this process may use, so that `rnnd.pairs` can refuse a result that would not fit.

Waiting for an allocation to fail is not enough: a system that overcommits memory kills the process instead.
"""

import os
from contextlib import suppress
from pathlib import Path

# The files that hold a container's memory limit, under versions 2 and 1 of Linux's control groups.
LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def items_that_fit(item_bytes: int) -> int | None:
    """Returns how many items of `item_bytes` bytes fit in the machine's memory and in any container's limit.

    The result is None if the system reports neither size.
    """
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in LIMIT_FILES:
        with suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return min((limit // item_bytes for limit in limits if limit > 0), default=None)
