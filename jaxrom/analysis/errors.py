"""The error of a reduced solution. Every norm is that of the basis's inner product."""

from collections.abc import Callable
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxrom.basis import Basis
from jaxrom.basis.layout import Split
from jaxrom.core.arrays import arrays_of, gather, map_arrays
from jaxrom.core.inputs import is_traced, one_of
from jaxrom.core.solution import Solution, as_solution
from jaxrom.core.trees import subtract
from jaxrom.runtime.compile import under_transformation
from jaxrom.runtime.placement import in_double_precision

Reference = Literal["projected", "full"]

_WIDER = {np.dtype("float32"): np.dtype("float64"), np.dtype("complex64"): np.dtype("complex128")}


def error_history(
    basis: Basis,
    reduced: Solution,
    full: Solution,
    *,
    against: Reference = "projected",
    variable_axis: Split = None,
) -> Float[Array, "times *variables"]:
    """‖ũ − u‖ at each saved time.

    Args:
        basis: The reduced model's basis.
        reduced: The reduced solution, in reduced coordinates.
        full: The full solution, at the same times.
        against: "projected" takes u's projection on the basis, the best that any model can do; for
            an orthonormal basis that gives ‖a − encode(u)‖₂. "full" takes u itself.
        variable_axis: Give an error for each slice along this axis of the state, or each "leaf".
    """
    one_of(against, ("projected", "full"), "against")
    full = as_solution(full, "full")
    _require_same_times(reduced, full)

    def errors(basis: Basis, coordinates: Array, states: PyTree) -> Array:
        return _norms(basis, _difference(basis, coordinates, states, against), variable_axis)

    return _in_float64(errors, basis, reduced.ys, full.ys)


def integrated_error(
    basis: Basis,
    reduced: Solution,
    full: Solution,
    *,
    against: Reference = "projected",
    variable_axis: Split = None,
) -> Float[Array, "*variables"]:
    """∫ `error_history` dt, as the sum of each error times the interval that ends at it."""
    errors = error_history(basis, reduced, full, against=against, variable_axis=variable_axis)
    return jnp.diff(as_solution(full, "full").ts) @ errors[1:]


def fluctuation_error(basis: Basis, reduced: Solution, full: Solution) -> Float[Array, ""]:
    """‖ũ − u‖ / ‖u − ū‖ over all saved times, where ū is the time mean.

    An error relative to ‖u‖ would flatter any model of a flow with a large steady part.

    ```python
    full = jaxrom.solve(rhs, y0, ts, dt=dt, args=mu)
    small = jaxrom.solve(rom, basis.encode(y0), ts, dt=dt, args=mu)
    error = jaxrom.analysis.fluctuation_error(basis, small, full)
    ```
    """
    full = as_solution(full, "full")
    _require_same_times(reduced, full)

    def error(basis: Basis, coordinates: Array, states: PyTree) -> Array:
        errors = _norms(basis, _difference(basis, coordinates, states, "full"))
        spreads = _norms(basis, _fluctuations(basis, states))
        if not is_traced(spreads) and not spreads.any():
            raise ValueError(
                "The full solution is constant in time, so it has no fluctuation to compare with. "
                "Use error_history instead."
            )
        unit = _unit(spreads)
        return safe_sqrt(jnp.sum((errors / unit) ** 2) / jnp.sum((spreads / unit) ** 2))

    return _in_float64(error, basis, reduced.ys, full.ys)


def squared_fluctuation(basis: Basis, states: PyTree) -> Float[Array, ""]:
    """Σ ‖u − ū‖², which is exactly zero for states that never change."""
    return squared_norms(basis, _fluctuations(basis, states)).sum()


def squared_norms(basis: Basis, states: PyTree, variable_axis: Split = None) -> Float[Array, "..."]:
    """yᴴ M y for each state of a batch, whole or as the share of each variable."""
    variables = basis.layout.split_by(variable_axis, "variable_axis")
    pairs = zip(variables.to_blocks(states), variables.to_blocks(basis.weigh(states)), strict=True)
    shares = [jnp.sum(jnp.conj(y) * weighted, axis=-1).real for y, weighted in pairs]
    return shares[0] if variable_axis is None else jnp.stack(shares, axis=-1)


def safe_sqrt(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A square root whose gradient is 0, not NaN, at 0, where every error starts. NaN stays NaN."""
    return jnp.where(x <= 0, 0, jnp.sqrt(jnp.where(x <= 0, 1, x)))


def _in_float64(measure: Callable[..., Array], *inputs: PyTree) -> Array:
    """`measure(*inputs)`. Values in 32 bits are measured in 64 on the host, unless traced."""
    narrow = any(x.dtype in _WIDER for x in arrays_of(inputs))
    if not narrow or is_traced(inputs) or under_transformation():
        return measure(*inputs)
    wide = map_arrays(lambda x: gather(x).astype(_WIDER.get(x.dtype, x.dtype)), inputs)
    with in_double_precision():
        result = np.asarray(measure(*wide))
    return jnp.asarray(result, float)


def _difference(basis: Basis, coordinates: Array, states: PyTree, against: Reference) -> PyTree:
    if against == "projected":
        return basis.expand(basis.as_coordinates(coordinates) - basis.encode(states))
    # Adding a large centre to the model's part would round a small error away.
    centred = states if basis.center is None else subtract(states, basis.center)
    return subtract(basis.expand(coordinates), centred)


def _fluctuations(basis: Basis, states: PyTree) -> PyTree:
    flat = basis.layout.flatten(states)
    changes = flat - flat[0]
    return basis.layout.unflatten(changes - changes.mean(axis=0))


def _norms(basis: Basis, states: PyTree, variable_axis: Split = None) -> Float[Array, "..."]:
    """In the unit of the largest entry, where no square overflows or vanishes."""
    unit = _unit(states)
    scaled = jax.tree.map(lambda leaf: leaf / unit, states)
    return unit * safe_sqrt(squared_norms(basis, scaled, variable_axis))


def _unit(values: PyTree) -> Float[Array, ""]:
    """The largest finite entry, or 1. The saves before a failure keep their errors."""
    sizes = [jnp.max(abs(x), initial=0, where=jnp.isfinite(x)) for x in jax.tree.leaves(values)]
    largest = jax.lax.stop_gradient(jnp.array(sizes).max())
    return jnp.where(largest > 0, largest, 1)


def _require_same_times(reduced: Solution, full: Solution) -> None:
    same = reduced.ts.shape == full.ts.shape
    if same and not is_traced((reduced.ts, full.ts)):
        times = np.asarray(full.ts)
        same = np.allclose(reduced.ts, times, rtol=1e-6, atol=1e-9 * np.ptp(times))
    if not same:
        raise ValueError(
            f"The reduced solution's {reduced.ts.size} times are not the full solution's "
            f"{full.ts.size}. Solve the reduced model with ts=full.ts."
        )
