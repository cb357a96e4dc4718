"""A model as a controller sees it: one step with the inputs held, and its Jacobians."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float

from jaxrom.analysis.logarithm import matrix_logarithm
from jaxrom.core.inputs import as_args, is_traced
from jaxrom.core.products import matmul
from jaxrom.core.signal import holding, scalar_names
from jaxrom.core.types import Args, Coordinates
from jaxrom.folding.subgraph import from_real, to_real
from jaxrom.hyper.reduced_outputs import Outputs, ReducedOutputs
from jaxrom.integrate import AbstractScheme, Euler
from jaxrom.integrate.step import Step, Stepped
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload
from jaxrom.runtime.stale import watched

Inputs = Float[Array, " inputs"]

_NO_CONTINUOUS_FORM = (
    "This model is a map, and no differential equation takes its step: the map has an eigenvalue "
    "that is zero or negative. Pass discrete=True for the matrices of one step."
)


class StateSpace(NamedTuple):
    """δȧ = A δa + B δu, or δa⁺ for one step, and δy = C δa + D δu."""

    A: Float[Array, "k k"]
    B: Float[Array, "k inputs"]
    C: Float[Array, "outputs k"]
    D: Float[Array, "outputs inputs"]


class Plant(NamedTuple):
    """A reduced model with its step, its scheme and its outputs."""

    rom: AbstractReducedModel
    dt: float
    scheme: AbstractScheme
    outputs: ReducedOutputs | None

    @property
    def is_map(self) -> bool:
        """Whether it has steps only: it was learned as a map, or projects a step or a residual."""
        takes_own_step = self.rom.stepping is not None and isinstance(self.scheme, Euler)
        return takes_own_step or self.rom.least_squares

    def with_one_step(self) -> "Plant":
        """Itself, unless its scheme needs a history."""
        if self.scheme.history_length > 1 and not self.scheme.restartable:
            raise ValueError(
                f"{type(self.scheme).__name__} reads earlier states, which one step does not have. "
                "Call reduce with a one-step scheme, such as scheme=jaxrom.CrankNicolson()."
            )
        return self


def read_inputs(u: Any, shapes: dict[str, tuple[int, ...]]) -> Any:
    """From an array, or a dictionary by the names of the signals or of their scalars."""
    if u is None and not shapes:
        return np.zeros(0, jax.dtypes.canonicalize_dtype(float))
    xp: Any = np if type(u) is np.ndarray or not is_traced(u) else jnp
    count = sum(map(math.prod, shapes.values()))
    if isinstance(u, Mapping):
        keys = list(shapes) if u.keys() == shapes.keys() else scalar_names(shapes)
        sizes = [np.size(u.get(key, [])) for key in keys]
        if u.keys() != set(keys) or sizes != [math.prod(shapes.get(key, ())) for key in keys]:
            _refuse_inputs(
                f"the keys {list(u)} with {list(map(np.size, u.values()))} numbers", shapes
            )
        u = xp.concatenate([xp.zeros(0), *(xp.ravel(xp.asarray(u[key])) for key in keys)])
    u = xp.zeros(0) if u is None else xp.asarray(u)
    if u.size != count:
        _refuse_inputs(f"the shape {u.shape}", shapes)
    u = u.ravel().astype(jax.dtypes.canonicalize_dtype(float))
    if xp is np and count and not (finite := np.isfinite(u)).all():
        raise ValueError(f"The input {scalar_names(shapes)[finite.argmin()]} is NaN or inf.")
    return u


def _refuse_inputs(found: str, shapes: dict[str, tuple[int, ...]]) -> NoReturn:
    names = scalar_names(shapes)
    raise ValueError(
        f"u has {found}, but this model has {len(names)} inputs: {names}. Give an array in "
        "that order, or a dict by those names."
    )


def _workload(plant: Plant, *_: Any) -> Workload:
    return Workload(plant.rom.entries, sampled=plant.rom.is_sampled)


@functools.partial(tuned_jit, workload=_workload)
def one_step(plant: Plant, t: Array, a: Coordinates, u: Inputs, args: Args) -> Coordinates:
    scheme, args = plant.scheme, holding(u, args)
    bound = plant.rom.bind(args)
    y, patch = bound.enter(bound.consistent(t, a, args, True))
    step = Step(jnp.int32(0), t, jnp.asarray(plant.dt, t.dtype), (y,) * scheme.history_length, True)
    model = bound.during(patch).for_step(scheme, step, args)
    step = step._replace(carried=watched(scheme.start, model, step, args))
    found = Stepped(*watched(scheme.step, model, step, args))
    (y,), patch = bound.after_step((found.y,), patch)
    return bound.leave(y, patch)


@functools.partial(tuned_jit, workload=_workload)
def observed(plant: Plant, t: Array, a: Coordinates, u: Inputs, args: Args) -> Outputs:
    if plant.outputs is None:
        return {}
    args = holding(u, args)
    a = plant.rom.bind(args).consistent(t, a, args, True) if plant.rom.has_mass else a
    return plant.outputs(t, a, args)


def linearized(
    plant: Plant, t: Array, a: Coordinates, u: Inputs, args: Args, discrete: bool
) -> StateSpace:
    if discrete or plant.is_map:
        plant = plant.with_one_step()
    elif plant.rom.has_mass:
        return _eliminated(plant, t, a, u, args, _differential_coordinates(plant.rom))
    found, exists = _linearized(plant, t, a, u, args, discrete)
    if is_traced(exists):
        return eqx.error_if(found, ~exists, _NO_CONTINUOUS_FORM) if plant.is_map else found
    if not exists:
        raise ValueError(_NO_CONTINUOUS_FORM)
    return found


def _differential_coordinates(rom: AbstractReducedModel) -> tuple[int, ...]:
    """Those whose columns span the mass, at a training run's args."""
    with jax.core.eval_context():
        mass = np.asarray(rom.mass_images(as_args(rom.reference.args))).T
    triangle, order = scipy.linalg.qr(mass, mode="r", pivoting=True)
    sizes = abs(np.diagonal(triangle))
    return tuple(sorted(order[sizes > np.finfo(sizes.dtype).eps ** 0.8 * sizes[0]].tolist()))


