"""Small models with inputs, parameters and outputs."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxrom
from jaxrom.core.warnings import collected
from jaxrom.learning import Constant, Linear, Quadratic

X = np.linspace(0, 1, 24)
SOURCES = np.exp(-(((X - np.array([[0.3], [0.7]])) / 0.2) ** 2))
Y0, TS, DT = np.sin(np.pi * X), np.linspace(0, 2, 21), 0.05
OUTPUTS = {
    "sensors": lambda t, y, args: y[np.array([5, 15])],
    "flux": lambda t, y, args: args["k"] * y[8] ** 2 + args["power"](t)[0],
}


def cubic(t, y, args):
    return args["k"] * jnp.diff(jnp.pad(y, 1), 2) - y**3 + args["power"](t) @ SOURCES


def rod(t, y, args):
    return cubic(t, y, args) - jnp.tanh(y) * jnp.cos(t)


def inputs(seed, k=None):
    rng = np.random.default_rng(seed)
    power = jaxrom.Signal(np.arange(11) / 5, rng.random((11, 2)), held=True)
    return {"k": 1.0 + seed % 3 if k is None else k, "power": power}


@functools.cache
def runs_and_basis(rhs=rod):
    runs = [jaxrom.solve(rhs, Y0, TS, dt=DT, args=inputs(seed)) for seed in range(4)]
    return runs, jaxrom.pod(runs, rank=4)


def hyperreduced(method, rhs=rod, kind=jaxrom.Galerkin, **options):
    runs, basis = runs_and_basis(rhs)
    return jaxrom.hyperreduce(kind(rhs, basis, **options), runs, method=method)


@functools.cache
def learned(form):
    features = [Constant(parameter_degree=1), Linear(parameter_degree=1), Quadratic()]
    with collected():  # How well it fits does not matter here.
        return jaxrom.learn(*runs_and_basis(), features=features, form=form, ridge=1e-2)


@functools.cache
def reduced():
    runs, _ = runs_and_basis()
    options = {"scheme": jaxrom.RK4(), "dt": 0.05, "rank": 6, "progress": False}
    outputs = {"sensors": OUTPUTS["sensors"], "peak": lambda t, y, args: y.max()}
    return jaxrom.reduce(rod, runs, tol=0.05, outputs=outputs, **options)


def outputs_along(basis, run):
    """With a column for each number, in the order of their names."""
    pairs = list(zip(run.ts, np.asarray(basis.decode(run.ys)), strict=True))
    return np.array([np.hstack([OUTPUTS[x](*p, run.args) for x in sorted(OUTPUTS)]) for p in pairs])
