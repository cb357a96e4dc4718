"""The full state beside the reduced ones, in the way that suits a problem."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree
from matplotlib.figure import Figure, SubFigure

from jaxrom import plot
from jaxrom.problems.problem import Problem

# Draws `{label: state}`, of which the first is the full model's.
Picture = Callable[[Figure | SubFigure, Problem, Mapping[str, PyTree]], None]


def first_variable(figure: Figure | SubFigure, _: Problem, states: Mapping[str, PyTree]) -> None:
    """As images if it has two long axes, and otherwise as curves."""
    fields = {label: _first_field(state) for label, state in states.items()}
    full = next(iter(fields.values()))
    if full.ndim == 1:
        curves = dict(list(fields.items())[1:])
        x = (np.arange(full.size) + 0.5) / full.size
        plot.profiles(x, curves, reference=full, ax=figure.subplots()).set_xlabel("x / length")
        return
    for ax, (label, field) in zip(_row(figure, len(fields)), fields.items(), strict=True):
        ax.imshow(field, origin="lower", vmin=full.min(), vmax=full.max())
        ax.set_title(label, size="small")
        ax.set_axis_off()


def vorticity(figure: Figure | SubFigure, problem: Problem, states: Mapping[str, PyTree]) -> None:
    flow: Any = problem.rhs
    x, y = (_unrolled(values) for values in flow.mesh.coordinates())
    for ax, (label, state) in zip(_row(figure, len(states)), states.items(), strict=True):
        field = _unrolled(eqx.filter_jit(flow.vorticity)(state))
        ax.pcolormesh(x, y, field, shading="gouraud", cmap="RdBu_r", vmin=-0.2, vmax=0.2)
        ax.fill(x[0], y[0], "0.3")
        ax.set(xlim=(-3, 22), ylim=(-7, 7), aspect="equal", xticks=[], yticks=[])
        ax.set_title(label, size="small")


def _row(figure: Figure | SubFigure, count: int) -> Any:
    return figure.subplots(1, count, squeeze=False)[0]


def _first_field(state: PyTree) -> np.ndarray:
    field = np.atleast_1d(np.asarray(jax.tree.leaves(state)[0]).real)
    while field.ndim > 2 or (field.ndim == 2 and min(field.shape) < 10):
        field = field.take(0, axis=int(np.argmin(field.shape)))
    return field


def _unrolled(field: Any) -> np.ndarray:
    """From (node, node, ring, sector) to (radius, angle), closed round the cylinder."""
    nodes, _, rings, _ = field.shape
    grid = np.transpose(field, (2, 0, 3, 1)).reshape(rings * nodes, -1)
    return np.hstack([grid, grid[:, :1]])
