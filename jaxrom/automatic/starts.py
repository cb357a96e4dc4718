"""What a learned model keeps of its runs, so that it can be run from its parameters alone."""

from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from jaxrom.basis import Basis
from jaxrom.core.inputs import is_traced
from jaxrom.core.kinds import Kind
from jaxrom.core.signal import without_signals
from jaxrom.core.trees import is_plain
from jaxrom.core.types import Args
from jaxrom.learning.parameters import ParameterMap
from jaxrom.validation.interpolation import spline_through
from jaxrom.validation.numbers import as_floats, on_host
from jaxrom.validation.projected import ProjectedRun


class RunStarts(Kind):
    """The runs' first states as a function of their parameters, and their times.

    Attributes:
        ts: The times of the longest run.
        args: Its `args`, unless they are of a user's class, which a file could not restore.
        parameter_names: For runs from a table: the columns that the numbers in `args` came from.
        field_name: For runs from files: the array that was read.
    """

    ts: Float[np.ndarray, " times"]
    args: Args
    parameters: ParameterMap
    points: Float[np.ndarray, "runs parameters"]
    coordinates: Inexact[np.ndarray, "runs k"]
    parameter_names: tuple[str, ...] = ()
    field_name: str = ""

    @classmethod
    def of(cls, runs: Sequence[ProjectedRun], basis: Basis) -> Self:
        every_args = jax.device_get([run.full.args for run in runs])
        longest = int(np.argmax([np.ptp(np.asarray(run.full.ts)) for run in runs]))
        args, parameters = every_args[longest], ParameterMap.of(every_args)
        return cls(
            ts=as_floats(runs[longest].full.ts),
            args=args if is_plain(jax.tree.structure(without_signals(args))) else None,
            parameters=jax.tree.map(as_floats, parameters),
            points=as_floats([parameters(each) for each in every_args]),
            coordinates=np.array([run.initial_coordinates(basis) for run in runs]),
        )

    def at(self, args: Args) -> Inexact[np.ndarray, " k"]:
        """The first coordinates, from a spline through the runs'. `args` may be traced."""
        own = jax.device_get(self)
        parameters = (
            jax.tree.map(jnp.asarray, own.parameters) if is_traced(args) else own.parameters
        )
        found = spline_through(own.points, own.coordinates)(on_host(parameters(args)))
        return found.astype(own.coordinates.dtype)  # type: ignore[no-any-return]
