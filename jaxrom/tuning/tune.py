"""`tune`: τ by gradient descent through the solver."""

import functools
import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PyTree

from jaxrom.core.inputs import positive_integer
from jaxrom.core.kinds import Kind
from jaxrom.core.solution import Data, as_runs
from jaxrom.core.trees import all_finite
from jaxrom.core.warnings import ToleranceWarning, warn
from jaxrom.integrate.grid import read_step
from jaxrom.integrate.progress import progress_bar
from jaxrom.integrate.solve import Scheme, choose_scheme
from jaxrom.projection.model import is_reduced
from jaxrom.projection.witness import Witness
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.stale import looking_once
from jaxrom.tuning.forms import Encoding, encode
from jaxrom.tuning.objective import Loss, Objective, make_batches, with_tau
from jaxrom.tuning.search import guarded_optax, line_searched_lbfgs

# Factors to try on a τ that blows up. Most are below 1, but an unstable Galerkin model needs more.
_RESCUES = [0.7, 0.5, 0.35, 0.25, 1.4, 2.0, 4.0, *(0.5**power for power in range(3, 25))]


class TuneResult(Kind):
    """What `tune` found.

    Attributes:
        rom: The best model met, which may be the one given.
        losses: The training loss of the model given (inf if it blew up), then after each step.
        validation_losses: The same on the held-out trajectories, if there were any.
        best: Where `rom` stands in those lists.
        gradients: How many gradients were taken, besides any in the optimiser's own line search.
    """

    rom: Any
    losses: Float[np.ndarray, " steps"]
    validation_losses: Float[np.ndarray, " steps"] | None
    best: int
    gradients: int

    def __repr__(self) -> str:
        change = f"training loss {self.losses[0]:.5g} → {self.losses[self.best]:.5g}"
        return f"TuneResult({self.rom!r}, {change}, {self.gradients} gradients)"


@looking_once()
def tune(
    rom: Any,
    data: Data,
    *,
    dt: float,
    scheme: Scheme | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    loss: Loss | None = None,
    window: int | None = None,
    validation: Data | None = None,
    patience: int = 10,
    progress: bool = True,
) -> TuneResult:
    """Fit an APG model's τ, in the form that it has: scalar, vector, matrix or module.

    The result's loss is never above that of the model given, on `data` or on `validation`.

    Args:
        rom: The model, whose τ is the starting point. One that blows up is scaled until it runs.
        data: One or more full solutions, each with its own `args`.
        dt: The reduced model's step.
        scheme: The reduced model's scheme; `SSPRK3()` by default.
        optimizer: Any optax optimiser. It moves log τ, or a module's arrays as they are. The
            default is L-BFGS for a scalar, and Adam otherwise.
        steps: The most steps to take: by default 20 for a scalar, and 100 otherwise.
        loss: `loss(reduced, full)` of two `Solution`s, summed over the trajectories. The default
            is the misfit Σ ‖a(tᵢ) − encode(u(tᵢ))‖₂.
        window: Restart from the data after this many saved intervals. For long or chaotic runs.
        validation: Held-out solutions. They choose the best model, and stop the descent early.
        patience: How many steps may pass with no gain on `validation`.
        progress: Show a progress bar.
    """
    if not (is_reduced(rom) and rom.has_tau()):
        raise TypeError(
            f"tune fits APG's tau, and {type(rom).__name__} has none. Pass APG(rhs, basis, tau)."
        )
    dt, scheme = float(read_step(dt)), choose_scheme(rom, scheme)
    scalar = not callable(rom.tau) and rom.tau.ndim == 0
    steps = (20 if scalar else 100) if steps is None else positive_integer(steps, "steps")
    window = None if window is None else positive_integer(window, "window")
    patience = positive_integer(patience, "patience")

    def objective(data: Data, name: str) -> Objective:
        batches = make_batches(rom, as_runs(data, name), window, keep_states=loss is not None)
        return Objective(with_tau(rom, 0.0), batches, scheme, loss, dt)

    training = objective(data, "data")
    held_out = None if validation is None else objective(validation, "validation")
    parameters, encoding = encode(rom.tau, dt)
    history = _History(training, held_out)
    gradients = 0

    def value_and_gradient(parameters: PyTree) -> tuple[Array, PyTree]:
        nonlocal gradients
        gradients += 1
        return jax.block_until_ready(_value_and_gradient(parameters, value))

    with progress_bar("tuning τ", progress) as show:
        history.add(rom.tau if not callable(rom.tau) else encoding(parameters), rom.tau)
        value = _runnable(_Value(training, encoding), parameters)
        if not np.isfinite(history.losses[0]):
            history.add(value.encoding(parameters), value.encoding.final(parameters))
        if optimizer is None and scalar:
            points = line_searched_lbfgs(value, value_and_gradient, parameters)
        else:
            optimizer = optimizer or _default_adam(encoding, steps)
            points = guarded_optax(optimizer, value, value_and_gradient, parameters)
        step = 0
        for step, (point, level) in enumerate(itertools.islice(points, steps), 1):
            history.add(value.encoding(point), value.encoding.final(point), level)
            show(step / steps, f"loss {level:.5g}")
            if held_out is not None and len(history.losses) - 1 - history.best >= patience:
                break
        show(1.0, f"loss {history.losses[history.best]:.5g}")
    if step == 0 and not all_finite(_value_and_gradient(parameters, value)[1]):
        warn(
            "The loss's gradient is NaN or inf, so tau was not tuned. Look for a sqrt or norm of "
            "zero in the loss or the right-hand side; for a chaotic run, pass window=.",
            ToleranceWarning,
        )
    checks = None if held_out is None else np.array(history.checks)
    best = with_tau(rom, history.best_tau)
    if rom.sample is None:  # A sample has a witness already, of what it was built from.
        best = best.seen(Witness.of(as_runs(data)))
    return TuneResult(best, np.array(history.losses), checks, history.best, gradients)


