"""Implements the `progress` argument of long calls, such as `rnnd.build`. The Rust code calls `reporter`."""

import sys
from collections.abc import Callable

WIDTH = 30


def reporter(progress: object) -> Callable[[float], object]:
    """Returns the function to call with the fraction done: the caller's own, one that draws a bar, or a no-op.

    The fraction is 1 only in the last call.
    """
    if callable(progress):
        return progress
    return draw_bar if progress else lambda fraction: None


def draw_bar(fraction: float) -> None:
    """Draws the bar on standard error. A carriage return redraws it in place, in terminals and in notebooks."""
    bar = ("#" * int(WIDTH * fraction)).ljust(WIDTH)
    print(f"\rrnnd [{bar}] {int(100 * fraction):3}%", end="\n" * (fraction == 1), file=sys.stderr, flush=True)
