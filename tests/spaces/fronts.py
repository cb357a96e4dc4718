"""A smooth front that crosses its mesh, which a few linear modes cannot follow."""

import functools

import jax.numpy as jnp
import numpy as np

import jaxrom
from jaxrom.analysis import fluctuation_error

X = (np.arange(120) + 0.5) / 120
Y0 = 0.5 - 0.5 * np.tanh((X - 0.12) / 0.03)
TS = np.linspace(0, 1, 51)
DT = 0.005
HELD_OUT = 1.1


def front(t, y, inflow):
    """Viscous Burgers, by central differences."""
    y = jnp.concatenate([jnp.full(1, inflow), y, y[-1:]])
    return -(y[2:] ** 2 - y[:-2] ** 2) * 30 + 72 * jnp.diff(y, 2)


@functools.cache
def full(inflow):
    return jaxrom.solve(front, Y0, TS, dt=DT / 2, args=inflow)


def runs():
    return [full(inflow) for inflow in (1.0, 1.2, 1.4)]


@functools.cache
def large_basis():
    return jaxrom.pod(runs(), rank=50, center=True)


def run(rom, scheme=None, args=HELD_OUT, ts=TS):
    return jaxrom.solve(rom, rom.basis.encode(Y0), ts, dt=DT, scheme=scheme, args=args)


def held_out_error(rom, scheme=None):
    return float(fluctuation_error(rom.basis, run(rom, scheme), full(HELD_OUT)))
