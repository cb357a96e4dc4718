"""`jit` with the CPU compiler options that speed up long loops of small kernels."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.extend.core import get_opaque_trace_state

Result = TypeVar("Result")

_CPU_OPTIONS: dict[str, Any] = {
    "xla_cpu_prefer_vector_width": 512,
    # The YNN library's call costs more than the small products and sums that it replaces.
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# The newer emitters recompute what the parts of a stack share, which makes the tangent of a flux up
# to eight times slower. They gain a little on a plain rate.
_FOR_DERIVATIVES: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}


def under_transformation() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or the like."""
    here = get_opaque_trace_state()
    with jax.core.eval_context():
        return here != get_opaque_trace_state()


@functools.cache
def _supported_options(plain: bool) -> dict[str, Any]:
    """The options that this jaxlib knows: they come and go between versions."""
    supported = {}
    for name, value in (_CPU_OPTIONS | ({} if plain else _FOR_DERIVATIVES)).items():
        try:
            jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        supported[name] = value
    return supported


def tuned_jit(function: Callable[..., Result], plain: bool = False) -> Callable[..., Result]:
    """`equinox.filter_jit`, with the CPU options where JAX allows them: in the outermost call.

    `plain` says that the function takes no derivatives.
    """
    nested = eqx.filter_jit(function)

    @functools.cache
    def outermost() -> Callable[..., Result]:
        options = _supported_options(plain)
        return eqx.filter_jit(function, compiler_options=options)  # type: ignore[call-overload]

    @functools.wraps(function)
    def compiled(*arguments: Any) -> Result:
        if under_transformation() or jax.default_backend() != "cpu":
            return nested(*arguments)
        return outermost()(*arguments)

    return compiled