@functools.partial(tuned_jit, workload=_workload)
def _eliminated(
    plant: Plant, t: Array, a: Coordinates, u: Inputs, args: Args, kept: tuple[int, ...]
) -> StateSpace:
    """For M ȧ = J a + G u. With M = P T, where P holds the kept columns, the state is ξ = T a.

    P ξ̇ − J a = G u and T a = ξ then give both ξ̇ and a from ξ and u.
    """
    rom = plant.rom.bind(holding(u, args))
    a = rom.consistent(t, a, holding(u, args), True)

    def response(a: Array, u: Inputs) -> tuple[Array, Array]:
        outputs = {} if plant.outputs is None else plant.outputs(t, a, holding(u, args))
        rate = plant.rom.lift_and_rate(t, a, holding(u, args))[1]
        return rate, to_real([jnp.zeros(0, a.dtype), *jax.tree.leaves(outputs)])

    (J, G), (C, D) = jax.jacfwd(response, (0, 1))(a, u)
    mass, size = rom.mass_images(args).T, len(kept)
    P = mass[:, np.array(kept, int)]
    T = jnp.linalg.solve(matmul(P.T, P), matmul(P.T, mass))
    system = jnp.block([[P, -J], [jnp.zeros((size, size), a.dtype), T]])
    given = jax.scipy.linalg.block_diag(G, jnp.eye(size, dtype=a.dtype))
    slopes, states = jnp.split(jnp.linalg.solve(system, given), [size])
    (B, A), (through, C) = (jnp.split(x, [len(u)], axis=1) for x in (slopes, matmul(C, states)))
    return StateSpace(A, B, C, D + through)


@functools.partial(tuned_jit, workload=_workload)
def _linearized(
    plant: Plant, t: Array, a: Coordinates, u: Inputs, args: Args, discrete: bool
) -> tuple[StateSpace, Array]:
    """Complex coordinates and outputs count as pairs of real ones."""

    def response(x: Array, u: Inputs) -> tuple[Array, Array]:
        (point,) = from_real(x, [a])
        if discrete or plant.is_map:
            change = one_step(plant, t, point, u, args)
        else:
            change = plant.rom(t, point, holding(u, args))
        outputs = jax.tree.leaves(observed(plant, t, point, u, args))
        return to_real([change]), to_real([jnp.zeros(0, x.dtype), *outputs])

    (A, B), (C, D) = jax.jacfwd(response, (0, 1))(to_real([a]), u)
    if discrete or not plant.is_map:
        return StateSpace(A, B, C, D), jnp.array(True)
    # With the input held, a step is the exponential of Δt [[A, B], [0, 0]].
    held = jnp.eye(len(u), len(A) + len(u), len(A), A.dtype)
    generator, exists = matrix_logarithm(jnp.vstack([jnp.hstack([A, B]), held]))
    A, B = jnp.split(generator[: len(A)] / plant.dt, [len(A)], axis=1)
    return StateSpace(A, B, C, D), exists
