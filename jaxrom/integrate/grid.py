"""Where the saved times lie among the steps."""

import math
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from jaxrom.core.inputs import is_traced
from jaxrom.core.trees import combine


class Grid(eqx.Module):
    """Save `i` lies `lags[i]` steps behind the state that `stops[i]` steps reach."""

    ts: Float[Array, " times"]
    dt: Float[Array, ""]
    stops: Int[Array, " times"]
    lags: Float[Array, " times"]
    # How many of the latest states each save is interpolated from: 1 if all fall on steps.
    points: int = eqx.field(static=True)
    # The most steps between two saves, which reverse mode must know. None leaves it to run time,
    # so that a new dt or span does not recompile.
    longest: int | None = eqx.field(static=True)
    # Whether that many steps lie between every two saves, so that none needs a test.
    even: bool = eqx.field(static=True)

    def interpolate(self, history: tuple[PyTree, ...], lag: Float[Array, ""]) -> PyTree:
        """Lagrange's polynomial through the latest states.

        It needs no rates, which LSPG does not have and which are unreliable in a stiff problem.
        """
        nodes = range(self.points)
        weights = [math.prod((lag - j) / (i - j) for j in nodes if j != i) for i in nodes]
        return combine(weights, history[: self.points])


def read_times(ts: Any) -> Any:
    """The saved times, checked unless they are traced."""
    traced = is_traced(ts)
    ts = jnp.asarray(ts) if traced else np.array(ts)  # A copy: see `as_inexact`.
    if ts.ndim != 1 or ts.size == 0 or ts.dtype.kind not in "fiu":
        raise ValueError(
            f"ts must be a vector of times that starts with the initial one, such as [0.0, 1.0]; "
            f"it has shape {ts.shape} and type {ts.dtype}."
        )
    ts = ts if ts.dtype.kind == "f" else ts.astype(float)
    if traced:
        return ts
    if not np.isfinite(ts).all():
        raise ValueError(f"ts must be finite, but ts[{np.argmin(np.isfinite(ts))}] is not.")
    if (backward := np.diff(ts) < 0).any():
        i = np.argmax(backward)
        raise ValueError(f"ts must be sorted, but ts[{i + 1}] = {ts[i + 1]} follows {ts[i]}.")
    return ts


def read_step(dt: Any) -> Any:
    if is_traced(dt):
        return dt
    if np.ndim(dt) != 0 or np.asarray(dt).dtype.kind not in "fiu" or not 0 < dt < np.inf:
        raise ValueError(f"dt must be one positive, finite number, not {dt!r}.")
    return np.array(dt)


def plan(ts: Any, dt: Any, order: int, reversible: bool) -> Grid:
    """Count the steps in integers, from checked times. Traced times allow no reverse mode."""
    traced = is_traced((ts, dt))
    xp: Any = jnp if traced else np
    times, step = xp.asarray(ts, float), xp.asarray(dt, float)
    positions = (times - times[0]) / step
    if not traced and positions[-1] >= 2**31 - 4:
        raise ValueError(f"dt = {dt} needs {positions[-1]:.3g} steps, too many. Take a larger one.")
    # A time that is within its own round-off of a step is on that step.
    eps = max(jnp.finfo(jnp.result_type(x, 1.0)).eps for x in (ts, dt))
    slack = xp.clip(4 * eps * (abs(times) + abs(times[0])) / step, 1e-9, 0.25)
    on_step = abs(positions - xp.round(positions)) <= slack
    # A cubic's error is O(Δt⁴), enough for every scheme here.
    points = 1 if not traced and on_step.all() else min(order + 1, 4)
    stops = xp.where(on_step, xp.round(positions), xp.ceil(positions))
    # Saves within the first steps wait until there are enough states to interpolate from.
    stops = xp.where((~on_step).cumsum() > 0, xp.maximum(stops, points - 1), stops)
    lags = stops - xp.where(on_step, xp.round(positions), positions)
    longest, even = None, False
    if reversible and not traced:
        gaps = np.diff(stops)
        longest = int(gaps.max(initial=0))
        even = bool((gaps == longest).all())
    return Grid(times, step, stops.astype(np.int32), lags, points, longest, even)
