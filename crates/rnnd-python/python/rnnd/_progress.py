"""What the `progress` argument means."""

import sys
from collections.abc import Callable

WIDTH = 30


def reporter(progress: object) -> Callable[[float], object]:
    """A function of the share done, which is 1 only at the end."""
    if callable(progress):
        return progress
    return draw_bar if progress else lambda fraction: None


def draw_bar(fraction: float) -> None:
    """Terminals and notebooks both redraw a line after a carriage return."""
    bar = ("#" * int(WIDTH * fraction)).ljust(WIDTH)
    print(f"\rrnnd [{bar}] {int(100 * fraction):3}%", end="\n" * (fraction == 1), file=sys.stderr, flush=True)
