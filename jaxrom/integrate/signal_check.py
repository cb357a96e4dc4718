"""What a solve may miss of a signal: the times beyond its knots, and pulses between steps."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxrom.core.inputs import is_traced
from jaxrom.core.signal import Signal, has_signals, signals_in
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import Args
from jaxrom.core.warnings import SignalWarning, warn

# A pulse is a knot that lies beyond both ends of its step by this part of the signal's range.
_PULSE = 0.1
# Times that differ by this part of their span are the same, rounded otherwise.
_SLACK = 1e-6


def warn_of_signals(args: Args, ts: Any, dt: Any) -> None:
    """`args` may be a batch, and `dt` is None for an adaptive solve. Tracers are let by."""
    if not has_signals(args) or is_traced((ts, dt)):
        return
    ts, dt = np.asarray(ts, float), 0.0 if dt is None else float(dt)
    for name, given in signals_in(args).items():
        if is_traced(given.knots):
            continue
        knots = np.asarray(given.knots)
        if not (covers := _covers(knots, given.held, ts)).all():
            own = knots[np.unravel_index(covers.argmin(), covers.shape)]
            warn(
                f"The signal {name} has knots from t = {own[0]:.6g} to {own[-1]:.6g}, and the "
                f"solve runs from {ts[0]:.6g} to {ts[-1]:.6g}. The end value is held beyond them. "
                "Add a knot at each end of ts if that is what you mean.",
                SignalWarning,
            )
        suspects: Any = [] if is_traced(given) else np.argwhere(~_is_resolved(knots, dt))
        for member in suspects:
            pulse = first_pulse(index_leaves(jax.device_get(given), tuple(member)), ts, dt)
            if pulse is not None:
                warn(
                    f"The signal {name} has a pulse at t = {pulse:.6g} that is shorter than the "
                    f"step dt = {dt:.6g}, and may be lost. Pass a dt below its knots' spacing.",
                    SignalWarning,
                )
                break


def needs_no_warning(args: Args, ts: Float[Array, " times"], dt: Any) -> Bool[Array, ""]:
    """A quick test that may be traced. False leaves it to `warn_of_signals`."""
    signals = signals_in(args).values()
    tests = [_covers(x.knots, x.held, ts) & _is_resolved(x.knots, dt) for x in signals]
    return jnp.array(tests, bool).all()


def first_pulse(signal: Signal, ts: np.ndarray, dt: float) -> float | None:
    """For a signal on the host: the time of the first, if steps from `ts[0]` pass over any."""
    inside = (signal.knots >= ts[0]) & (signal.knots < ts[-1])
    knots, values = signal.knots[inside], signal.values[inside]
    starts = ts[0] + dt * np.floor((knots - ts[0]) / dt + _SLACK)
    ends = np.stack([signal(starts + _SLACK * dt), signal(starts + (1 - _SLACK) * dt)])
    beyond = np.maximum(values - ends.max(axis=0), ends.min(axis=0) - values)
    is_pulse = (beyond > _PULSE * np.ptp(signal.values, axis=0)).any(tuple(range(1, values.ndim)))
    # The value just before a jump at a step's start belongs to the step before.
    is_pulse &= (knots - starts > _SLACK * dt) | signal.held
    return float(knots[is_pulse][0]) if is_pulse.any() else None


def _covers(knots: Any, held: bool, ts: Any) -> Bool[Array, "*members"]:
    """A single knot is a constant. The last of some held values lasts as long as the longest."""
    first, last, slack = knots[..., 0], knots[..., -1], _SLACK * (ts[-1] - ts[0])
    if held:
        last = last + (knots[..., 1:] - knots[..., :-1]).max(axis=-1, initial=0)
    return (first == last) | ((first <= ts[0] + slack) & (ts[-1] - slack <= last))


def _is_resolved(knots: Any, dt: float) -> Bool[Array, "*members"]:
    gaps = knots[..., 1:] - knots[..., :-1]
    return ((gaps == 0) | (gaps >= (1 - _SLACK) * dt)).all(axis=-1)
