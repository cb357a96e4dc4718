"""The CPU compiler's options. JAX allows them in the outermost `jit` only."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax

from jaxrom.runtime.placement import platform_of

_ALWAYS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # Each part of a program that is compiled in parts has a fixed cost, and ours are small.
    "xla_cpu_parallel_codegen_split_count": 1,
}
# The YNN library's call costs more than the small products and sums that it replaces.
_NO_LIBRARY: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}
# The newer emitters recompute what the parts of a stack share, as in the tangent of a flux.
# `shaping` mends most of that, and the older ones all. The newer gain a little on a plain rate.
_NEWER_EMITTERS = "xla_cpu_use_fusion_emitters"
# One level down is up to 15 % faster with the newer emitters. With the older it is slower on a
# whole mesh, but on a sample it is as fast, and compiles in two thirds of the time.
_ONE_LEVEL_DOWN: dict[str, Any] = {"xla_backend_optimization_level": 2}
_NOT_OPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
# Waking a thread takes longer than a small kernel does.
_ON_ONE_THREAD: dict[str, Any] = {
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_multi_thread_eigen": False,
}
_FEWEST_FOR_THREADS = 2**15

# False while a program is traced for the older emitters, which fuse nothing into a join. The stores
# of `shaping` would then only cost, by up to a third.
joins_are_fused = contextvars.ContextVar("joins_are_fused", default=True)


class Workload(NamedTuple):
    """What the choice of options depends on."""

    entries: int = _FEWEST_FOR_THREADS  # About how many each operation works on.
    derivatives: bool = True
    sampled: bool = False
    rarely_run: bool = False  # Optimising such a program takes longer than it saves.
    large_products: bool = False  # Whether it multiplies a whole basis by several vectors.


def compiler_options(workload: Workload, inputs: Any = None) -> dict[str, Any]:
    if platform_of(inputs) != "cpu":
        return {}
    wanted = _ALWAYS | {_NEWER_EMITTERS: not workload.derivatives}
    wanted |= {} if workload.large_products else _NO_LIBRARY
    wanted |= _ONE_LEVEL_DOWN if workload.sampled or not workload.derivatives else {}
    wanted |= _ON_ONE_THREAD if workload.entries < _FEWEST_FOR_THREADS else {}
    wanted |= _NOT_OPTIMISED if workload.rarely_run else {}
    flags = os.environ.get("XLA_FLAGS", "")  # What the user has set there stands.
    return supported({name: value for name, value in wanted.items() if f"--{name}" not in flags})


def supported(wanted: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in wanted.items() if _is_supported(name, value)}


@contextlib.contextmanager
def tracing_for(options: dict[str, Any]) -> Iterator[None]:
    token = joins_are_fused.set(joins_are_fused.get() and options.get(_NEWER_EMITTERS, True))
    try:
        yield
    finally:
        joins_are_fused.reset(token)


@functools.cache
def _is_supported(name: str, value: Any) -> bool:
    """Options come and go between versions of jaxlib."""
    try:
        jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True