class _Value(eqx.Module):
    """The loss as a function of the optimiser's parameters."""

    objective: Objective
    encoding: Encoding

    def __call__(self, parameters: PyTree) -> Float[Array, ""]:
        return _loss(self.objective, self.encoding(parameters))


def _loss(objective: Objective, tau: Any) -> Float[Array, ""]:
    # This way of waiting hears Ctrl-C, and `float` does not.
    return jax.block_until_ready(_compiled_loss(objective, tau))


@functools.partial(tuned_jit, workload=lambda objective, _: objective.workload)
def _compiled_loss(objective: Objective, tau: Any) -> Float[Array, ""]:
    value = objective(tau)
    return jnp.where(jnp.isnan(value), jnp.inf, value)


_value_and_gradient = tuned_jit(
    eqx.filter_value_and_grad(lambda parameters, value: value(parameters)),
    workload=lambda _, value: value.objective.workload,
)


class _History:
    """The losses so far, and the best τ among those no worse in training than the first."""

    def __init__(self, training: Objective, held_out: Objective | None) -> None:
        self.training, self.held_out = training, held_out
        self.losses: list[float] = []
        self.checks: list[float] = []
        self.best, self.best_tau = 0, None

    def add(self, tau: Any, final: Any, loss: float | None = None) -> None:
        loss = float(_loss(self.training, tau)) if loss is None else loss
        self.losses.append(loss)
        self.checks.append(loss if self.held_out is None else float(_loss(self.held_out, tau)))
        better = (self.checks[-1], loss) < (self.checks[self.best], self.losses[self.best])
        if self.best_tau is None or (better and loss <= self.losses[0]):
            self.best, self.best_tau = len(self.losses) - 1, final


def _runnable(value: _Value, parameters: PyTree) -> _Value:
    for factor in [1.0, *_RESCUES]:
        scaled = eqx.tree_at(lambda v: v.encoding.factor, value, factor * value.encoding.factor)
        if np.isfinite(scaled(parameters)):
            return scaled
    raise ValueError(
        f"The loss is not finite at this tau, nor at any multiple from {min(_RESCUES):.0e} to "
        f"{max(_RESCUES):g}. Take a smaller dt, an implicit scheme, another rank or a short window."
    )


def _default_adam(encoding: Encoding, steps: int) -> optax.GradientTransformation:
    # A network's weights act together, and so need a lower rate than logarithms do.
    rate = 0.02 if encoding.form == "module" else 0.15
    return optax.adam(optax.cosine_decay_schedule(rate, steps, alpha=0.1), b2=0.95)
