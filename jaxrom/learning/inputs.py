"""From the signals in `args` to inputs of order 1."""

from typing import Any, Self

import equinox as eqx
import numpy as np
from jaxtyping import Float

from jaxrom.core.kinds import Kind
from jaxrom.core.signal import input_shapes, inputs_at, scalar_names
from jaxrom.core.types import Args
from jaxrom.learning.features import Values, namespace


class InputMap(Kind):
    """u = (the signals' values − center) × factors, which spans [−1, 1] over the training runs.

    An input that never varies has a factor of 0.
    """

    center: Float[Values, " inputs"]
    factors: Float[Values, " inputs"]
    names: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, every_args: list[Args], every_ts: list[Float[np.ndarray, " times"]]) -> Self:
        names = [tuple(scalar_names(input_shapes(args))) for args in every_args]
        for number, own in enumerate(names):
            if own != names[0]:
                raise ValueError(
                    f"Run {number} has the inputs {list(own)}, and run 0 has {list(names[0])}. "
                    "Give every run the same signals."
                )
        pairs = zip(every_args, every_ts, strict=True)
        # A pulse may lie between two saves.
        values = np.vstack(
            [inputs_at(x, a) for a, ts in pairs for x in (ts, (ts[1:] + ts[:-1]) / 2)]
        )
        halves = np.ptp(values, axis=0) / 2
        factors = np.divide(1, halves, out=np.zeros_like(halves), where=halves > 0)
        return cls(values.min(axis=0) + halves, factors, names[0])

    @property
    def constant_names(self) -> list[str]:
        return [name for name, factor in zip(self.names, self.factors, strict=True) if not factor]

    def __call__(self, t: Any, args: Args) -> Float[Values, "*times inputs"]:
        if not self.names:
            return namespace(self.center).zeros((*np.shape(t), 0), self.center.dtype)
        if (given := scalar_names(input_shapes(args))) != list(self.names):
            raise ValueError(
                f"This model was learned with the inputs {list(self.names)}, but args has {given}. "
                "Give each as a jaxrom.Signal, laid out as in the training runs."
            )
        return (inputs_at(t, args).astype(self.center.dtype) - self.center) * self.factors
