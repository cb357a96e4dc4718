"""A function is compiled again when a value that it reads is redefined, and only then."""

import jax
import numpy as np
import pytest

import jaxrom

HEAD = "import functools, types, equinox as eqx, jax, jax.numpy as jnp, numpy as np\n"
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
