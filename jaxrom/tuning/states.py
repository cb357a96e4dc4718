"""A few states along the data, at which a model is probed."""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, Int

from jaxrom.core.solution import Solution
from jaxrom.core.trees import as_real_vector, index_leaves, stack
from jaxrom.core.types import Args
from jaxrom.hyper.training import points
from jaxrom.projection import AbstractReducedModel
from jaxrom.tuning.objective import are_stackable

Vector = Float[Array, " n"]


class SampledStates(eqx.Module):
    """Projected snapshots. `args` has those of each run, and `runs` says which are whose."""

    ts: Float[Array, " states"]
    zs: Inexact[Array, "states k"]
    runs: Int[Array, " states"]
    args: Args

    @classmethod
    def along(cls, rom: AbstractReducedModel, runs: list[Solution], most: int) -> "SampledStates":
        runs = [run for run in runs if are_stackable(run.args, runs[0].args)]
        ts, zs, _, sources = zip(*points(rom, runs, most), strict=True)
        arrays = (jnp.asarray(np.array(x)) for x in (ts, zs, np.array(sources)[:, 0]))
        return cls(*arrays, stack([run.args for run in runs]))  # type: ignore[call-arg]

    def __len__(self) -> int:
        return len(self.ts)

    def response(
        self, rom: AbstractReducedModel, number: Int[Array, ""]
    ) -> tuple[Callable[[Vector], Vector], Vector]:
        """The model's rate as a function of its real inner coordinates, and those of one state.

        A least-squares model has no rate, and gives its weighted right-hand side instead.
        """
        arrays, rest = eqx.partition(self.args, eqx.is_array)
        args = eqx.combine(index_leaves(arrays, self.runs[number]), rest)
        a, patch = rom.enter(self.zs[number])
        model, (point, restore) = rom.during(patch), as_real_vector(a)

        def rate(x: Vector) -> Vector:
            _, found = model.lift_and_rate(self.ts[number], restore(x), args)
            return as_real_vector(model.metric(found) if rom.least_squares else found)[0]

        return rate, point
