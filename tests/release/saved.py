"""One small object of each kind that 04a2964 saves, and the values that tell whether it is whole.

The files in `04a2964/` were written by that commit, with this module as a script.
"""

import json
import sys
import warnings
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from jaxrom import APG, LSPG, Galerkin
from jaxrom.tuning import DynamicTau, ParametricTau, TuneResult
from tests.models import SIZE, TS, Y0, X, burgers, burgers_run


def reacting(t, y, viscosity):
    """Not a polynomial, so that a fold has terms to sample."""
    return burgers(t, y, viscosity) - 0.2 * jnp.tanh(y)


def quadratic(t, y, viscosity):
    return (jnp.roll(y, 1) ** 2 - jnp.roll(y, -1) ** 2) + 15 * viscosity * (jnp.roll(y, 1) - y)


def wave(t, y, args):
    """Two variables of second order, with a field and a number in `args`."""
    q, v = y["q"], y["v"]
    force = 4 * (jnp.roll(q, 1) - 2 * q + jnp.roll(q, -1)) - jnp.sin(q) + args["load"]
    return {"q": v, "v": force - args["damping"] * v}


def network():
    return eqx.nn.MLP(3, 5, 4, 1, jnp.tanh, key=jax.random.key(0))


def _wave_args(size):
    return {"damping": 2 * size, "load": size * np.cos(X)}


def _sine(args):
    return 1 + args[1] * np.sin(X)


def _of_pair(t, y, args):
    return burgers(t, y, args[0])


_AT_REST = {"q": 0.5 * np.sin(X), "v": 0 * X}
_FINE = np.linspace(0, 1, 21)
_PAIRS = [[nu, size] for nu in (0.1, 0.2, 0.3) for size in (0.5, 0.75, 1.0)]


def _runs():
    return [burgers_run(viscosity) for viscosity in (0.1, 0.15, 0.2)]


def _basis(rank=4):
    return jaxrom.pod(_runs(), rank=rank, center=True)


def _local():
    return jaxrom.spaces.local(_basis(8), _runs(), rank=3, count=2)


def _curved(**options):
    return jaxrom.spaces.curved(_basis(8), _runs(), rank=3, **options)


def _fast(kind, method, rhs=burgers, space=_basis, **options):
    def build():
        rom = APG(rhs, space(), 0.01) if kind is APG else kind(rhs, space())
        return jaxrom.hyperreduce(rom, _runs(), method=method, **options)

    return build


def _tuned(build, **options):
    settings = {"dt": 0.025, "scheme": jaxrom.Euler(), "steps": 2, "horizon": 1}
    return lambda: jaxrom.tune(build(), _runs()[1:], validation=_runs()[0], **settings, **options)


def _reduced(rhs=burgers, runs=_runs, **options):
    return lambda: jaxrom.reduce(rhs, runs(), progress=False, **options)


def _wave_runs():
    sizes = (0.1, 0.15, 0.2)
    return [jaxrom.solve(wave, _AT_REST, 2 * _FINE, dt=0.02, args=_wave_args(x)) for x in sizes]


