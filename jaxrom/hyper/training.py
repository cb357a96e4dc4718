"""What a parent model meets on the training data: rates or residuals, and their tangents.

Rates at the snapshots alone give unstable models. They are taken instead at each snapshot's
projection, where the model evaluates them, and the Jacobian is sampled beside them.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact, Int, PyTree

from jaxrom.basis import Basis
from jaxrom.basis.encoding import known_coordinates
from jaxrom.basis.layout import Layout
from jaxrom.core.chunks import map_chunks
from jaxrom.core.solution import Solution, spread
from jaxrom.core.tangents import linearize
from jaxrom.core.trees import as_real_vector, index_leaves
from jaxrom.core.types import Args, Coordinates, RightHandSide
from jaxrom.hyper.host_basis import HostBasis, in_batches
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
    basis, found = HostBasis(rom.basis), []
    sources = np.vstack([[(number, i) for i in range(len(x.ts))] for number, x in enumerate(runs)])
    sources = sources[spread(range(len(sources)), most)]
    for number in np.unique(sources[:, 0]):
        run = runs[number]
        dtype = np.result_type(basis.dtype, *(leaf.dtype for leaf in jax.tree.leaves(run.ys)))
        ts, path = np.asarray(run.ts), path_of(run, rom.basis, basis).astype(dtype)
        own = sources[sources[:, 0] == number]
        found += [ProjectedSnapshot(ts[x[1]], path[x[1]], run.args, x) for x in own]
    return found


def path_of(run: Solution, basis: Basis, on_host: HostBasis) -> Inexact[np.ndarray, "times k"]:
    """The run's coordinates, with nothing compiled."""
    if (known := known_coordinates(basis, run)) is not None:
        return known
    return map_chunks(lambda _, ys: on_host.encode(ys), run.ys)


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
    function: Callable[[list[Any], np.ndarray], Iterable[ArrayLike]],
    items: Sequence[ProjectedSnapshot | ParentStep],
    count: int,
    transform: Callable[[np.ndarray], np.ndarray],
    allocate: Callable[[tuple[int, ...], np.dtype], np.ndarray],
) -> TrainingVectors:
    """`count` results of `function(items, z)`, going round the items with new random z."""
    sources, a = np.arange(count) % len(items), np.asarray(items[0].a)
    noise = np.random.default_rng(0).standard_normal((count, a.view(a.real.dtype).size))
    chosen, vectors = [items[source] for source in sources.tolist()], np.empty(0)
    results = function(chosen, noise.astype(a.real.dtype).view(a.dtype))
    for index, (item, raw) in enumerate(zip(chosen, results, strict=True)):
        result = transform(np.asarray(raw))
        if not np.isfinite(result).all():
            raise ValueError(
                f"The right-hand side or its tangent is NaN or inf at t = {item.t:.6g}, at the "
                "snapshot's projection on the basis. Check the data's args, or take a larger rank."
            )
        if index == 0:
            shape = len(result), count, *result.shape[1:]
            vectors = allocate(shape, np.result_type(result, float))
        vectors[:, index] = result
    return TrainingVectors(vectors, sources)


def _linearized(function: Callable[[PyTree], PyTree], y: PyTree) -> tuple[PyTree, Callable]:
    vector, restore = as_real_vector(y)
    value, tangent = linearize(lambda x: as_real_vector(function(restore(x)))[0], vector)
    return restore(value), lambda v: restore(tangent(as_real_vector(v)[0]))


def rates(
    rom: AbstractReducedModel,
    basis: HostBasis,
    points: list[ProjectedSnapshot],
    z: Inexact[np.ndarray, "m k"],
) -> Iterator[Inexact[np.ndarray, "kinds n"]]:
    """At each point R and J V z, and for a model that needs the fine scales also τ J Π′R.

    The products with V are taken on the host, for many points at once. So the compiled program
    holds only the right-hand side, and serves every basis.
    """

    def along(batch: list[ProjectedSnapshot], states: np.ndarray, directions: Any) -> list[Any]:
        pairs = zip(batch, states, directions.astype(z.dtype, copy=False), strict=True)
        found = [_with_tangent(rom.rhs, basis.layout, x.t, y, v, x.args) for x, y, v in pairs]
        return list(map(np.asarray, found))

    for batch, noise in zip(in_batches(points), in_batches(z), strict=True):
        states = np.array([point.a for point in batch]) @ basis.modes
        states += basis.center
        states, directions = states.astype(z.dtype, copy=False), noise @ basis.modes
        found = along(batch, states, directions)
        if Service.FINE_SCALES not in rom.needs:
            yield from found
            continue
        values = np.array([pair[VALUE] for pair in found])
        memories = along(batch, states, values - values @ basis.duals.T @ basis.modes)
        for point, direction, pair, memory in zip(batch, directions, found, memories, strict=True):
            length = _memory_length(rom, point, direction, pair[TANGENT])
            yield np.vstack([pair, length * memory[TANGENT]])


@tuned_jit
def _with_tangent(
    rhs: RightHandSide, layout: Layout, t: Array, state: Array, direction: Array, args: Args
) -> Inexact[Array, "2 n"]:
    rate, jacobian = _linearized(lambda y: evaluate(rhs, t, y, args), layout.unflatten(state))
    return jnp.stack([layout.flatten(rate), layout.flatten(jacobian(layout.unflatten(direction)))])


def _memory_length(
    rom: Any, point: ProjectedSnapshot, direction: np.ndarray, tangent: np.ndarray
) -> float:
    """One number for the model's τ. If it gives none: the spectral rule, from one product."""
    if not rom.has_tau() or isinstance(rom.tau, AbstractModelTau):
        growth = float(np.linalg.norm(tangent) / np.linalg.norm(direction))
        return 0.2 / growth if growth > 0 else 0.0
    tau = np.abs(_tau_at(rom, point) if callable(rom.tau) else np.asarray(rom.tau))
    return float(np.mean(np.diag(tau) if tau.ndim == 2 else tau))


@tuned_jit
def _tau_at(rom: Any, point: ProjectedSnapshot) -> Array:
    return jnp.asarray(watched(rom.tau, point.t, rom.enter(point.a)[0], point.args))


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
