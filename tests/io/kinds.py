"""One small object of each kind that `save` takes, with numbers that tell whether it is whole."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse

import jaxrom
from jaxrom.tuning import ParametricTau, Reduction, TuneResult
from tests.models import SIZE, TS, Y0, burgers, burgers_run


def _basis(**options):
    return jaxrom.pod(burgers_run(), rank=4, center=True, **options)


def _fast(rom, **options):
    return jaxrom.hyperreduce(rom, burgers_run(), rank=6, **options)


def _tuned():
    rom = jaxrom.APG(burgers, _basis(), ParametricTau(jnp.full(4, 0.01), [0.1, 0.2]))
    return jaxrom.tune(rom, burgers_run(), dt=0.025, scheme=jaxrom.Euler(), steps=2, progress=False)


def _mass():
    return scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(SIZE, SIZE))


KINDS = {
    "solution": lambda: jaxrom.Solution(TS[:2], {"u": [1j, 2], "v": (np.eye(2),)}, (3, "x", 0.5)),
    "basis": lambda: _basis(weights=_mass()),
    "given_modes": lambda: jaxrom.Basis(burgers_run().ys[::10]),
    "galerkin": lambda: jaxrom.Galerkin(burgers, _basis()),
    "lspg": lambda: jaxrom.LSPG(burgers, _basis(), np.linspace(1, 2, SIZE)),
    "gappy_apg": lambda: _fast(jaxrom.APG(burgers, _basis(), 0.01 * jnp.eye(4))),
    "gnat": lambda: _fast(jaxrom.LSPG(burgers, _basis()), method="gnat", dt=0.05),
    "tuned": _tuned,
    "reduction": lambda: jaxrom.reduce(
        burgers, burgers_run(), scheme=jaxrom.BDF2(rtol=1e-9), progress=False
    ),
}


def behaviour(item):
    if isinstance(item, jaxrom.Solution):
        assert item.args == (3, "x", 0.5) and item.ok
        return np.concatenate([item.ts, item.ys["u"], item.ys["v"][0].ravel()])
    if isinstance(item, jaxrom.Basis):
        return np.append(item.decode(item.encode(Y0**2)), item.error_bound or 0)
    if isinstance(item, Reduction):
        figures = [item.error, item.dt, item.speedup, item.scheme.rtol]
        return np.append(item.solve(Y0, TS, args=0.15).ys[-1], figures)
    if isinstance(item, TuneResult):
        return np.append(behaviour(item.rom), item.losses)
    if isinstance(item, jaxrom.LSPG):
        return item.metric(item.lift_and_rate(0.3, item.basis.encode(Y0), 0.15)[1])
    return item(0.3, item.basis.encode(Y0), 0.15)
