"""Where the saved times lie among the steps."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxrom.core.foreign import as_times
from jaxrom.core.inputs import is_traced
from jaxrom.core.types import Count, Flag, Time
from jaxrom.integrate.driver import MOST_STEPS

# A GPU waits for the host at each test of a loop's end, so it tests once in about this many steps.
STEPS_BETWEEN_TESTS = 64
# Shorter blocks waste fewer steps, but each one ends with a save.
_WASTED_SHARE = 0.05


class Grid(eqx.Module):
    """Save `i` lies `lags[i]` steps behind the state that `stops[i]` steps reach."""

    ts: Float[Array, " times"]
    dt: Float[Array, ""]
    stops: Int[Array, " times"]
    lags: Float[Array, " times"]
    # False for times that were traced, and so not checked, and turn out to be bad.
    valid: Flag
    # Whether any save may fall between two steps, and from how many states it is interpolated.
    between: bool = eqx.field(static=True)
    points: int = eqx.field(static=True)
    # The most steps between two saves, for loops of fixed length. None leaves it to run time, so
    # that a new dt or span does not recompile.
    longest: int | None = eqx.field(static=True)
    # Whether that many steps lie between every two saves, so that none needs a test.
    even: bool = eqx.field(static=True)
    # How many steps a loop of fixed length takes before it looks whether a save is due.
    block: int | None = eqx.field(static=True)

    def time_of(self, number: Count) -> Time:
        """When a step starts. Round-off never takes its end past `ts[-1]`, where a table stops."""
        start, end = self.ts[0], self.ts[-1]
        t = start + number * self.dt
        margin = 2 * jnp.finfo(t.dtype).eps * (abs(end) + self.dt)
        latest = jnp.where(self.lags[-1] == 0, jnp.maximum(end - self.dt - margin, start), jnp.inf)
        return t - jax.lax.stop_gradient(jnp.maximum(t - latest, 0))


def read_times(ts: Any) -> Any:
    """The saved times, checked unless they are traced."""
    ts = as_times(ts)
    traced = is_traced(ts)
    ts = jnp.asarray(ts) if traced else np.array(ts)  # A copy: see `own_copy`.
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
    if is_traced(dt) and np.ndim(dt) == 0:
        return dt
    if np.ndim(dt) != 0 or np.asarray(dt).dtype.kind not in "fiu" or not 0 < dt < np.inf:
        raise ValueError(f"dt must be one positive, finite number, not {dt!r}.")
    return np.array(dt)


def are_valid(ts: Float[Array, " times"], dt: Time | None) -> Flag:
    """The checks of `read_times` and `read_step`, for values that are traced."""
    valid = jnp.isfinite(ts).all() & (jnp.diff(ts) >= 0).all()
    return valid if dt is None else valid & (dt > 0) & jnp.isfinite(dt)


def plan(ts: Any, dt: Any, points: int, fixed_length: bool) -> Grid:
    """Count the steps in integers, from checked times. Traced times allow no reverse mode."""
    if is_traced((ts, dt)):
        return _plan(jnp, jnp.asarray(ts), jnp.asarray(dt), points, False)
    # Finding the steps and moving them to the device would take longer than a small solve.
    mode = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    return _known_plan(ts.tobytes(), ts.dtype, dt[()], dt.dtype, points, fixed_length, mode)


def plan_on_host(ts: np.ndarray, dt: np.ndarray, points: int) -> Grid:
    """The same in NumPy's arrays and in 64 bits, for a loop in Python."""
    return _plan(np, ts, dt, points, False)


@functools.lru_cache(maxsize=64)
def _known_plan(
    ts: bytes, ts_type: Any, dt: Any, dt_type: Any, points: int, fixed_length: bool, mode: bool
) -> Grid:
    with jax.core.eval_context():
        grid = _plan(np, np.frombuffer(ts, ts_type), np.asarray(dt, dt_type), points, fixed_length)
        return jax.device_put(grid)


def _plan(xp: Any, ts: Any, dt: Any, points: int, fixed_length: bool) -> Grid:
    traced = xp is jnp
    times, step = xp.asarray(ts, float), xp.asarray(dt, float)
    positions = (times - times[0]) / step
    valid = positions[-1] < MOST_STEPS
    if traced:
        valid &= are_valid(times, step)
        positions = jnp.where(valid, positions, 0)
    elif not valid:
        raise ValueError(f"dt = {dt} needs {positions[-1]:.3g} steps, too many. Take a larger one.")
    # A time that is within its own round-off of a step is on that step.
    eps = max(jnp.finfo(jnp.result_type(x, 1.0)).eps for x in (ts, dt))
    slack = xp.clip(4 * eps * (abs(times) + abs(times[0])) / step, 1e-9, 0.25)
    on_step = abs(positions - xp.round(positions)) <= slack
    between = traced or not on_step.all()
    points = points if between else 1
    stops = xp.where(on_step, xp.round(positions), xp.ceil(positions))
    # Saves within the first steps wait until there are enough states to interpolate from.
    stops = xp.where((~on_step).cumsum() > 0, xp.maximum(stops, points - 1), stops)
    lags = stops - xp.where(on_step, xp.round(positions), positions)
    if not traced and stops[-1] == 1 and on_step[-1]:
        step = np.minimum(step, times[-1] - times[0])  # `time_of` cannot move the only step.
    longest, even, block = None, False, None
    if fixed_length:
        gaps = np.diff(stops)
        longest = int(gaps.max(initial=0))
        even = bool((gaps == longest).all())
        block = _block_length(gaps)
    stops = stops.astype(np.int32)
    return Grid(times, step, stops, lags, xp.asarray(valid), between, points, longest, even, block)


def _block_length(gaps: Int[np.ndarray, " saves"]) -> int:
    """The longest that wastes few steps. Those of a block that lie past a save are thrown away."""
    lengths, counts = np.unique(gaps, return_counts=True)
    blocks = np.arange(1, STEPS_BETWEEN_TESTS + 1)[:, None]
    taken = (np.ceil(np.maximum(lengths, 1) / blocks) * blocks) @ counts
    is_frugal = taken <= (1 + _WASTED_SHARE) * taken[0]
    return int(min(blocks[is_frugal].max(), lengths.max(initial=1)))
