"""How much memory a function needs, read from its trace so that nothing is compiled."""

import collections
import math
from typing import Any

from jax.extend.core import Jaxpr, Var, jaxprs_in_params

# Their results are their operands, which may be a whole basis that the function never reads.
_IDENTITIES = frozenset({"stop_gradient", "name"})


def size_in_bytes(array: Any) -> int:
    return math.prod(array.shape) * array.dtype.itemsize if hasattr(array, "dtype") else 0


def peak_bytes(jaxpr: Jaxpr) -> int:
    """The most that is held at once, inputs apart, if no operations are fused."""
    last_use: dict[Var, int] = {}
    for index, equation in enumerate(jaxpr.eqns):
        operands = (v for v in equation.invars if isinstance(v, Var))
        last_use |= dict.fromkeys([*equation.outvars, *operands], index)
    last_use |= dict.fromkeys((v for v in jaxpr.outvars if isinstance(v, Var)), len(jaxpr.eqns))

    held = peak = 0
    freed: dict[int, int] = collections.defaultdict(int)
    for index, equation in enumerate(jaxpr.eqns):
        for result in [] if equation.primitive.name in _IDENTITIES else equation.outvars:
            held += (size := size_in_bytes(result.aval))
            freed[last_use[result]] += size
        inside = max(map(peak_bytes, jaxprs_in_params(equation.params)), default=0)
        peak = max(peak, held + inside)
        held -= freed[index]
    return peak
