"""Which fields in `args` an evaluator reads at a few entries only."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxrom.core.inputs import as_args
from jaxrom.core.solution import Solution
from jaxrom.core.types import Args
from jaxrom.projection import AbstractReducedModel
from jaxrom.projection.fields import FieldBases, named_arrays
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload

# A sampled field's gradient differs from the whole mesh's by more than all of it.
_DIFFERENT = 0.3


def bases_of_sampled_fields(rom: AbstractReducedModel, runs: list[Solution]) -> FieldBases | None:
    """An evaluator of any kind shows them by its gradient. A folded source is read whole."""
    assert rom.sample is not None
    if rom.sample.exact or not (bases := FieldBases.of([run.args for run in runs])).modes:
        return None
    seen, args = rom.reference, as_args(rom.reference.args)
    point = jnp.asarray(seen.t), rom.basis.encode(seen.y), args, tuple(bases.modes)
    try:
        own, whole = (jax.device_get(_gradients(x, *point)) for x in (rom, rom.with_sample(None)))
    except (TypeError, ValueError, NotImplementedError):  # It has no derivative.
        return None
    sampled = {
        name: modes
        for name, modes in bases.modes.items()
        if np.linalg.norm(own[name] - whole[name]) > _DIFFERENT * np.linalg.norm(whole[name])
    }
    return FieldBases(sampled) if sampled else None


@functools.partial(tuned_jit, workload=lambda *_: Workload(rarely_run=True))
def _gradients(
    rom: AbstractReducedModel, t: Array, z: Array, args: Args, names: tuple[str, ...]
) -> dict[str, Array]:
    """Of a number that any change in the model's response to the rate would move."""
    a, patch = rom.enter(z)

    def response(fields: dict[str, Array]) -> Array:
        own = jax.tree.map_with_path(
            lambda path, x: fields.get(jax.tree_util.keystr(path), x), args
        )
        model: Any = rom.bind(own).during(patch)
        if not rom.least_squares:
            return jnp.sum(model(t, a, own)).real
        weighed = model.metric(model.lift_and_rate(t, a, own)[1])
        return jnp.sum(eqx.filter_vjp(model.lift, a)[1](weighed)[0]).real

    return jax.grad(response)({name: named_arrays(args)[name] for name in names})
