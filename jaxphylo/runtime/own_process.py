"""Whether the process is the package's own, so that it may change JAX's global settings."""

from jaxphylo.runtime.blas import limit_from_the_start

_claimed = False


def claim_process() -> None:
    """For the command and a batch's workers, before they import NumPy."""
    global _claimed
    _claimed = True
    limit_from_the_start()


def is_own_process() -> bool:
    return _claimed
