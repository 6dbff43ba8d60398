"""The entry point of the `rnnd` command and of `python -m rnnd`. The command itself is in Rust, in `_rnnd`."""

import signal
import sys

from . import _rnnd


def main() -> int:
    """Runs the command line with `sys.argv`, and returns its exit code."""
    # The command installs its own handler for Ctrl-C only if no handler is set, so Python's default one is removed.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _rnnd.main(["rnnd", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
