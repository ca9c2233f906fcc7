"""How every kernel is compiled: once, cached, and free to vectorise.

Parallel loops give each thread whole output elements and never reduce across threads, so
results do not depend on the thread count.
"""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numba
from numba.core.compiler import CompilerBase, DefaultPassBuilder

from fourdct.kernels.cache import cached_kernel

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_SHARED: dict[str, Any] = {
    "fastmath": True,
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
}


def _without_reference_counts() -> dict[str, bool]:
    """Gives numba's private option for that, if it still has it. It only saves time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {"_nrt": False} if hasattr(CPUTargetOptions, "_nrt") else {}


class _SelfContained(CompilerBase):
    """Makes a kernel round alike in the run that compiles it and in the runs that load it.

    numba compiles each callee, and the body of each parallel loop, on its own, and then optimises
    a copy of it again inside the kernel. With fastmath the two can round differently. They share
    a symbol, so a run that holds both calls the first, and a run that loads the kernel calls the
    copy. Here the copies are private while the machine code is made, so they are always called.
    """

    def define_pipelines(self) -> list[Any]:
        # These names are numba's own. Without them, the kernel is compiled as usual.
        with suppress(AttributeError):
            name = self.state.func_id.func_qualname
            library = self.state.targetctx.codegen().create_library(name)
            library.enable_object_caching()
            library._finalize_final_module = partial(
                _with_private_copies, library._final_module, library._finalize_final_module
            )
            self.state.library = library
        return [DefaultPassBuilder.define_nopython_pipeline(self.state)]


def _with_private_copies(module: Any, make_machine_code: Callable[[], None]) -> None:
    copies = [(f, f.linkage) for f in module.functions if f.linkage.name.endswith("_odr")]
    for function, _ in copies:
        function.linkage = "internal"
    make_machine_code()
    # A kernel that calls this one links in its module, and must be free to merge equal callees.
    for function, linkage in copies:
        function.linkage = linkage


_kernel = partial(cached_kernel, pipeline_class=_SelfContained, **_SHARED)
serial: Decorator = _kernel
parallel: Decorator = partial(_kernel, parallel=True)
called: Decorator = numba.njit(no_cpython_wrapper=True, **_without_reference_counts(), **_SHARED)
"""For the pieces of hot loops: they allocate nothing, and count no references to arrays."""
inline: Decorator = numba.njit(
    forceinline=True, no_cpython_wrapper=True, **_without_reference_counts(), **_SHARED
)
"""The same, for those that are too short to be worth a call."""
