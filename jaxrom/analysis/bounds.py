"""How large the error of a non-linear model can be. Every norm is the basis's."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float, PyTree

from jaxrom.analysis.errors import error_history, safe_sqrt, squared_norms
from jaxrom.analysis.norms import OperatorNorm, mass_matrix
from jaxrom.analysis.projectors import (
    Flat,
    Linearization,
    adjoint,
    projector,
    read_gamma,
    require_finite_at,
    require_reduced,
)
from jaxrom.basis.layout import Split
from jaxrom.core.solution import Solution, as_runs, as_solution, spread
from jaxrom.core.tangents import has_tangent
from jaxrom.core.trees import index_leaves, subtract
from jaxrom.integrate.solve import Scheme
from jaxrom.projection.model import AbstractReducedModel
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.rhs import evaluate
from jaxrom.runtime.stale import cached_traces

# κ and ‖ℙ‖ each cost an eigenvalue problem, so they are found at no more states than this.
_STATES = 12

History = Float[np.ndarray, " times"]


class ErrorBound(NamedTuple):
    """What `error_bound` found.

    Attributes:
        values: The bound on ‖u − ũ‖ at each saved time; inf where it overflows.
        is_estimate: Whether it is no proof, because κ was estimated or ℙ moves with the state.
        lipschitz: κ.
        projector_norm: ‖ℙ‖, which is 1 for Galerkin on the whole mesh.
        residuals: ‖(I − ℙ) R(u)‖ at each saved time: where the error comes from.
    """

    values: History
    is_estimate: bool
    lipschitz: float
    projector_norm: float
    residuals: History


@cached_traces()
def error_bound(
    rom: AbstractReducedModel,
    full: Solution,
    *,
    lipschitz: float | None = None,
    dt: float | None = None,
    scheme: Scheme | None = None,
) -> ErrorBound:
    """‖u − ũ‖(t) ≤ exp(‖ℙ‖κt) ‖u − ũ‖(0) + ∫₀ᵗ exp(‖ℙ‖κs) ‖(I − ℙ) R(u(t − s))‖ ds.

    It leaves out the time scheme's error, and needs no run of the reduced model.

    Args:
        rom: Any reduced model, started from `encode(u(0))`.
        full: The full solution. The integral is taken over its times, which must resolve it.
        lipschitz: κ, the right-hand side's Lipschitz constant. The default is an estimate: the
            largest ‖J‖ at a dozen states along `full`.
        dt: The step, for LSPG alone.
        scheme: The scheme, for LSPG alone.
    """
    gamma = read_gamma(rom, dt, scheme)
    _require_no_mass(rom)
    if lipschitz is not None and not 0 <= lipschitz < np.inf:
        raise ValueError(f"lipschitz must be finite and not negative, not {lipschitz}.")
    (full,) = as_runs(_one_run(as_solution(full, "full"), "full"), "full")
    basis, ts = rom.basis, np.asarray(full.ts)
    coordinates = basis.encode(full.ys)
    residuals = np.asarray(_residuals(rom, full, gamma))
    require_finite_at(residuals, ts[np.argmin(np.isfinite(residuals))])

    norm = OperatorNorm(mass_matrix(basis), jnp.iscomplexobj(coordinates))
    probe = np.random.default_rng(0).standard_normal(basis.layout.size)
    slopes, sizes, images = [], [], []
    for index in spread(range(len(ts)), _STATES):
        point = Linearization(full.ts[index], coordinates[index], full.args, gamma)
        project, pull = _products(_projector, rom, point, index_leaves(full.ys, index))
        sizes.append(norm(project, pull))
        images.append(project(probe))
        if lipschitz is None:
            slopes.append(norm(*_products(_jacobian, rom, point, index_leaves(full.ys, index))))
    moves = abs(np.array(images) - images[0]).max() > (
        1e3 * jnp.finfo(coordinates.dtype).eps * abs(images[0]).max()
    )
    kappa = max(slopes) if lipschitz is None else float(lipschitz)
    first = Solution(ts[:1], coordinates[:1]), Solution(ts[:1], index_leaves(full.ys, slice(1)))
    start = float(error_history(basis, *first, against="full")[0])
    values = gronwall(ts, max(sizes) * kappa, residuals, start)
    return ErrorBound(values, bool(lipschitz is None or moves), kappa, max(sizes), residuals)


def error_indicator(
    rom: AbstractReducedModel, reduced: Solution, *, variable_axis: Split = None
) -> Float[Array, "times *variables"]:
    """∫₀ᵗ ‖R(ũ) − Vȧ‖ ds along a reduced solution: how much of the dynamics the model has dropped.

    For Galerkin and LSPG the integrand is the fine-scale residual ‖Π′R(ũ)‖; APG's closure and the
    error of sampling add to it. It needs no full run, only one full right-hand side for each saved
    time. Where the full model draws its solutions together, it bounds the growth of ‖u − ũ‖.

    Args:
        rom: Any reduced model.
        reduced: Its solution. The integral is taken over its times.
        variable_axis: Give a value for each slice along this axis of the state, or each "leaf".
    """
    require_reduced(rom)
    _require_no_mass(rom)
    return _indicator(rom, _one_run(reduced, "reduced"), variable_axis)


def gronwall(ts: History, rate: float, sources: History, start: float = 0.0) -> History:
    """Solve ḃ = rate·b + source, taking the larger end of each interval so as to err upwards."""
    values = [start]
    with np.errstate(over="ignore"):
        for step, source in zip(np.diff(ts), np.maximum(sources[:-1], sources[1:]), strict=True):
            # The tests keep 0 × inf from becoming NaN.
            kept = values[-1] * np.exp(rate * step) if 0 < values[-1] < np.inf else values[-1]
            values.append(kept + (source and source * step * scipy.special.exprel(rate * step)))
    return np.array(values)


@tuned_jit
def _indicator(rom: Any, reduced: Solution, variable_axis: Split) -> Array:
    basis = rom.basis

    def dropped(sample: tuple[Array, Array]) -> Array:
        t, a = sample
        rate = evaluate(rom.rhs, t, basis.decode(rom._one_state(a)), reduced.args)
        kept = basis.project(rate) if rom.least_squares else rom(t, a, reduced.args)
        return safe_sqrt(squared_norms(basis, subtract(rate, basis.expand(kept)), variable_axis))

    sizes = jax.lax.map(dropped, (reduced.ts, reduced.ys))
    pieces = (jnp.diff(reduced.ts) * (sizes[1:] + sizes[:-1]).T / 2).T
    return jnp.cumulative_sum(pieces, axis=0, include_initial=True)


@tuned_jit
def _residuals(rom: AbstractReducedModel, full: Solution, gamma: Array | None) -> Array:
    basis, layout = rom.basis, rom.basis.layout

    def residual(sample: tuple[Array, PyTree]) -> Array:
        t, y = sample
        rate = layout.flatten(evaluate(rom.rhs, t, y, full.args))
        project = projector(rom, Linearization(t, basis.encode(y), full.args, gamma))
        return jnp.sqrt(squared_norms(basis, layout.unflatten(rate - project(rate))))

    return jax.lax.map(residual, (full.ts, full.ys))


def _projector(
    rom: AbstractReducedModel, point: Linearization, y: PyTree
) -> Callable[[Flat], Flat]:
    return projector(rom, point)


def _jacobian(rom: AbstractReducedModel, point: Linearization, y: PyTree) -> Callable[[Flat], Flat]:
    layout = rom.basis.layout

    def rate(flat: Flat) -> Flat:
        return layout.flatten(evaluate(rom.rhs, point.t, layout.unflatten(flat), point.args))

    if not has_tangent(rate, layout.flatten(y)):
        raise TypeError(
            "Estimating κ needs the right-hand side's jvp, which custom_vjp and callbacks do not "
            "have. Pass lipschitz=."
        )
    return jax.linearize(rate, layout.flatten(y))[1]


def _products(operator: Callable[..., Any], rom: Any, point: Linearization, y: PyTree) -> list[Any]:
    """An operator and its adjoint, as functions on the host."""

    def product(transposed: bool, x: np.ndarray) -> np.ndarray:
        value = _product(operator, transposed, rom, point, y, x.astype(point.a.dtype))
        require_finite_at(value, point.t)
        return np.asarray(value)

    return [functools.partial(product, transposed) for transposed in (False, True)]


@tuned_jit
def _product(
    operator: Any, transposed: bool, rom: Any, point: Linearization, y: PyTree, x: Any
) -> Flat:
    linear = operator(rom, point, y)
    return adjoint(linear, x)(x) if transposed else linear(x)


def _require_no_mass(rom: AbstractReducedModel) -> None:
    if rom.has_mass:
        raise ValueError(
            "This bound is for u̇ = R, and the model has a mass matrix. Use reduce, whose result "
            "has estimate_error, or compare with a full run."
        )


def _one_run(run: Any, name: str) -> Solution:
    if not isinstance(run, Solution) or run.ts.ndim != 1:
        raise TypeError(
            f"{name} must be the Solution of one run, not a batch or a {type(run).__name__}. Wrap "
            "states made elsewhere: jaxrom.Solution(ts, ys, args=...)."
        )
    return run
