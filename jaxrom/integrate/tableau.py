"""Butcher's tableau of an explicit Runge–Kutta scheme, and a step by it."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxrom.core.tangents import equations
from jaxrom.core.trees import combine, count_entries, subtract
from jaxrom.core.types import State, Time

Rate = Callable[[Time, State], State]

# Stages are written out, which is a tenth faster, up to this many entries and operations. For a
# large state a loop is up to eight times faster, as it keeps XLA from recomputing one stage's rate
# inside each reader in the next. For a long program it compiles three times faster.
_SMALL_STATE, _SHORT_PROGRAM = 4096, 1000


class _Stage(NamedTuple):
    """One stage, in a form that keeps no list of rates. With k the rate at the stage's point z,

    the next point is y + reuse (z − y) + Δt (own k + Σ takes[j] sums[j]),
    and each running sum gains adds[j] k.
    """

    when: Any
    reuse: Any
    own: Any
    takes: Any
    adds: Any


@dataclasses.dataclass(frozen=True)
class Tableau:
    """kᵢ = R(t + cᵢΔt, y + Δt Σⱼ aᵢⱼ kⱼ) with cᵢ = Σⱼ aᵢⱼ, and the step adds Δt Σᵢ bᵢ kᵢ.

    Attributes:
        a: The rows below the diagonal, from the second stage's on: one number, then two, and so on.
        b: The weight of each stage.
    """

    a: Sequence[Sequence[float]]
    b: Sequence[float]

    def __post_init__(self) -> None:
        lengths = [len(row) for row in (*self.a, self.b)]
        if lengths != list(range(1, len(lengths) + 1)):
            raise ValueError(
                f"The rows of a, and then b, must hold 1, 2, 3, … numbers, not {lengths}. Leave "
                "out the first stage's empty row, and the zeros from the diagonal on."
            )
        if not math.isclose(sum(self.b), 1, rel_tol=1e-6):
            raise ValueError(f"The weights b must sum to 1, not {sum(self.b)}.")

    def advance(self, rate: Rate, t: Time, y: State, dt: Time) -> State:
        def run(carry: tuple[State, list[State]], stage: _Stage) -> tuple[State, list[State]]:
            z, sums = carry
            k = rate(t + stage.when * dt, z)
            slope = combine((stage.own, *stage.takes), (k, *sums))
            # As a change from y, since rounded weights that miss a sum of 1 would make mass drift.
            following = combine((1, stage.reuse, dt), (y, subtract(z, y), slope))
            pairs = zip(sums, stage.adds, strict=True)
            return following, [combine((1, share), (total, k)) for total, share in pairs]

        stages = self._stages
        start = y, [jax.tree.map(jnp.zeros_like, y) for _ in stages[0].adds]
        if len(stages) == 1 or _is_small(lambda carry: run(carry, stages[0]), start):
            return functools.reduce(run, stages, start)[0]
        table = jax.tree.map(lambda *column: jnp.array(column, float), *stages)
        return jax.lax.scan(lambda carry, stage: (run(carry, stage), None), start, table)[0][0]

    @functools.cached_property
    def _stages(self) -> list[_Stage]:
        """A row that starts as a multiple of the one above reuses its point. Others need a sum."""
        rows = [[], *self.a, self.b]
        reuses = [_factor(row[:-1], above) for above, row in itertools.pairwise(rows)]
        summed = [i for i, reuse in enumerate(reuses) if reuse is None]
        return [
            _Stage(
                when=float(sum(rows[i])),
                reuse=reuse or 0.0,
                own=float(rows[i + 1][-1]),
                takes=[float(i == later) for later in summed],
                adds=[float(rows[later + 1][i]) if i < later else 0.0 for later in summed],
            )
            for i, reuse in enumerate(reuses)
        ]


def _factor(row: Sequence[float], above: Sequence[float]) -> float | None:
    """The f with row = f × above, if there is one."""
    if not any(above):
        return None if any(row) else 0.0
    factor = float(np.dot(row, above) / np.dot(above, above))
    return factor if np.allclose(row, factor * np.array(above), rtol=1e-15, atol=0) else None


def _is_small(stage: Callable[[Any], Any], start: tuple[State, list[State]]) -> bool:
    if count_entries(start[0]) > _SMALL_STATE:
        return False
    return sum(1 for _ in equations(jax.make_jaxpr(stage)(start).jaxpr)) <= _SHORT_PROGRAM
