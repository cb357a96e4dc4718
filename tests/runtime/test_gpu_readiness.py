"""What can be checked with no GPU: that programs lower for one, and work in single precision."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from tests.models import EXPLICIT, IMPLICIT, TS, Y0


def burgers(t, y, viscosity):
    """With no NumPy constant, whose precision JAX would keep from one mode to the next."""
    left, right = jnp.roll(y, 1), jnp.roll(y, -1)
    return left**2 - right**2 + 15 * viscosity * (left - 2 * y + right) + 0.2 * jnp.sin(3 * t)


@functools.cache
def models(single=False):
    with jax.enable_x64(not single):
        run = jaxrom.solve(burgers, Y0.tolist(), np.linspace(0, 1, 41), dt=0.005, args=0.1)
        basis = jaxrom.pod(run, rank=5)
        whole = {"Galerkin": jaxrom.Galerkin(burgers, basis), "LSPG": jaxrom.LSPG(burgers, basis)}
        whole["APG"] = jaxrom.APG(burgers, basis, 0.01)
        fast = {f"fast {x}": jaxrom.hyperreduce(rom, run, rank=9) for x, rom in whole.items()}
        return {"full": burgers} | whole | fast


def final_state(model, scheme, viscosity):
    y0 = Y0.astype(viscosity.dtype)
    y0 = y0 if model is burgers else model.basis.encode(y0)
    return jaxrom.solve(model, y0, TS, dt=0.05, scheme=scheme, args=viscosity, throw=False).ys[-1]


NAMES = ["full", "Galerkin", "APG", "LSPG", "fast Galerkin", "fast APG", "fast LSPG"]
SCHEMES = [kind() for kind in EXPLICIT + IMPLICIT]
PAIRS = [(name, scheme) for name in NAMES for scheme in SCHEMES[3 * ("LSPG" in name) :]]


@pytest.mark.parametrize(
    ("name", "scheme"),
    PAIRS,
    ids=lambda x: x if isinstance(x, str) else type(x).__name__,
)
def test_value_and_gradient_lower_for_cuda_and_stay_on_the_device(name, scheme):
    arrays, rest = eqx.partition(models()[name], eqx.is_array)

    def loss(arrays, viscosity):
        return jnp.sum(final_state(eqx.combine(arrays, rest), scheme, viscosity) ** 2)

    function = jax.jit(jax.value_and_grad(loss, argnums=(0, 1)))
    program = jax.export.export(function, platforms=["cuda"])(arrays, jnp.array(0.1)).mlir_module()
    assert "stablehlo.while" in program
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(outfeed|send)", program)


@pytest.mark.parametrize(
    ("name", "scheme"),
    [("full", jaxrom.BDF2()), ("LSPG", None), ("fast APG", None), ("fast LSPG", None)],
)
def test_single_precision(name, scheme):
    double = final_state(models()[name], scheme, jnp.array(0.1))
    with jax.enable_x64(False):
        single = final_state(models(single=True)[name], scheme, jnp.array(0.1))
    assert single.dtype == np.float32
    np.testing.assert_allclose(single, double, atol=1e-3)


@pytest.mark.filterwarnings("ignore:.*32-bit mode")
@pytest.mark.parametrize("double", [False, True])
def test_numpy_inputs_that_were_traced_in_the_other_precision(double):
    ts, y0, rate = np.linspace(0, 1, 11), np.full(3, 0.1), np.full(3, 0.3)
    with jax.enable_x64(not double):
        remembers = jax.jit(lambda x: (x * ts, x * y0, x * rate))
        remembers(1.0)
    with jax.enable_x64(double):
        run = jaxrom.solve(lambda t, y, rate: rate, y0, ts, dt=0.1, args=rate)
    assert run.ys.dtype == run.ts.dtype == (np.float64 if double else np.float32)
    np.testing.assert_allclose(run.ys[:, 0], 0.1 + 0.3 * ts, rtol=1e-14 if double else 1e-6)


@pytest.mark.parametrize("name", NAMES[1:])
def test_products_ask_for_full_precision(name):
    model, scheme = models()[name], jaxrom.BDF2("krylov") if "LSPG" in name else None
    function = jax.jit(jax.grad(lambda nu: final_state(model, scheme, nu).sum()))
    program = jax.export.export(function, platforms=["cuda"])(jnp.array(0.1)).mlir_module()
    products = re.findall(r"stablehlo.dot_general.*", program)
    assert products and all("HIGHEST" in line for line in products)
