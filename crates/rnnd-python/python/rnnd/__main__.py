"""The `rnnd` command."""

import signal
import sys

from . import _rnnd


def main() -> int:
    # The command handles Ctrl-C by itself, unless some handler is already there.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    return _rnnd.main(["rnnd", *sys.argv[1:]])


if __name__ == "__main__":
    sys.exit(main())
