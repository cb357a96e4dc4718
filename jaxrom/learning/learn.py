"""`learn`: a reduced model from runs, with or without the full model."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

from jaxrom.basis import Basis
from jaxrom.core.solution import Data
from jaxrom.core.warnings import DataWarning, ToleranceWarning, warn
from jaxrom.learning.data import EncodedRuns
from jaxrom.learning.features import AbstractFeature
from jaxrom.learning.fit import equations_of, with_accurate_step
from jaxrom.learning.model import Form, LearnedModel
from jaxrom.learning.selection import select
from jaxrom.runtime.interrupts import interruptible

# A model has failed if its error is above this, and this many times the basis's own.
_POOR, _TIMES_THE_PROJECTION = 0.05, 2.0


@interruptible
def learn(
    runs: Data,
    basis: Basis,
    model: Any = None,
    *,
    features: Sequence[AbstractFeature] | None = None,
    form: Form | None = None,
    ridge: float | None = None,
    samples: int | None = None,
    seed: int = 0,
) -> LearnedModel:
    """Fit ȧ = W φ(a, μ, u(t)) to runs by ridge regression, as in operator inference.

    Whatever of `features`, `form` and `ridge` is not given is chosen by solving whole runs that
    were left out of the fit. `rom.sample.error` is the error there.

    ```python
    rom = jaxrom.learn(runs, basis)
    small = jaxrom.solve(rom, basis.encode(y0), ts, args=mu)
    states = basis.decode(small.ys)
    ```

    Args:
        runs: One or more full solutions. The numbers in their `args` are the parameters μ, and
            the signals there are the inputs u.
        basis: The basis to learn in.
        model: A function `rhs` or a `Stepper`, if there is one. It is sampled near the runs.
        features: A list such as `[Constant(), Linear(parameter_degree=1), Quadratic()]`, from
            `jaxrom.learning`.
        form: "rate" for a differential equation, or "map" for the step from one save to the next,
            which suits motion that is too fast for the saves.
        ridge: λ in the mean of ‖W φ − ȧ‖² plus λ²‖W‖², for features of order 1.
        samples: How many times `model` is evaluated: by default 1000 to 8000, by the rank.
        seed: For the samples and the tanh units.
    """
    data = EncodedRuns.of(runs, basis, model, samples=samples, seed=seed, form=form)
    data = dataclasses.replace(data, within_basis=True)  # The rank is given, and no tolerance.
    rom = select(data, None if features is None else [features], form=form, ridge=ridge, seed=seed)
    rom = with_accurate_step(data, rom)
    for doubt in doubts_about(data, rom):
        warn(doubt, DataWarning)
    if (error := float(rom.sample.error)) > max(
        _POOR, _TIMES_THE_PROJECTION * data.projection_error
    ):
        outcome = f"is {100 * error:.0f} % off" if math.isfinite(error) else "blows up"
        where = "held-out" if rom.sample.held_out else "its own"
        warn(
            f"The best model found {outcome} on {where} runs, where the basis loses "
            f"{100 * data.projection_error:.2g} %. Give more runs, closer saves or the full model. "
            "Check too that the state and args fix the motion: a state needs its velocities as "
            "well as its displacements, and a forcing that differs between runs must be a Signal "
            "in args.",
            ToleranceWarning,
        )
    return rom


def doubts_about(data: EncodedRuns, rom: LearnedModel) -> list[str]:
    """What a user should know of the data that this model was fitted to."""
    doubts = []
    equations = len(equations_of(data, rom.form).rates)
    unknowns = sum(block.shape[1] for block in rom.sample.blocks)
    if equations < unknowns:
        doubts.append(
            f"The fit has {equations} samples for {unknowns} unknowns, so the ridge decides the "
            "rest, and the model may fail away from the runs. Give more runs or more saves, or "
            "take a lower rank."
        )
    if names := data.constant_args:
        doubts.append(
            f"No run varies {', '.join(names)}, so the model cannot learn the effect, and ignores "
            "any other value. Add runs that vary it, or leave it out of args."
        )
    if data.jumps:
        doubts.append(
            f"The state jumps between two saves, {data.jumps} times in all. Nothing is learned "
            "across a jump, and the error is measured from a fresh start after it. If the motion "
            "there is real, save more often."
        )
    return doubts
