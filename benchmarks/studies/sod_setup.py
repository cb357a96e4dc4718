"""The paper's Sod case: the full solution at every step, and its bases."""

import functools
from typing import Any

import jax
import numpy as np

import jaxrom

PROBLEM = jaxrom.problems.sod()
DT, TAU = 5e-4, 4.3e-4


@functools.cache
def full(every: int = 1) -> jaxrom.Solution:
    return PROBLEM.solve(ts=np.linspace(0, 1, 2000 // every + 1))


@functools.cache
def basis(rank: int = 150) -> jaxrom.Basis:
    return jaxrom.pod(full(2).ys[:-1], rank=rank // 3, split_axis=0)


def error(rom: Any, scheme: Any = None, every: int = 1) -> jax.Array:
    """The paper's error, for a step of `every` × DT; NaN if the model blows up."""
    data = full(every)
    a0 = rom.basis.encode(PROBLEM.y0)
    run = jaxrom.solve(rom, a0, data.ts, dt=every * DT, scheme=scheme, throw=False)
    return jaxrom.analysis.integrated_error(rom.basis, run, data)
