"""Inviscid Burgers with two parameters, the usual benchmark for LSPG."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxrom.core.inputs import positive_integer
from jaxrom.integrate import ImplicitEuler
from jaxrom.problems.problem import Problem

LENGTH = 100.0


def burgers(cells: int = 256) -> Problem:
    """u_t + (u²/2)_x = 0.02 exp(μ₂x) on [0, 100], with u(x, 0) = 1 and u(0, t) = μ₁.

    Upwind finite volumes and implicit Euler, with Δt = 0.07 over t ∈ [0, 35]. `args` is (μ₁, μ₂).
    Training is on a 10×8 grid over [4.25, 5.5] × [0.015, 0.03], and the test at (4.3, 0.021).
    """
    cells = positive_integer(cells, "cells")
    inflows, growths = np.linspace(4.25, 5.5, 10), np.linspace(0.015, 0.03, 8)
    test = jnp.array([4.3, 0.021])
    return Problem(
        burgers_rhs,
        jnp.ones(cells),
        np.linspace(0, 35, 501),
        0.07,
        ImplicitEuler(),
        args=test,
        train_args=[jnp.array([inflow, growth]) for inflow in inflows for growth in growths],
        test_args=[test],
        cells=np.arange(cells),
    )


def burgers_rhs(t: Any, u: Float[Array, " cells"], mu: Float[Array, "2"]) -> Float[Array, " cells"]:
    inflow, growth = mu
    dx = LENGTH / u.size
    x = (jnp.arange(u.size) + 0.5) * dx
    flux = jnp.concatenate([jnp.atleast_1d(inflow), u]) ** 2 / 2
    return 0.02 * jnp.exp(growth * x) - jnp.diff(flux) / dx
