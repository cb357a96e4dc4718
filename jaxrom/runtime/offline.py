"""`jit` for the programs that build a model. Compiling them takes longer than running them."""

from collections.abc import Callable
from typing import Any

import jax

from jaxrom.runtime.options import Workload, compiler_options


def offline_jit(function: Callable[..., Any], entries: int = 0, rarely_run: bool = False) -> Any:
    """As `jax.jit`, but several times quicker to compile. It cannot be called inside a `jit`.

    Args:
        function: What to compile.
        entries: About how many entries each of its operations works on.
        rarely_run: Whether it runs just a few times, so that optimising it does not pay.
    """
    workload = Workload(entries, sampled=True, rarely_run=rarely_run)
    return jax.jit(function, compiler_options=compiler_options(workload))
