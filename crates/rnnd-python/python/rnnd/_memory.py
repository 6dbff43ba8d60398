"""How much memory this process may use. Where the system overcommits, a failed allocation comes too late to tell."""

import os
from contextlib import suppress
from pathlib import Path

# A container's limit, under versions 2 and 1 of Linux's control groups.
LIMIT_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def items_that_fit(item_bytes: int) -> int | None:
    """How many items of this size the machine's or the container's memory holds, if the system tells."""
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for name in LIMIT_FILES:
        with suppress(ValueError, OSError):
            limits.append(int(Path(name).read_text()))
    return min((limit // item_bytes for limit in limits if limit > 0), default=None)
