"""Most of the tests' time goes into compiling, so what no CPU runs by default is not optimised.

That is the kernels of the wide schedule, of several devices and of imitated accelerators, and the
programs that a test jits itself. They compile three to five times sooner, and run ten times slower.
The serial kernels of one device are always compiled as shipped. So are the kernels that a test's
`optimised` mark names, and all its programs if the mark names none.
"""

import contextlib

import pytest
from jax._src import compiler

from jaxphylo.runtime import devices, mesh
from jaxphylo.runtime.compiled import OLDER_EMITTERS, Kernel

QUICK = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
QUICK |= OLDER_EMITTERS

# A whole search calls these hundreds of times.
wide_search = pytest.mark.optimised("fit_items", "add_taxa", "screen_moves")


def _unless_usual(shipped):
    is_usual = devices.platform() == "cpu" and not devices.is_wide()
    return shipped if is_usual or shipped is None else shipped | QUICK


@contextlib.contextmanager
def quickly(mark=None):
    def of_kernel(kernel, device, plain=Kernel.options):
        shipped = plain(kernel, device)
        return shipped if mark and kernel.function.__name__ in mark.args else _unless_usual(shipped)

    def of_spread_kernel(device):
        return devices.compiler_options(device) | QUICK

    def of_any(*arguments, env_options_overrides=None, plain=compiler.get_compile_options, **rest):
        return plain(*arguments, env_options_overrides=env_options_overrides or QUICK, **rest)

    with pytest.MonkeyPatch.context() as patch:
        if not mark or mark.args:
            patch.setattr(Kernel, "options", of_kernel)
            patch.setattr(mesh, "compiler_options", of_spread_kernel)
            patch.setattr(compiler, "get_compile_options", of_any)
        yield
