"""What a parent model meets on the training data: rates or residuals, and their tangents.

Rates at the snapshots alone give unstable models. They are taken instead at each snapshot's
projection, where the model evaluates them, and the Jacobian is sampled beside them.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PyTree

from jaxrom.core.solution import Solution, spread
from jaxrom.core.tangents import linearize
from jaxrom.core.trees import as_real_vector, index_leaves
from jaxrom.core.types import Args, Coordinates
from jaxrom.integrate.implicit import AbstractImplicitScheme
from jaxrom.integrate.scheme import Step
from jaxrom.integrate.solve import solve
from jaxrom.projection import Service
from jaxrom.projection.apg import AbstractModelTau
from jaxrom.projection.model import AbstractReducedModel
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.rhs import evaluate
from jaxrom.runtime.stale import watched

# The kinds of vector, along the first axis of what is collected. A third kind is optional, and is
# in the units of the first.
VALUE, TANGENT = 0, 1
_STEPS_PER_RUN = 20


class ProjectedSnapshot(NamedTuple):
    """A snapshot, in reduced coordinates."""

    t: Float[ArrayLike, ""]
    a: Inexact[ArrayLike, " k"]
    args: Args
    source: Int[np.ndarray, " 2"]  # The numbers of its run and its time.


class ParentStep(NamedTuple):
    """One step of a parent LSPG model, with the state that it found."""

    t: Float[ArrayLike, ""]
    a: Inexact[ArrayLike, " k"]
    args: Args
    step: Step
    scheme: AbstractImplicitScheme


class TrainingVectors(NamedTuple):
    vectors: Inexact[np.ndarray, "kinds m *shape"]
    sources: Int[np.ndarray, " m"]  # The point or step that each comes from.


def points(rom: AbstractReducedModel, runs: list[Solution], most: int) -> list[ProjectedSnapshot]:
    """Snapshots spread over all the runs, each with its own time and `args`."""
    every = []
    for number, run in enumerate(runs):
        ts, path = np.asarray(run.ts), np.asarray(rom.basis.encode(run.ys))
        every += [
            ProjectedSnapshot(t, path[i], run.args, np.array([number, i])) for i, t in enumerate(ts)
        ]
    return spread(every, most)


def parent_steps(
    rom: AbstractReducedModel,
    runs: list[Solution],
    most: int,
    dt: float,
    scheme: AbstractImplicitScheme,
) -> list[ParentStep]:
    """Steps spread over the parent model's own solutions of the training problems."""
    every = []
    for run in spread(runs, max(most // _STEPS_PER_RUN, 2)):
        start, end = np.asarray(run.ts)[[0, -1]]
        ts = start + dt * np.arange(max(round((end - start) / dt), 1) + 1)
        a0 = rom.basis.encode(index_leaves(run.ys, 0))
        path = np.asarray(solve(rom, a0, ts, dt=dt, scheme=scheme, args=run.args).ys)
        for n in spread(range(len(ts) - 1), most):
            history = tuple(path[max(n - back, 0)] for back in range(scheme.history_length))
            step: Any = np.int32(n), ts[n], np.asarray(dt, ts.dtype), history, False
            every.append(ParentStep(ts[n], path[n + 1], run.args, Step(*step), scheme))
    return spread(every, most)


def collect(
    function: Callable[..., Array],
    rom: AbstractReducedModel,
    items: Sequence[ProjectedSnapshot | ParentStep],
    count: int,
    transform: Callable[[np.ndarray], np.ndarray],
) -> TrainingVectors:
    """`count` results of `function(rom, item, z)`, going round the items with new random z."""
    rng, sources = np.random.default_rng(0), np.arange(count) % len(items)
    vectors = np.empty(0)
    for index, item in enumerate(items[source] for source in sources.tolist()):
        a = np.asarray(item.a)
        z = rng.standard_normal(a.view(a.real.dtype).shape).astype(a.real.dtype).view(a.dtype)
        result = transform(np.asarray(function(rom, item, z)))
        if not np.isfinite(result).all():
            raise ValueError(
                f"The right-hand side or its tangent is NaN or inf at t = {item.t:.6g}, at the "
                "snapshot's projection on the basis. Check the data's args, or take a larger rank."
            )
        if index == 0:
            shape = len(result), count, *result.shape[1:]
            vectors = np.empty(shape, np.result_type(result, float))
        vectors[:, index] = result
    return TrainingVectors(vectors, sources)


def _linearized(function: Callable[[PyTree], PyTree], y: PyTree) -> tuple[PyTree, Callable]:
    vector, restore = as_real_vector(y)
    value, tangent = linearize(lambda x: as_real_vector(function(restore(x)))[0], vector)
    return restore(value), lambda v: restore(tangent(as_real_vector(v)[0]))


@tuned_jit
def rates(
    rom: AbstractReducedModel, point: ProjectedSnapshot, z: Coordinates
) -> Inexact[Array, "kinds n"]:
    """R and J V z, and for a model that needs the fine scales also τ J Π′R."""
    basis, (t, a, args, _) = rom.basis, point
    rate, jacobian = _linearized(lambda y: evaluate(rom.rhs, t, y, args), basis.decode(a))
    directions = [basis.expand(z)]
    if Service.FINE_SCALES in rom.needs:
        directions.append(rom.mesh.fine_scales(rate, basis.project(rate)))
    flatten, unflatten = basis.layout.flatten, basis.layout.unflatten
    flat = jnp.stack(list(map(flatten, directions)))
    # A loop, so that the tangent is compiled once.
    tangents = jax.lax.map(lambda v: flatten(jacobian(unflatten(v))), flat)
    if Service.FINE_SCALES in rom.needs:
        length = _memory_length(rom, point, flat[0], tangents[0])
        tangents = tangents.at[1].multiply(length.astype(tangents.dtype))
    return jnp.vstack([flatten(rate), tangents])


def _memory_length(rom: Any, point: ProjectedSnapshot, direction: Array, tangent: Array) -> Array:
    """One number for the model's τ. If it gives none: the spectral rule, from one product."""
    if not rom.has_tau() or isinstance(rom.tau, AbstractModelTau):
        growth = jnp.linalg.norm(tangent) / jnp.linalg.norm(direction)
        return jnp.where(growth > 0, 0.2 / growth, 0)
    t, z, args, _ = point
    tau = jnp.abs(watched(rom.tau, t, rom.enter(z)[0], args) if callable(rom.tau) else rom.tau)
    return jnp.mean(jnp.diag(tau) if tau.ndim == 2 else tau)


@tuned_jit
def residuals(
    rom: AbstractReducedModel, parent: ParentStep, z: Coordinates
) -> Inexact[Array, "3 n"]:
    """The residual before the step's iteration, its tangent along z, and the residual after."""
    residual, _ = parent.scheme.residual(rom, parent.step, parent.args)
    before, tangent = jax.jvp(residual, parent.step.history[:1], (z,))
    return jnp.stack(list(map(rom.basis.layout.flatten, (before, tangent, residual(parent.a)))))


@tuned_jit
def tested_residuals(
    rom: AbstractReducedModel, parent: ParentStep, z: Coordinates
) -> Inexact[Array, "2 k n"]:
    """Each row's share when the residual and its tangent are projected on LSPG's test basis."""
    residual, _ = parent.scheme.residual(rom, parent.step, parent.args)
    before, tangent = jax.linearize(residual, parent.step.history[0])
    flatten = rom.basis.layout.flatten
    columns = flatten(jax.vmap(tangent)(jnp.eye(rom.basis.rank, dtype=z.dtype))).conj()
    return jnp.stack([columns * flatten(rom.metric(r)) for r in (before, tangent(z))])
