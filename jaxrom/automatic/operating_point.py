"""The arguments of `step`, `observe` and `linearize`, read and checked."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxrom.automatic.control import Inputs, Plant, read_inputs
from jaxrom.core.inputs import as_arguments, as_inexact
from jaxrom.core.signal import input_shapes
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args, Coordinates
from jaxrom.hyper.reduced_outputs import ReducedOutputs
from jaxrom.runtime.prepared import LatestCalls
from jaxrom.validation.domain import Validity


def signal_shapes(validity: Validity | None) -> dict[str, tuple[int, ...]]:
    return validity.inputs.signal_shapes if validity and validity.inputs else {}


class OperatingPoint(NamedTuple):
    t: Float[Array, ""]
    a: Coordinates
    u: Inputs
    args: Args


@dataclasses.dataclass(frozen=True, eq=False)
class PointReader:
    """What is the same for each point of one `Reduction`, looked up once.

    Attributes:
        shapes: Those of the signals in `args`, by name.
        usual_args: What stands for `args=None`: a training run's, if no run differs but in signals.
    """

    plant: Plant
    shapes: dict[str, tuple[int, ...]]
    usual_args: Args
    require_args: Callable[[Args], None]

    @classmethod
    def of(cls, best: Any) -> "PointReader":
        if (reader := _latest.get(best)) is None:
            rom, validity, usual = best.rom, best.validity, None
            if validity is not None and not validity.args.varied:
                usual = rom.reference.args if best.starts is None else best.starts.args
            plant = Plant(rom, best.dt, best.scheme, None)
            reader = cls(plant, signal_shapes(validity), usual, rom.args_check())
            _latest.keep(best, None, reader)
        return reader

    def read(self, t: Any, a: Any, u: Any, args: Args) -> OperatingPoint:
        """With the checks of its values. `plant_for` has those of its form."""
        rom, u = self.plant.rom, read_inputs(u, self.shapes)
        self.require_args(args := self.usual_args if args is None else args)
        t = float(t) if isinstance(t, int | float) else as_inexact(t, "t")
        is_ready = isinstance(a, jax.Array | np.ndarray) and a.dtype == float == u.dtype
        t, a, args = as_arguments((t, a if is_ready else rom.basis.as_coordinates(a), args))
        return OperatingPoint(t, a, u, args)

    def plant_for(self, point: OperatingPoint, outputs: ReducedOutputs | None) -> Plant:
        if (given := input_shapes(point.args)) != self.shapes:
            raise ValueError(
                f"args has signals of the shapes {given}, and this model's are {self.shapes}. "
                "Pass args= as for solve, with any signals of those shapes."
            )
        if self.plant.rom.basis.as_coordinates(point.a).ndim != 1 or np.ndim(point.t):
            raise ValueError(
                f"t must be one time and a one state, not of shapes {np.shape(point.t)} and "
                f"{point.a.shape}. Use jax.vmap for a batch."
            )
        return self.plant._replace(outputs=outputs and with_fields(outputs, probe=None))


_latest = LatestCalls[PointReader]()
