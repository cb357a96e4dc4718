"""A function is compiled again when a value that it reads is redefined, and only then."""

import collections
import itertools

import jax
import numpy as np
import pytest

import jaxrom
from jaxrom.runtime import timing

HEAD = "import dataclasses, functools, types, equinox as eqx, jax, jax.numpy as jnp, numpy as np\n"
RHS = "def rhs(t, y, args): return -{} * y\n"
CLASS = "class Decay({}):\n def __call__(self, t, y, args): return -{} * y\n"
# A notebook's first cell, with a decay rate of 1, and a later one that makes it 2.
CELLS = {
    "constant": ("k = 1\n" + RHS.format("k"), "k = 2"),
    "array": ("k = jnp.ones(())\n" + RHS.format("k"), "k = 2 * k"),
    "in place": ("k = np.ones(3)\n" + RHS.format("float(k[0])"), "k[0] = 2"),
    "dictionary": ("p = {'k': 1}\n" + RHS.format("p['k']"), "p['k'] = 2"),
    "attribute": ("p = types.SimpleNamespace(k=1)\n" + RHS.format("p.k"), "p.k = 2"),
    "module": ("p = types.ModuleType('p'); p.k = 1\n" + RHS.format("p.k"), "p.k = 2"),
    "helper": ("def k(): return 1\n" + RHS.format("k()"), "def k(): return 2"),
    "nested": ("k = 1\n" + RHS.format("(lambda: k)()"), "k = 2"),
    "jitted": ("k = 1\n@jax.jit\n" + RHS.format("k"), "k = 2"),
    "partial": ("k = 1\n" + RHS.format("k") + "rhs = functools.partial(rhs)", "k = 2"),
    "closure": ("p = [1]; rhs = (lambda q: lambda t, y, _: -q[0] * y)(p)", "p[0] = 2"),
    "equinox": ("k = 1\n" + CLASS.format("eqx.Module", "k") + "rhs = Decay()", "k = 2"),
    "object": (CLASS.format("", "self.k") + "rhs = Decay(); rhs.k = 1", "rhs.k = 2"),
    "method": (CLASS.format("", "self.k") + "p = Decay(); p.k = 1; rhs = p.__call__", "p.k = 2"),
    "dataclass": (
        "@dataclasses.dataclass\nclass P:\n k: float\n def f(s, t, y, _): return -s.k * y\n"
        "rhs = (p := P(1)).f",
        "p.k = 2",
    ),
    "unhashable": (
        "@dataclasses.dataclass\n" + CLASS.format("", "self.k") + "rhs = Decay(); rhs.k = 1",
        "rhs.k = 2",
    ),
    "slots": ("class P: __slots__ = ('k',)\np = P(); p.k = 1\n" + RHS.format("p.k"), "p.k = 2"),
    "by name": ("k = 1\n" + RHS.format("globals()['k']"), "k = 2"),
    "large array": ("k = np.ones(10**5)\n" + RHS.format("jnp.asarray(k)[-1]"), "k[-1] = 2"),
    "jitted helper": ("k = 1; f = jax.jit(lambda y: k * y)\n" + RHS.format("f(1.0)"), "k = 2"),
    "loop body": (
        "k = 1\ndef body(c, _): return k * c, None\n"
        + RHS.format("jax.lax.scan(body, 1.0, length=1)[0]"),
        "k = 2",
    ),
    "callback": (
        "k = 1\ndef rhs(t, y, _):\n c = k\n"
        " return jax.pure_callback(lambda y: -c * np.array(y), y, y)",
        "k = 2",
    ),
}


def notebook(cell):
    names = {"__name__": __name__}
    exec(HEAD + cell, names)
    return names


def decayed(rhs):
    return jaxrom.solve(rhs, 1.0, [0, 1], dt=0.01).ys[-1]


@pytest.mark.parametrize("name", CELLS)
def test_a_redefined_value_takes_effect(name, compiles):
    first, later = CELLS[name]
    names = notebook(first)
    np.testing.assert_allclose(decayed(names["rhs"]), np.exp(-1), rtol=1e-5)
    compiles.clear()
    decayed(names["rhs"])
    assert not compiles
    exec(later, names)
    np.testing.assert_allclose(decayed(names["rhs"]), np.exp(-2), rtol=1e-5)


