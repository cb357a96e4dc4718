"""Steps that suit the runs' signals."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxrom.core.signal import signals_in
from jaxrom.core.solution import Solution
from jaxrom.integrate.signal_check import first_pulse

# Times that differ by this part of the knots' spacing are the same, rounded otherwise.
_SLACK = 1e-4
# Knots that are closer than this part of the span would set too short a step.
_CLOSEST = 1e-4


class Knots:
    """A scheme keeps its order only if the kinks and the jumps lie at the ends of its steps."""

    def __init__(self, runs: Sequence[Solution]) -> None:
        self._signals = [
            (signal, np.asarray(run.ts, float))
            for run in runs
            for signal in jax.device_get(signals_in(run.args)).values()
        ]
        self.exist = bool(self._signals)
        self._spacing = self._common_spacing() if self.exist else None

    def step_near(self, dt: float) -> float:
        """No longer than `dt`: a multiple or a part of the knots' spacing, if they have one."""
        if (spacing := self._spacing) is None:
            return dt
        dt = spacing * math.floor(dt / spacing + _SLACK) or spacing / math.ceil(
            spacing / dt - _SLACK
        )
        loses_pulses = dt > spacing and any(
            first_pulse(signal, ts, dt) is not None for signal, ts in self._signals
        )
        return spacing if loses_pulses else dt

    def _common_spacing(self) -> float | None:
        span = max(np.ptp(ts) for _, ts in self._signals)
        inside = [
            x.knots[(x.knots > ts[0]) & (x.knots <= ts[-1])] - ts[0] for x, ts in self._signals
        ]
        offsets = np.unique(np.concatenate([[0.0], *inside]))
        gaps = np.diff(offsets)
        if not (gaps := gaps[gaps > _CLOSEST * span]).size:
            return None
        spacing = offsets[-1] / round(offsets[-1] / gaps.min())
        is_even = abs(offsets / spacing - np.round(offsets / spacing)).max() <= _SLACK
        # Without the round-off of the knots, so that a user can count on it.
        return float(f"{spacing:.15g}") if is_even else None
