"""The seam of full models: what the user has."""

import abc
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxrom.core.arrays import map_arrays
from jaxrom.core.inputs import as_args, as_state, is_traced, read_initial_state
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import Args, State
from jaxrom.dynamics.host import stack_on_host, to_host
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.rhs import evaluate


class AbstractFullModel(eqx.Module):
    """A simulation. It goes wherever a right-hand side does.

    A kind that gives rates writes `__call__`, and sets `dt` to None. One that takes its own steps
    gives their length as `dt`, and writes `advance` too.

    Attributes:
        dt: The length of its own step, or None if a scheme integrates it.
    """

    dt: eqx.AbstractVar[float | None]

    @abc.abstractmethod
    def __call__(self, t: ArrayLike, y: State, args: Args = None) -> State:
        """The rate ẏ. For a model that steps, the one with which Euler at `dt` takes its step."""

    def advance(self, t: ArrayLike, y: State, args: Args = None) -> State:
        """The state at `t + dt`. It leaves `y` as it is."""
        raise TypeError(f"{type(self).__name__} has no step of its own. Run it with jaxrom.solve.")

    def is_traceable(self, t: ArrayLike, y: State, args: Args = None) -> bool:
        """Whether JAX can compile it for such values. If not, a Python loop calls `advance`."""
        return True

    def start(self, t: ArrayLike, y0: State, args: Args = None) -> tuple[Self, State]:
        """The model and the initial state, checked and in the form in which a run uses them."""
        return self, read_initial_state(y0)

    def rates(
        self,
        ts: Float[ArrayLike, " points"],
        ys: State,
        args: Args = None,
        *,
        batched_args: bool = False,
    ) -> State:
        """The rate at many points, which lie along the first axis of `ys`.

        With `batched_args`, each array in `args` has that axis too.
        """

        def args_at(i: int) -> Args:
            return map_arrays(lambda x: x[i], args) if batched_args else args

        times = ts if is_traced(ts) else np.asarray(ts, float)
        if self.is_traceable(0.0, index_leaves(ys, 0), args_at(0)):
            own, shared = (as_args(args), None) if batched_args else (None, as_args(args))
            return _rates(self, (jnp.asarray(times), as_state(ys, "ys"), own), shared)
        ys, args = to_host((ys, args))
        model, _ = self.start(times[0], index_leaves(ys, 0), args_at(0))  # type: ignore[index]
        points = enumerate(np.asarray(times))
        return stack_on_host([model(t, index_leaves(ys, i), args_at(i)) for i, t in points])


@tuned_jit
def _rates(model: AbstractFullModel, points: tuple, shared: Args) -> State:
    arrays, rest = eqx.partition(points, eqx.is_array)

    def rate(point: tuple) -> State:
        t, y, own = eqx.combine(point, rest)
        return evaluate(model, t, y, shared if own is None else own)

    return jax.lax.map(rate, arrays)
