"""`sweep` with no times: a steady state for each member."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from jaxrom.core.arrays import map_arrays
from jaxrom.core.inputs import require_finite_start
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args
from jaxrom.integrate.members import Inputs, member_model, member_of, read_members
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.steady import SteadyState, prepare_steady, steady_state
from jaxrom.nonlinear.descent import Settings
from jaxrom.nonlinear.sparse_lu import release_factors
from jaxrom.runtime.compile import tuned_jit, under_transformation
from jaxrom.runtime.options import Workload
from jaxrom.runtime.stale import watched

# Members that are solved together hold about this many numbers in their Jacobians.
_AT_ONCE = 2**17


def sweep_steady(
    rhs: Any,
    y0: PyTree,
    args: Args,
    tau: Any,
    over: str | Sequence[str],
    keep: Callable[[Any], PyTree] | None,
) -> SteadyState:
    shared, batch, _ = read_members(rhs, {"args": args, "y0": y0, "tau": tau}, over)
    require_finite_start((shared | batch)["y0"])
    first, transformed = shared | member_of(batch, 0), under_transformation()
    model, settings = prepare_steady(rhs, first["y0"], first["args"])
    found = _each(model, settings, shared, batch, keep, transformed)
    if transformed:
        return found
    found = map_arrays(np.asarray, found)
    release_factors()
    return found  # type: ignore[no-any-return]


@functools.partial(tuned_jit, workload=lambda model, *_: Workload(large_products=True))
def _each(
    model: AbstractModel,
    settings: Settings,
    shared: Inputs,
    batch: Inputs,
    keep: Callable[[Any], PyTree] | None,
    differentiable: bool,
) -> SteadyState:
    def member(own: Inputs) -> SteadyState:
        inputs = shared | own
        each = member_model(model, inputs["tau"])
        found = steady_state(each, settings, inputs["y0"], inputs["args"], differentiable)
        return found if keep is None else with_fields(found, y=watched(keep, found))

    unknowns = sum(x.size for x in jax.tree.leaves((shared | member_of(batch, 0))["y0"]))
    return map_in_groups(member, batch, _AT_ONCE // (unknowns * max(unknowns, model.entries)))  # type: ignore[no-any-return]


def map_in_groups(function: Callable[[Any], Any], batch: Any, size: int) -> Any:
    """`vmap` over groups of about that size, one after another. Only arrays are mapped.

    The groups are equal, so that the function is compiled once.
    """
    arrays, rest = eqx.partition(batch, eqx.is_array)
    count, static = len(jax.tree.leaves(arrays)[0]), []
    groups = -(-count // max(size, 1))
    members = np.minimum(np.arange(groups * -(-count // groups)), count - 1).reshape(groups, -1)

    def one(own: Any) -> Any:
        results, others = eqx.partition(function(eqx.combine(own, rest)), eqx.is_array)
        static.append(others)
        return results

    if members.shape[1] == 1:
        return eqx.combine(jax.lax.map(one, arrays), static[0])
    found = jax.lax.map(jax.vmap(one), jax.tree.map(lambda x: x[members], arrays))
    found = jax.tree.map(lambda x: x.reshape(members.size, *x.shape[2:])[:count], found)
    return eqx.combine(found, static[0])
