"""xʸ in operations that a CPU does on whole vectors.

XLA calls libm's `pow` for each entry, which is most of a hyper-reduced step that has one. This errs
by up to 2 (1 + |y log x|) times the machine epsilon, where libm errs by half of one.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array, Float64

from jaxrom.runtime.derivative import jvp_of_moving
from jaxrom.runtime.stored import stored

Doubles = Float64[Array, "*shape"]

_FEWEST_ENTRIES = 16
_MANTISSA_BITS, _BIAS = 52, 1023
_ROOT_OF_HALF = int(np.float64(math.sqrt(0.5)).view(np.int64))
# As a double, 2⁵² + n has the integer n for its last bits.
_SHIFT = np.float64(2**_MANTISSA_BITS)
# Of 2 artanh(s) / s in s², from the highest. With s² < 0.03, the next is below round-off.
_COEFFICIENTS = [2 / k for k in range(19, 0, -2)]

_power = Primitive("vector_pow")


def with_vector_power(equation: JaxprEqn) -> JaxprEqn:
    """The same equation, unless it is a power of many doubles."""
    operands: list[Any] = [x.aval for x in equation.invars]
    is_power = equation.primitive is jax.lax.pow_p and all(x.dtype == np.float64 for x in operands)
    if is_power and max(x.size for x in operands) >= _FEWEST_ENTRIES:
        return equation.replace(primitive=_power)
    return equation


def _by_logarithm(x: Doubles, y: Doubles) -> Doubles:
    """With C's values at zeros, infinities, NaN and a negative x."""
    size, is_whole = abs(x), y == jnp.floor(y)
    logarithm = jnp.where(size == 0, -jnp.inf, jnp.where(size < jnp.inf, _log(size), size))
    exponent = jnp.where((y == 0) | (size == 1), 0.0, y * logarithm)
    exponent = jnp.where((x < 0) & (size < jnp.inf) & ~is_whole, jnp.nan, exponent)
    # In one loop with the logarithm, `exp` is not vectorised.
    found = jnp.exp(stored(exponent))
    return jnp.where(jnp.signbit(x) & is_whole & (y / 2 != jnp.floor(y / 2)), -found, found)


def _log(x: Doubles) -> Doubles:
    """For x = 2ⁿ m with m² between ½ and 2, it is n log 2 + 2 artanh((m − 1) / (m + 1))."""
    bits, places = jax.lax.bitcast_convert_type(x, jnp.int64), np.int64(_MANTISSA_BITS)
    biased = jax.lax.shift_right_logical(bits - _ROOT_OF_HALF + (_BIAS << _MANTISSA_BITS), places)
    m = jax.lax.bitcast_convert_type(bits - ((biased - _BIAS) << places), x.dtype)
    # Only AVX-512 converts a vector of 64-bit integers.
    n = jax.lax.bitcast_convert_type(biased | _SHIFT.view(np.int64), x.dtype) - (_SHIFT + _BIAS)
    s = (m - 1) / (m + 1)
    series: Any = _COEFFICIENTS[0]
    for coefficient in _COEFFICIENTS[1:]:
        series = series * (s * s) + coefficient
    return n * math.log(2) + s * series


def _jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    _, (tangent,) = jvp_of_moving(lambda operands: [jax.lax.pow(*operands)], primals, tangents)
    return _power.bind(*primals), tangent


_power.def_impl(jax.lax.pow)
_power.def_abstract_eval(lambda x, y: jax.lax.pow_p.abstract_eval(x, y)[0])
ad.primitive_jvps[_power] = _jvp
batching.defbroadcasting(_power)
mlir.register_lowering(_power, mlir.lower_fun(jax.lax.pow, False))
mlir.register_lowering(_power, mlir.lower_fun(_by_logarithm, False), platform="cpu")
