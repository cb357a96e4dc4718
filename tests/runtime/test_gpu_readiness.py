"""What can be checked with no GPU: that programs lower for one, and work in single precision."""

import functools
import re

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxrom
from jaxrom.integrate.grid import STEPS_BETWEEN_TESTS
from jaxrom.runtime.options import Workload, compiler_options
from jaxrom.runtime.placement import platform_of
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


def scaled_by_a_field(t, y, args):
    return -args["field"] * y * y[args["order"]]


@pytest.mark.parametrize(("method", "changed"), [("tensor", "field"), ("gappy", "order")])
def test_a_changed_array_is_a_status_and_needs_no_host_callback(method, changed, rng):
    args = {"field": rng.uniform(1, 2, 20), "order": np.arange(20)}
    run = jaxrom.Solution(np.arange(6.0), rng.uniform(size=(6, 20)), args)
    rom = jaxrom.Galerkin(scaled_by_a_field, jaxrom.pod(run, rank=2))
    fast = jaxrom.hyperreduce(rom, run, method=method, rank=2 if method == "gappy" else None)

    def solve(args, throw=False):
        options = {"dt": 0.1, "scheme": jaxrom.Euler(), "args": args, "throw": throw}
        return jaxrom.solve(fast, jnp.ones(2), [0.0, 0.1], **options)

    quiet, other = jax.jit(solve), args | {changed: args[changed][::-1]}
    program = quiet.trace(args).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in program and not re.search(r"custom_call @\w*callback", program)
    assert quiet(args).ok
    assert quiet(other).status == jaxrom.Status.CHANGED_ARGS and np.isnan(quiet(other).ys).all()
    with pytest.raises(RuntimeError, match="Build the model again"):
        jax.block_until_ready(jax.jit(lambda x: solve(x, throw=True))(other))
        jax.effects_barrier()


@pytest.mark.parametrize("stops", [np.r_[0, 600:1200], 65 * np.arange(20), np.arange(40) ** 2])
def test_the_loop_for_gpus_wastes_few_steps_however_the_saves_lie(stops, monkeypatch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda run, cpu, default: default(run))
    calls = []

    def rhs(t, y, args):
        jax.debug.callback(lambda: calls.append(1))
        return -y

    options = {"dt": 2**-10, "scheme": jaxrom.Euler(), "throw": False}
    ys = jax.jit(lambda y: jaxrom.solve(rhs, y, stops * 2**-10, **options).ys)(1.0)
    np.testing.assert_allclose(ys, (1 - 2**-10) ** stops)
    jax.effects_barrier()
    # The loop's end is tested only once in some steps.
    assert stops[-1] <= len(calls) <= 1.05 * stops[-1] + STEPS_BETWEEN_TESTS


def test_settings_follow_the_device_and_not_the_default_backend(monkeypatch):
    cpu = jax.devices("cpu")[0]
    tied, free = jax.device_put(np.ones(2), cpu), jnp.ones(2)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert (platform_of(free), platform_of([free, tied])) == ("gpu", "cpu")
    assert compiler_options(Workload(), tied) and not compiler_options(Workload(), free)
    with jax.default_device(cpu):
        assert platform_of(free) == "cpu"


@pytest.mark.filterwarnings("ignore:These operations are evaluated whole")
def test_folds_and_samples_are_built_with_full_products_and_no_doubles(monkeypatch, rng):
    """Each program that is compiled on the way is read, with the products of a GPU as default."""
    programs, compile_program = [], jax._src.compiler.compile_or_get_cached

    def noting(backend, module, *others, **options):
        programs.append((str(module), jax.default_device.value))
        return compile_program(backend, module, *others, **options)

    monkeypatch.setattr(jax._src.compiler, "compile_or_get_cached", noting)
    matrix, targets = np.float32(rng.normal(size=(23, 23))), rng.integers(23, size=23)

    def rhs(t, y, args):
        return (y * (matrix @ y)).at[targets].add(y**2)

    with jax.enable_x64(False):
        run = jaxrom.Solution(np.arange(6), np.float32(rng.uniform(size=(6, 23))))
        rom = jaxrom.Galerkin(rhs, jaxrom.pod(run, rank=2))
        jaxrom.hyperreduce(rom, run, method="tensor")
        products = [x for text, _ in programs for x in re.findall("stablehlo.dot_general.*", text)]
        jaxrom.hyperreduce(rom, run, rank=2)
    assert products and all("HIGHEST" in line for line in products)
    doubles = [device for text, device in programs if "f64" in text]
    assert doubles and all(device is not None and device.platform == "cpu" for device in doubles)
