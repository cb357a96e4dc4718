"""Derivatives of a solution in τ, `args`, the initial state and the basis."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from tests.models import EXPLICIT, IMPLICIT, SIZE, Y0, burgers, burgers_run

RANK = 3
SCHEMES = [
    *(scheme() for scheme in EXPLICIT),
    # Both linear solvers are covered, each by two schemes.
    *(s(solver, 1e-11) for s, solver in zip(IMPLICIT, ["dense", "krylov"] * 2, strict=True)),
]
CASES = [
    *((kind, scheme) for kind in ("galerkin", "apg") for scheme in SCHEMES),
    *(("lspg", scheme) for scheme in SCHEMES[3:]),
    ("apg", diffrax.Heun()),
]


@pytest.mark.parametrize(
    ("kind", "scheme"), CASES, ids=lambda x: x if isinstance(x, str) else type(x).__name__
)
def test_both_modes_match_central_differences(kind, scheme, rng):
    modes = np.asarray(jaxrom.pod(burgers_run(), rank=RANK).modes)
    bend, push = rng.standard_normal((RANK, SIZE)) / 10, rng.standard_normal(SIZE)

    def value(p):
        basis = jaxrom.Basis(modes + p[0] * bend)
        if kind == "apg":
            rom = jaxrom.APG(burgers, basis, 0.05 * jnp.exp(p[3]))
        else:
            rom = (jaxrom.LSPG if kind == "lspg" else jaxrom.Galerkin)(burgers, basis)
        options = {"dt": 0.05, "scheme": scheme, "args": 0.1 + p[1], "throw": False}
        run = jaxrom.solve(rom, basis.encode(Y0 + p[2] * push), [0, 0.17, 0.3], **options)
        return jnp.sum(jnp.sin(basis.decode(run.ys)))

    along = jax.jit(lambda p, v: jax.jvp(value, (p,), (v,)))
    axes = np.eye(4 if kind == "apg" else 3)
    reverse = jax.jit(jax.grad(value))(0 * axes[0])
    forward = [along(0 * v, v)[1] for v in axes]
    differences = [(along(1e-5 * v, v)[0] - along(-1e-5 * v, v)[0]) / 2e-5 for v in axes]
    np.testing.assert_allclose(reverse, differences, rtol=1e-6)
    np.testing.assert_allclose(reverse, forward, rtol=1e-8)


@pytest.mark.parametrize(
    "steps",
    [[0], [0, 0], [0, 1, 2], [0, 4, 8], [0, 16, 32], [0, 13, 26], [0, 3, 20], [0, 0, 12]],
    ids=str,
)
def test_reverse_mode_takes_every_step_once(steps):
    """Even and uneven gaps between saves, which do and do not divide into checkpoints."""
    dt, rate, n = 0.01, 2.0, np.array(steps)

    def states(rate):
        options = {"dt": dt, "scheme": jaxrom.Euler(), "args": rate}
        return jaxrom.solve(lambda t, y, k: -k * y, jnp.ones(()), dt * n, **options).ys

    values, _ = jax.vjp(states, rate)
    np.testing.assert_allclose(values, (1 - dt * rate) ** n, rtol=1e-13)
    exact = -dt * n * (1 - dt * rate) ** (n - 1)
    np.testing.assert_allclose(jax.jacrev(states)(rate), exact, rtol=1e-12)


def test_reverse_mode_keeps_about_the_root_of_the_steps():
    def working_memory(steps):
        def value(y0):
            return jaxrom.solve(lambda t, y, _: -(y**3), y0, [0, 1], dt=1 / steps).ys.sum()

        return jax.jit(jax.grad(value)).lower(jnp.ones(500)).compile().memory_analysis()

    few, many = (working_memory(steps).temp_size_in_bytes for steps in (400, 4000))
    assert many < 3.5 * few
