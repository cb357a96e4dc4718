"""The spectral rule for τ, made safe for a given scheme and step."""

from typing import Any

import numpy as np

from jaxrom.analysis.stability import amplification, dominant_spectrum
from jaxrom.basis import Basis
from jaxrom.basis.encoding import coordinates_of
from jaxrom.core.solution import Data, Solution, as_runs, spread
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import RightHandSide
from jaxrom.integrate.diffrax_scheme import as_scheme
from jaxrom.integrate.grid import read_step
from jaxrom.integrate.solve import Scheme, choose_scheme, trial_solve
from jaxrom.projection import APG, Galerkin
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.runtime.stale import cached_traces
from jaxrom.tuning.margin import BOUND, MARGIN, RUNS_TRIED, STATES_CHECKED
from jaxrom.tuning.objective import misfit

_LOWERING = 0.85
_ATTEMPTS = 45  # Down to a thousandth of the rule.
# The search ends after so many trials in a row that gain less than this part of the misfit.
_PATIENCE, _LEAST_GAIN = 2, 0.01
_MILD_GROWTH = 1.05


@cached_traces()
def estimate_tau(
    rhs: RightHandSide,
    basis: Basis,
    data: Data,
    *,
    dt: float | None = None,
    scheme: Scheme | None = None,
    constant: float = 0.2,
) -> float:
    """The spectral rule τ = C / ρ(V⁺JV), at the initial state with the largest ρ.

    The rule alone can blow up; it does on Sod. Given `dt`, τ is lowered until a step that is 15 %
    longer is linearly stable along the data, and then for as long as trial runs get better.

    ```python
    tau = jaxrom.estimate_tau(rhs, basis, runs, dt=dt)
    ```

    Args:
        rhs: The full model.
        basis: The trial basis.
        data: One or more full solutions, with their `args`.
        dt: The reduced model's step. Without it, the bare rule is returned.
        scheme: The reduced model's scheme; `SSPRK3()` by default.
        constant: C.
    """
    if not 0 < constant < np.inf:
        raise ValueError(f"constant must be positive, such as 0.2, not {constant}.")
    runs, galerkin = as_runs(data), Galerkin(rhs, basis)
    radius = max(abs(_spectrum(galerkin, run, 0)[0]) for run in runs)
    if radius == 0:
        raise ValueError(
            "The reduced Jacobian's eigenvalues are all zero at the initial state, so the spectral "
            "rule gives no tau. Start from tau = dt, and tune it."
        )
    rule = float(constant / radius)
    if dt is None:
        return rule

    dt, scheme = float(read_step(dt)), choose_scheme(galerkin, scheme)
    states = spread([(run, i) for run in runs for i in range(len(run.ts))], STATES_CHECKED)
    seen = ReferenceSnapshot.of(runs)
    # Where Galerkin itself has no margin, no τ can be asked to keep one.
    longer = (1 + MARGIN) * dt
    step = longer if _growth(galerkin, states, longer, scheme) <= _MILD_GROWTH else dt
    # Euler grows slowly on any undamped wave whatever τ is, so Galerkin sets the bar.
    allowed = max(1, _growth(galerkin, states, step, scheme)) + 1e-9
    best, least, stalled = None, np.inf, 0
    for attempt in range(_ATTEMPTS):
        tau = rule * _LOWERING**attempt
        rom = APG.suited_to(rhs, basis, seen, tau=tau)
        if best is None and _growth(rom, states, step, scheme) > allowed:
            continue
        found = sum(_trial_misfit(rom, run, dt, scheme) for run in spread(runs, RUNS_TRIED))
        if found < (1 - _LEAST_GAIN) * least:
            best, least, stalled = tau, found, 0
        elif best is not None and (stalled := stalled + 1) == _PATIENCE:
            break
    if best is None:
        raise ValueError(
            f"APG is unstable with {type(scheme).__name__} at dt = {dt:g} for every tau from "
            f"{rule:.3g} down to {tau:.3g}. Take a smaller dt, an implicit scheme or another rank."
        )
    return best


def _spectrum(rom: Galerkin | APG, run: Solution, index: int) -> np.ndarray:
    a = rom.basis.encode(index_leaves(run.ys, index))
    return dominant_spectrum(rom, a, t=run.ts[index], args=run.args)


def _growth(
    rom: Galerkin | APG, states: list[tuple[Solution, int]], dt: float, scheme: Any
) -> float:
    """The most that one explicit step multiplies a mode that should decay."""
    if not as_scheme(scheme).explicit:
        return 0.0
    values = np.concatenate([_spectrum(rom, run, index) for run, index in states])
    return amplification(scheme, dt * values[values.real < 0]).max(initial=0.0)


def _trial_misfit(rom: APG, run: Solution, dt: float, scheme: Scheme) -> float:
    """inf if the run blows up."""
    target = coordinates_of(rom.basis, run)
    trial = trial_solve(rom, target[0], run.ts, dt=dt, scheme=scheme, args=run.args)
    size = np.linalg.norm(np.asarray(target), axis=1).max()
    is_bounded = trial.ok and np.abs(trial.ys).max() <= BOUND * size
    return float(misfit(trial.ys, target)) if is_bounded else np.inf