@pytest.mark.parametrize(
    "final",
    [
        lambda rhs: jaxrom.sweep(rhs, 1.0, [0, 1], dt=0.01, args=[0.0], progress=False).ys[0, -1],
        lambda rhs: jax.grad(lambda y: jaxrom.solve(rhs, y, [0, 1], dt=0.01).ys[-1])(1.0),
    ],
    ids=["sweep", "gradient"],
)
def test_it_takes_effect_beyond_solve(final):
    names = notebook(CELLS["constant"][0])
    for names["k"] in (1, 2):
        np.testing.assert_allclose(final(names["rhs"]), np.exp(-names["k"]), rtol=1e-5)


def test_an_equal_value_or_a_count_of_traces_compiles_nothing(compiles):
    names = notebook("k, calls = 1.5, []\n" + RHS.format("(calls.append(0) or k)"))
    decayed(names["rhs"])
    compiles.clear()
    exec("k = 3 / len('ab'); unrelated = 5", names)
    decayed(names["rhs"])
    assert not compiles


def test_an_object_in_args_a_save_and_a_tau_take_effect():
    p = notebook("p = types.SimpleNamespace(k=1, scale=1, tau=0.0)")["p"]
    matrix, basis = np.array([[0, 1.0], [-1, 0]]), jaxrom.Basis(np.eye(2)[:1])
    rom = jaxrom.APG(lambda t, y, p: matrix @ y - p.k * y, basis, lambda t, a, args: p.tau)
    options = {"dt": 0.01, "args": p, "save": lambda t, a, args: p.scale * a}
    for name, value in [("k", 1), ("k", 2), ("scale", 3), ("tau", 0.5)]:
        setattr(p, name, value)
        end = jaxrom.solve(rom, np.ones(1), [0, 1], **options).ys[-1]
        np.testing.assert_allclose(end, p.scale * np.exp(-p.k - p.tau), rtol=1e-5)


def test_a_value_that_only_a_derivative_rule_reads_takes_effect():
    names = notebook("f = jax.custom_jvp(lambda y: 0 * y); f.defjvps(lambda v, _, y: -k * v)")

    def rhs(t, y, args):
        return names["f"](y)

    for names["k"] in (1, 2):
        slope = jax.grad(lambda y: jaxrom.solve(rhs, y, [0, 1], dt=0.01).ys[-1])(1.0)
        np.testing.assert_allclose(slope, np.exp(-names["k"]), rtol=1e-5)


def test_the_users_own_caches_are_left_alone_even_by_a_change():
    names, traces = notebook(CELLS["jitted"][0]), []
    own = jax.jit(lambda x: traces.append(x) or x)
    for names["k"] in (1, 2, 3):
        own(1.0)
        decayed(names["rhs"])
    assert len(traces) == 1


def test_a_global_with_the_name_of_an_attribute_compiles_nothing(compiles):
    names = notebook(RHS.format("args.k"))
    kind = collections.namedtuple("P", "k")
    for names["k"] in (1.0, 2.0):
        compiles.clear()
        jaxrom.solve(names["rhs"], 1.0, [0, 1], dt=0.01, args=kind(names["k"]))
    assert not compiles


def test_the_check_is_no_part_of_a_timed_run():
    def slow_to_trace(t, y, args):
        clock.append(clock[-1] + 1000)
        return -y

    clock = [0.0]
    decayed(slow_to_trace)
    with pytest.MonkeyPatch.context() as patch:
        for name in ("time", "perf_counter"):
            patch.setattr(timing.time, name, lambda: clock[-1] + next(ticks) * 1e-6)
        ticks = itertools.count()
        _, seconds = timing.timed(lambda: decayed(slow_to_trace))
    assert seconds.compile >= 1000 and seconds.run < 1


def test_many_runs_of_one_call_share_one_look():
    traces = []

    def rhs(t, y, args):
        traces.append(t)
        return jax.numpy.roll(y, 1) - y**2

    run = jaxrom.solve(rhs, np.linspace(0, 1, 20), np.linspace(0, 1, 101), dt=0.01)
    jaxrom.hyperreduce(jaxrom.Galerkin(rhs, jaxrom.pod(run, rank=3)), run, rank=6)
    assert len(traces) < 30
