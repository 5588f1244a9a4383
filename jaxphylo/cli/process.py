"""The command as a process of its own, with the settings that a library must leave alone."""

import gc


def run() -> None:
    # Importing JAX makes many lasting objects; by default they are scanned again and again.
    gc.set_threshold(500_000)
    from jaxphylo.cli.main import main

    try:
        main()
    finally:
        gc.freeze()  # nor need they be scanned on the way out