def _split_basis():
    ys = np.asarray(_runs()[0].ys).reshape(-1, 2, SIZE // 2)
    return jaxrom.pod(ys, rank=[2, 3], split_axis=0, scale_axis=0, weights=np.linspace(1, 2, 12))


_PROBLEM = jaxrom.Problem(_of_pair, _sine, _FINE, 0.01, train_args=_PAIRS)
KINDS = {
    "sweep": lambda: jaxrom.sweep(lambda t, y, p: p * y**2, 1.0, TS, dt=0.01, args=[0.1, 50.0]),
    "basis": _basis,
    "split_basis": _split_basis,
    "local_bases": _local,
    "quadratic_manifold": _curved,
    "neural_manifold": lambda: LSPG(burgers, _curved(tail=network(), steps=20)),
    "dynamic_tau": lambda: APG(burgers, _basis(), DynamicTau(0.05)),
    "gappy": _fast(Galerkin, "gappy", rank=6),
    "gappy_apg": _fast(APG, "gappy", rank=6),
    "gappy_local": _fast(Galerkin, "gappy", space=_local, rank=5),
    "gappy_local_apg": _fast(APG, "gappy", space=_local, rank=5),
    "gappy_manifold": _fast(Galerkin, "gappy", space=_curved, rank=8),
    "regression": _fast(Galerkin, "regression", rank=6),
    "regression_apg": _fast(APG, "regression", rank=6),
    "ecsw": _fast(Galerkin, "ecsw"),
    "ecsw_lspg": _fast(LSPG, "ecsw", dt=0.05),
    "collocation": _fast(LSPG, "collocation", rank=6),
    "gnat": _fast(LSPG, "gnat", rank=6, dt=0.05),
    "folded": _fast(Galerkin, "folded", reacting),
    "folded_apg": _fast(APG, "folded", reacting),
    "folded_lspg": _fast(LSPG, "folded", reacting),
    "tensor": _fast(Galerkin, "tensor", quadratic),
    "tensor_apg": _fast(APG, "tensor", quadratic),
    "tensor_lspg": _fast(LSPG, "tensor", quadratic),
    "tuned_tau": _tuned(lambda: APG(burgers, _basis(), ParametricTau(0.01, [0.1, 0.2]))),
    "trained_regression": _tuned(_fast(Galerkin, "regression", rank=6), where="all"),
    "trained_folded": _tuned(_fast(Galerkin, "folded", reacting), where="all"),
    "reduction": _reduced(),
    "reduction_of_wave": _reduced(wave, _wave_runs),
    "reduction_of_problem": _reduced(_PROBLEM, lambda: None),
    "reduction_that_missed": _reduced(rank=2, budget=1e-3, scheme=jaxrom.Rosenbrock()),
}
FUNCTIONS = {name: reacting for name in KINDS if "folded" in name}
FUNCTIONS |= {name: quadratic for name in KINDS if "tensor" in name}
FUNCTIONS |= {"reduction_of_wave": wave, "reduction_of_problem": _of_pair}
# The start, `args` that were validated, and `args` that were not.
_CALLS = {
    burgers: (Y0, 0.12, 0.3),
    wave: (_AT_REST, _wave_args(0.12), _wave_args(0.3)),
    _of_pair: (_sine, [0.15, 0.6], [0.15, 1.2]),
}


def load(name, path):
    like = network() if name == "neural_manifold" else None
    return jaxrom.load(path, FUNCTIONS.get(name, burgers), like=like)


def behaviour(name, item):
    """Named arrays of numbers."""
    if isinstance(item, jaxrom.Solution):
        return {"ys": item.ys, "args": item.args, "ok": item.ok, "steps": item.stats["steps"]}
    if isinstance(item, jaxrom.Basis):
        state = (Y0**2).reshape(item.layout.shapes[0])
        return {"projected": item.decode(item.encode(state)), "bound": item.error_bound}
    if isinstance(item, jaxrom.spaces.AbstractSpace):
        return {"nearest": item.nearest(item.basis.encode(Y0))}
    if isinstance(item, TuneResult):
        history = {"losses": item.losses, "validation": item.validation_losses, "best": item.best}
        return behaviour(name, item.rom) | history
    if name.startswith("reduction"):
        return _of_reduction(item, *_CALLS[FUNCTIONS.get(name, burgers)])
    run = jaxrom.solve(item, item.basis.encode(Y0), TS[::5], dt=0.05, args=0.12)
    return {"ys": run.ys, "rows": [] if item.sample is None else item.sample.rows}


def _of_reduction(best, y0, inside, outside):
    start = y0(inside) if callable(y0) else y0
    calls = {
        "inside": (y0, TS, inside),
        "other args": (y0, TS, outside),
        "later": (y0, 2.5 * TS, inside),
        "other start": (jax.tree.map(lambda x: x + 0.3 * np.sin(7 * X), start), TS, inside),
    }
    found = {}
    for label, (y0, ts, args) in calls.items():
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxrom.warnings.ExtrapolationWarning)
            found[f"{label}: last state"] = best.solve(y0, ts, args=args).ys[-1]
            found[f"{label}: warns"] = bool(caught)
            found[f"{label}: estimate"] = best.estimate_error(y0, ts, args=args)
    names = "ok dt tol error training_error projection_error speedup offline_seconds trained"
    return found | {
        "figures": [getattr(best, name) for name in names.split()],
        "variable errors": list(best.variable_errors.values()),
        "tests": [[x["candidate"], x["estimate"], x["error"]] for x in best.tests],
        "times": [*best.validity.times, best.validity.duration],
        "companion": [best.companion.error, best.companion.blind, best.companion.rom.basis.rank],
    }


if __name__ == "__main__":  # With the release first on the path: saved.py FOLDER [NAMES]
    jax.config.update("jax_enable_x64", True)
    folder = Path(sys.argv[1])
    for name in sys.argv[2:] or KINDS:
        item = KINDS[name]()
        jaxrom.save(folder / f"{name}.npz", item)
        values = {key: np.asarray(x, float).tolist() for key, x in behaviour(name, item).items()}
        with (folder / "expected.jsonl").open("a") as file:
            print(json.dumps({name: values}), file=file)
