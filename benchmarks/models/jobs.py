"""Jobs that a spline through the runs cannot do: new input signals, and many parameters."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import jaxrom

Field = Float[Array, "n n"]


def centres(n: int) -> list[np.ndarray]:
    return list(np.meshgrid(*2 * [(np.arange(n) + 0.5) / n], indexing="ij"))


def diffusion(k: Field, u: Field) -> Field:
    """div(k grad u) on the unit square, where k and u both have a ring of ghost cells."""
    along_x = (k[1:, 1:-1] + k[:-1, 1:-1]) * jnp.diff(u[:, 1:-1], axis=0)
    along_y = (k[1:-1, 1:] + k[1:-1, :-1]) * jnp.diff(u[1:-1], axis=1)
    return (jnp.diff(along_x, axis=0) + jnp.diff(along_y, axis=1)) * (len(u) - 2) ** 2 / 2


def ghosted(u: Field) -> Field:
    return jnp.pad(u, 1, mode="edge")


def uniform(bounds: Any, count: int = 10) -> list[np.ndarray]:
    return list(np.random.default_rng(1).uniform(*bounds, (count, len(bounds[0]))))


def random_power(seed: int, end: float) -> dict[str, jaxrom.Signal]:
    knots = np.arange(2 * end + 1) / 2
    return {"power": jaxrom.Signal(knots, np.random.default_rng(seed).random((knots.size, 4)))}


def chip(n: int = 80) -> jaxrom.Problem:
    """Four heat sources, a conductivity that falls with temperature, and radiation.

    Its tests last three times as long as its training runs.
    """
    x, y = centres(n)
    boxes = (0.25, 0.25, 0.1, 0.1), (0.75, 0.3, 0.08, 0.15)
    boxes += (0.3, 0.75, 0.15, 0.06), (0.7, 0.75, 0.06, 0.06)
    sources = 150.0 * np.stack([(abs(x - a) < w) & (abs(y - b) < h) for a, b, w, h in boxes])
    sensors = np.array([1, 3, 2]) * n // 4, np.array([1, 1, 2]) * n // 4

    def rhs(t: float, T: Field, args: Any) -> Field:
        conduction = diffusion(ghosted(0.01 / (1 + 0.004 * (T - 300))), ghosted(T))
        heat = jnp.tensordot(args["power"](t), sources, 1)
        return conduction + heat - 0.2 * (T - 300) - 5e-10 * (T**4 - 300.0**4)

    return jaxrom.Problem(
        rhs,
        jnp.full((n, n), 300.0),
        np.linspace(0, 20, 201),
        4e-3 * (80 / n) ** 2,
        train_args=[random_power(seed, 20) for seed in range(5)],
        test_args=[random_power(seed, 60) for seed in (10, 11, 12)],
        outputs={"sensors": lambda t, T, _: T[sensors], "hottest": lambda t, T, _: T.max()},
    )


def block(n: int = 66) -> jaxrom.Problem:
    """Heat in 3 × 3 blocks, with cold walls. The args are their conductivities' logarithms."""
    x, y = centres(n)
    which = 3 * (3 * x).astype(int) + (3 * y).astype(int)

    def rhs(t: float, T: Field, log_k: Array) -> Field:
        return diffusion(ghosted(jnp.exp(log_k)[which]), jnp.pad(T, 1)) + 10.0

    bounds = np.full(9, -1.2), np.full(9, 1.0)
    problem = jaxrom.Problem(rhs, jnp.zeros((n, n)), np.linspace(0, 0.2, 41), 2e-5, bounds=bounds)
    return dataclasses.replace(problem, test_args=uniform(bounds))


def steady_block(n: int = 99) -> jaxrom.SteadyProblem:
    own = block(n)
    return jaxrom.SteadyProblem(own.rhs, own.y0, bounds=own.bounds, test_args=own.test_args)


def steady_plate(n: int = 96) -> jaxrom.SteadyProblem:
    """A plate that radiates. The args are conductivity, power, the source's x, and emissivity."""
    x, y = centres(n)

    def rhs(t: float, T: Field, p: Array) -> Field:
        heat = p[1] * jnp.exp(-((x - p[2]) ** 2 + (y - 0.4) ** 2) / 0.03)
        k = p[0] * (1 + 0.002 * (T - 300))
        return diffusion(ghosted(k), ghosted(T)) + heat - 1e-8 * p[3] * (T**4 - 300.0**4)

    bounds = np.array([0.02, 300.0, 0.3, 0.3]), np.array([0.2, 3000.0, 0.7, 1.0])
    y0 = jnp.full((n, n), 300.0)
    return jaxrom.SteadyProblem(rhs, y0, bounds=bounds, test_args=uniform(bounds))


def thermistor(n: int = 48) -> jaxrom.Problem:
    """Joule heating, whose potential has no time derivative and starts inconsistent.

    The args are the voltage, and the fall of the conductivity with heat.
    """
    x, y = centres(n)
    neck = 1 - 0.9 * np.exp(-((x - 0.5) ** 2 + (y - 0.2) ** 2) / 0.05)

    def rhs(t: float, state: dict[str, Field], p: Array) -> dict[str, Field]:
        T, phi = state["T"], ghosted(state["phi"]).at[0].set(p[0]).at[-1].set(0.0)
        sigma = neck * jnp.exp(-p[1] * T)
        squares = (phi[2:, 1:-1] - phi[:-2, 1:-1]) ** 2 + (phi[1:-1, 2:] - phi[1:-1, :-2]) ** 2
        conduction = diffusion(jnp.full(phi.shape, 0.02), ghosted(T))
        heating = conduction + sigma * squares * n**2 / 4 - 0.5 * T
        return {"T": heating, "phi": diffusion(ghosted(sigma), phi)}

    dae = jaxrom.DAE(rhs, lambda v, p: {"T": v["T"], "phi": 0 * v["phi"]})
    bounds = np.array([0.8, 0.5]), np.array([1.6, 1.5])
    y0, ts = {"T": jnp.zeros((n, n)), "phi": jnp.zeros((n, n))}, np.linspace(0, 4, 81)
    return jaxrom.Problem(dae, y0, ts, 0.025, bounds=bounds, test_args=uniform(bounds, 4))
