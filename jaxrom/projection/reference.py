"""One snapshot of the data that a model was fitted to, by which `load` knows a wrong `rhs`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Inexact, PyTree

from jaxrom.core.inputs import as_state
from jaxrom.core.solution import Solution
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import Args, RightHandSide
from jaxrom.runtime.rhs import flat_rate
from jaxrom.runtime.stale import digest_of


@dataclasses.dataclass(frozen=True, eq=False)
class ReferenceSnapshot:
    """`y` is None for a model that has seen no data.

    All compare equal: they take no part in a solve, and so must not cause a recompile.
    """

    t: float = 0.0
    y: PyTree = None
    args: Args = None
    # For a hyper-reduced model: its right-hand side, and what that traced to at the time.
    built_from: tuple[RightHandSide, bytes | None] | None = None

    @classmethod
    def of(cls, runs: list[Solution]) -> "ReferenceSnapshot":
        # Initial states are often too plain to tell two right-hand sides apart.
        run, middle = runs[0], len(runs[0].ts) // 2
        y = jax.device_get(index_leaves(run.ys, middle))
        return cls.copied(float(np.asarray(run.ts)[middle]), y, run.args)

    @classmethod
    def copied(cls, t: float, y: PyTree, args: Args) -> "ReferenceSnapshot":
        """With its own copy of each NumPy array in `args`, which the user may change in place."""
        return cls(t, y, jax.tree.map(lambda x: x.copy() if isinstance(x, np.ndarray) else x, args))

    def building_from(self, rhs: RightHandSide) -> "ReferenceSnapshot":
        return dataclasses.replace(self, built_from=(rhs, self._digest(rhs)))

    @property
    def is_current(self) -> bool:
        """False if that right-hand side has since come to read other values."""
        return self.built_from is None or self._digest(self.built_from[0]) == self.built_from[1]

    def _digest(self, rhs: RightHandSide) -> bytes | None:
        return digest_of(rhs, np.asarray(self.t), self.y, self.args)

    def rate(self, rhs: RightHandSide) -> Inexact[Array, " n"]:
        return flat_rate(rhs, jnp.asarray(self.t, float), as_state(self.y, "y"), self.args)

    def tau(self, function: Callable[..., Any], rom: Any) -> Inexact[Array, "..."]:
        a, _ = rom.enter(rom.basis.encode(self.y))
        return jnp.asarray(function(jnp.asarray(self.t, float), a, self.args))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ReferenceSnapshot)

    def __hash__(self) -> int:
        return 0
