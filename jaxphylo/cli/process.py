"""The command as a process of its own, with the settings that a library must leave alone."""

import gc
import sys

from jaxphylo.cli.interrupts import EXIT_INTERRUPTED


def run() -> None:
    # Importing JAX makes many lasting objects; by default they are scanned again and again.
    gc.set_threshold(500_000)
    try:
        from jaxphylo.cli.main import main
    except KeyboardInterrupt:
        sys.exit(EXIT_INTERRUPTED)

    try:
        main()
    finally:
        gc.freeze()  # nor need they be scanned on the way out
