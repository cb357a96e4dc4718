"""Simulators from PyPI that offer only a step. They need: pip install -e ".[benchmarks]"."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.types import Args, State


@dataclasses.dataclass(frozen=True, eq=False)
class Simulator:
    """A step with its parameters.

    Attributes:
        y0: A function of `args`.
        every: The steps between saves.
        tests: Parameters that are held out.
    """

    step: Callable[[Any, State, Args], State]
    y0: Callable[[Args], State]
    dt: float
    every: int
    saves: int
    train: Sequence[Args]
    tests: Sequence[Args]

    @property
    def ts(self) -> Float[np.ndarray, " saves"]:
        return self.dt * self.every * np.arange(self.saves)

    def run(self, args: Args) -> State:
        """The package's own way: a scan over its step."""

        def to_next_save(y: State, t: Array) -> tuple[State, State]:
            def step(number: Array, y: State) -> State:
                return self.step(t + number * self.dt, y, args)

            return jax.lax.fori_loop(0, self.every, step, y), y

        return jax.lax.scan(to_next_save, self.y0(args), jnp.asarray(self.ts))[1]


def burgers_family(n: int = 64) -> Simulator:
    """exponax's 2D Burgers stepper. The parameters are ν, and four numbers of the initial state."""
    import exponax

    x, y = 2 * np.pi * np.stack(np.meshgrid(*2 * [np.arange(n) / n], indexing="ij"))

    def y0(p: Array) -> Array:
        u = 0.5 * jnp.sin(x + p[1]) * jnp.cos(y) + p[2]
        return jnp.stack([u, p[3] * jnp.cos(x) * jnp.sin(y + p[4])])

    def step(t: float, u: Array, p: Array) -> Array:
        return exponax.stepper.Burgers(2, 1.0, n, 0.005, diffusivity=p[0])(u)

    lowest, highest = [0.02, -0.5, -0.2, 0.2, -0.5], [0.04, 0.5, 0.2, 0.6, 0.5]
    draws = list(np.random.default_rng(0).uniform(lowest, highest, (24, 5)))
    return Simulator(step, y0, 0.005, 2, 51, draws[:20], draws[20:])


def cfd_turbulence(n: int = 64) -> Simulator:
    """jax-cfd's decaying turbulence, with a limiter that depends on Δt. The parameter is ν."""
    import jax_cfd.base as cfd

    grid = cfd.grids.Grid((n, n), domain=((0, 2 * np.pi),) * 2)
    v0 = cfd.initial_conditions.filtered_velocity_field(jax.random.PRNGKey(42), grid, 2.0, 2)
    dt = cfd.equations.stable_time_step(2.0, 0.5, 1e-2, grid)

    def step(t: float, v: State, nu: float) -> State:
        return cfd.equations.semi_implicit_navier_stokes(1.0, nu, dt, grid)(v)

    return Simulator(step, lambda _: v0, dt, 2, 80, [0.004, 0.006, 0.008, 0.011, 0.015], [0.007])


def dinosaur_jet() -> Simulator:
    """Galewsky's jet at T42, by an IMEX step and a filter. The parameter is the bump's height."""
    from dinosaur import coordinate_systems, layer_coordinates, scales, spherical_harmonic
    from dinosaur import shallow_water as water
    from dinosaur import shallow_water_states as states
    from dinosaur import time_integration as stepping

    grid, specs = spherical_harmonic.Grid.T42(), water.ShallowWaterSpecs.from_si()
    coords = coordinate_systems.CoordinateSystem(grid, layer_coordinates.LayerCoordinates(1))
    p = jax.tree.map(specs.nondimensionalize, states.get_default_parameters())
    longitude, latitude = grid.nodal_mesh[0], np.arcsin(grid.nodal_mesh[1])
    jet = states.multi_layer(states.get_zonal_velocity(latitude, p)[None], np.ones(1), coords)
    bump = grid.to_modal(states.get_height(longitude, latitude, p) * specs.g)
    equations = water.ShallowWaterEquations(
        coords, specs, None, np.array([p.mean_height * specs.g])
    )
    dt = float(specs.nondimensionalize(5 * scales.units.minute))
    filters = [stepping.exponential_step_filter(grid, dt)]
    step = stepping.step_with_filters(stepping.imex_rk_sil3(equations, dt), filters)

    def y0(height: float) -> State:
        return water.State(jet.vorticity, jet.divergence, jet.potential + height * bump)

    return Simulator(lambda t, y, _: step(y), y0, dt, 3, 97, [0.5, 0.75, 1.0, 1.25, 1.5], [0.9])


def jaxley_neuron() -> Simulator:
    """A branched Hodgkin–Huxley cell by backward Euler. The parameter is the current."""
    import jaxley
    from jaxley.channels import HH
    from jaxley.integrate import build_init_and_step_fn
    from jaxley.utils.dynamics import build_dynamic_state_utils

    parents, dt = [-1] + [i // 2 for i in range(30)], 0.025
    cell = jaxley.Cell(jaxley.Branch(jaxley.Compartment(), 8), parents=parents)
    cell.insert(HH())
    cell.set("axial_resistivity", 200.0)
    cell.init_states()
    cell.record("v", verbose=False)
    cell.to_jax()
    init, advance = build_init_and_step_fn(cell)
    strip, restore, _, _ = build_dynamic_state_utils(cell)
    first, params = init(cell.get_parameters())

    def step(t: float, y: State, current: float) -> State:
        stimulus = {"i": jnp.atleast_1d(current)}, {"i": jnp.array([0])}
        return strip(advance(dict(restore(y, params, dt)), params, *stimulus, delta_t=dt))

    return Simulator(step, lambda _: strip(first), dt, 2, 201, [1.0, 1.25, 1.5, 1.75, 2.0], [1.4])
