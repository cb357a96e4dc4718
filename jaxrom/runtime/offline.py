"""`jit` for the programs that build a model. Compiling them takes longer than running them."""

from collections.abc import Callable
from typing import Any

import jax

from jaxrom.runtime.options import Workload, compiler_options, supported

_LEVEL = "xla_backend_optimization_level"
# A small program gains nothing from being compiled in parts, and each part has a fixed cost.
_IN_ONE_PART = {"xla_cpu_parallel_codegen_split_count": 1}


def offline_jit(function: Callable[..., Any], entries: int = 0, rarely_run: bool = False) -> Any:
    """As `jax.jit`, but several times quicker to compile. It cannot be called inside a `jit`.

    Args:
        function: What to compile.
        entries: About how many entries each of its operations works on.
        rarely_run: Whether it runs just a few times, so that optimising it does not pay.
    """
    options = compiler_options(Workload(entries, sampled=True))
    if options:
        options |= supported(_IN_ONE_PART | ({_LEVEL: 0} if rarely_run else {}))
    return jax.jit(function, compiler_options=options)
