"""Refusing a `save=` that was written for the full state, where it would get a model's coordinates.

JAX clamps an index that is past the end, so a sensor at `y[100]` would read the last coordinate.
"""

import contextlib
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import checkify

from jaxrom.core.inputs import as_args
from jaxrom.core.tangents import equations
from jaxrom.core.trees import describe
from jaxrom.core.types import Args, Flag, RightHandSide, State
from jaxrom.integrate.model import AbstractModel
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.stale import watched


def require_save_of_coordinates(model: Any, save: RightHandSide | None, args: Args) -> None:
    if save is None or not isinstance(model, AbstractModel) or model.state_shapes is None:
        return
    own, full = model.state_shapes
    args = jax.tree.map(
        lambda x: _stand_in(x) if isinstance(x, jax.core.Tracer) else x, as_args(args)
    )
    misreads = False
    # A function that closes over traced values cannot be run here.
    with jax.core.eval_context(), contextlib.suppress(jax.errors.UnexpectedTracerError):
        found = _misreads(save, _Shapes(own), _Shapes(full), args)
        misreads = not isinstance(found, jax.core.Tracer) and bool(found)
    if misreads:
        raise ValueError(
            f"save= gets this model's reduced coordinates, of shape {describe(own)}, but this "
            f"function reads a full state, of shape {describe(full)}. For such outputs pass "
            "save=jaxrom.hyper.restrict_output(function, rom.basis, runs), or call "
            "rom.basis.decode(a) inside the function."
        )


def _stand_in(tracer: Any) -> Any:
    with jax.core.eval_context():
        return jnp.zeros(tracer.shape, tracer.dtype)


class _Shapes:
    """A state's shapes and types as one fixed leaf."""

    def __init__(self, shapes: State) -> None:
        leaves, structure = jax.tree.flatten(shapes)
        self._key = structure, tuple(leaves)

    def zeros(self) -> State:
        structure, leaves = self._key
        return jax.tree.unflatten(structure, [jnp.zeros(x.shape, x.dtype) for x in leaves])

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Shapes) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


@tuned_jit
def _misreads(save: RightHandSide, own: _Shapes, full: _Shapes, args: Args) -> Flag | bool:
    """Whether it works on a full state, and on the coordinates fails or reaches past their end."""

    def traced(shapes: _Shapes) -> Any:
        try:
            return jax.make_jaxpr(lambda y: watched(save, jnp.zeros(()), y, args))(shapes.zeros())
        except Exception:
            return None

    def out_of_bounds(program: Any, shapes: _Shapes) -> Flag:
        def run(*y: Any) -> Any:
            return jax.core.eval_jaxpr(program.jaxpr, program.consts, *y)

        error, _ = checkify.checkify(run, checkify.index_checks)(*jax.tree.leaves(shapes.zeros()))
        return jnp.any(jnp.array([x.any() for x in jax.tree.leaves(error) if x.dtype == bool]))

    if (on_full := traced(full)) is None:
        return False
    if (on_own := traced(own)) is None or _empty_slices(on_own) > _empty_slices(on_full):
        return True
    if on_own.effects:  # The user's own callbacks must not see made-up states.
        on_own, on_full = (_without_effects(program) for program in (on_own, on_full))
    return out_of_bounds(on_own, own) & ~out_of_bounds(on_full, full)


def _empty_slices(program: Any) -> int:
    results = [x.aval for equation in equations(program.jaxpr) for x in equation.outvars]
    return sum(getattr(result, "size", 1) == 0 for result in results)


def _without_effects(program: Any) -> Any:
    """What only prints or logs has no results, and so can be left out."""
    kept = [x for x in program.jaxpr.eqns if x.outvars or not x.effects]
    return program.replace(jaxpr=program.jaxpr.replace(eqns=kept))
