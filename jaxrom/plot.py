"""Plots. Each function draws on the axes it is given, or on new ones, and returns them."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.ticker import MaxNLocator

from jaxrom.analysis import counts
from jaxrom.analysis.stability import amplification, explicit_scheme
from jaxrom.automatic import Reduction
from jaxrom.basis import Basis
from jaxrom.core.solution import Solution
from jaxrom.core.trees import describe
from jaxrom.core.warnings import ExtrapolationWarning, collected, warn
from jaxrom.integrate.explicit import AbstractExplicitScheme
from jaxrom.integrate.grid import read_step
from jaxrom.validation.numbers import varying_entries

Curves = Mapping[str, tuple[ArrayLike, ArrayLike]]


def spectrum(basis: Basis, *, labels: Sequence[str] | None = None, ax: Axes | None = None) -> Axes:
    """The singular values of each block over the largest, with a dot at the last one kept."""
    if any(block.singular_values is None for block in basis.blocks):
        raise ValueError("This basis was made from given modes; only pod gives singular values.")
    ax = _axes(ax, "mode", r"$\sigma_k / \sigma_1$")
    labels = labels or [f"block {index}" for index in range(len(basis.blocks))]
    for block, rank, label in zip(basis.blocks, basis.ranks, labels, strict=True):
        if rank:
            values = np.asarray(block.singular_values)
            numbers = np.arange(1, len(values) + 1)
            ax.semilogy(numbers, values / values[0], "o-", markevery=[rank - 1], label=label)
    if len(basis.blocks) > 1:
        ax.legend()
    return ax


def eigenvalues(
    spectra: Mapping[str, ArrayLike],
    *,
    dt: float | None = None,
    scheme: AbstractExplicitScheme | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Eigenvalues, from `{label: values}`. With `dt`, the scheme's stable region is shaded."""
    ax = _axes(ax, "Re λ", "Im λ")
    if dt is not None:
        z = np.linspace(-3, 0.5, 200) + 1j * np.linspace(-3, 3, 200)[:, None]
        growth, grid = amplification(explicit_scheme(scheme), z), z / read_step(dt)
        ax.contourf(grid.real, grid.imag, growth, [0, 1], colors="0.9")
    elif scheme is not None:
        raise ValueError("A scheme's stable region depends on the step. Pass dt= too.")
    values = {label: np.asarray(each) for label, each in spectra.items()}
    return _curves(ax, {label: (each.real, each.imag) for label, each in values.items()}, "o")


def error_histories(errors: Curves, *, ax: Axes | None = None) -> Axes:
    """Errors against time, from `{label: (ts, errors)}`."""
    return _curves(_axes(ax, "t", "error"), errors)


def error_sweep(errors: Curves, *, over: str = "τ", ax: Axes | None = None) -> Axes:
    """Errors against the setting named `over`, from `{label: (settings, errors)}`.

    A run that blew up, whose error is NaN or inf, leaves a gap.
    """
    return _curves(_axes(ax, over, "error"), errors, "o-")


def profiles(
    x: ArrayLike,
    curves: Mapping[str, ArrayLike],
    *,
    reference: ArrayLike | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Fields against position, from `{label: values}`, over the full model's in black."""
    ax = _axes(ax, "x", "")
    if reference is not None:
        ax.plot(np.asarray(x), np.asarray(reference), "k", linewidth=2, label="full model")
    return _curves(ax, {label: (x, values) for label, values in curves.items()})


def operation_counts(
    size: int, ranks: ArrayLike, rhs_cost: float, *, ax: Axes | None = None
) -> Axes:
    """The operations in an implicit iteration over those in Galerkin's, against the rank."""
    ranks = np.atleast_1d(ranks)
    costs = counts.operation_counts(size, ranks, rhs_cost)
    shown = {name: costs[name] for name in ("APG, Newton", "LSPG, Gauss-Newton")}
    for label, share in (("K", 1), ("K/2", 2), ("K/5", 5)):
        krylov = counts.operation_counts(size, ranks, rhs_cost, ranks / share)["APG, Newton-GMRES"]
        shown[f"APG, Newton-GMRES, η = {label}"] = krylov
    ratios = {name: (ranks, cost / costs["Galerkin, Newton"]) for name, cost in shown.items()}
    return _curves(_axes(ax, "K", "cost over Galerkin's Newton iteration"), ratios)


def sampled_cells(rom: Any, points: Any = None, *, ax: Axes | None = None) -> Axes:
    """Where a hyper-reduced model evaluates its right-hand side, and the stencil that this reads.

    `points` is x, or the tuple (x, y), each broadcasting to the state; the default is the index
    along the state's last axis. Given x alone, each variable has a line of its own.
    """
    if getattr(rom, "sample", None) is None:
        raise ValueError(
            "This model samples no cells. Make one with jaxrom.hyperreduce(rom, data)."
        )
    layout = rom.basis.layout
    lines, index = _lines_and_indices(layout.shapes)
    given = points if isinstance(points, tuple) else (index if points is None else points,)
    places = [layout.broadcast(values) for values in given]
    if len(places) not in (1, 2) or any(values is None for values in places):
        raise ValueError(
            f"points must be x or the tuple (x, y), each broadcasting to the state's shape "
            f"{layout}, not of shape {describe(points)}."
        )
    planar = len(places) == 2
    ax = _axes(ax, "index" if points is None else "x", "y" if planar else "variable")
    xy = np.column_stack(places if planar else [places[0], lines])
    for label, entries, colour, size in (
        ("mesh", slice(None), "0.85", 2),
        ("stencil", np.asarray(rom.sample.stencil), "C0", 8),
        ("sampled", np.asarray(rom.sample.rows), "C3", 14),
    ):
        x, y = np.unique(xy[entries], axis=0).T
        ax.scatter(x, y, s=size, color=colour, lw=0, label=label)
    if planar:
        ax.set_aspect("equal")
    else:
        ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.legend(fontsize="small", ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def active_basis(rom: Any, solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Which local basis a model was in, at each saved time of its solution."""
    space = getattr(rom, "space", rom)
    if not hasattr(space, "active"):
        raise ValueError("This model has no local bases. Make them with jaxrom.spaces.local.")
    if not isinstance(solution, Solution) or solution.ts.ndim != 1:
        raise TypeError(
            "Pass the Solution of one solve of the model. Index a sweep's result first."
        )
    ax = _axes(ax, "t", "local basis")
    active = np.ma.masked_less(np.asarray(space.active(solution.ys)), 0)
    ax.step(np.asarray(solution.ts), active, where="post")
    ax.yaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    return ax


def estimated_error(
    best: Reduction, y0: Any, ts: ArrayLike, args: Sequence[Any], *, ax: Axes | None = None
) -> Axes:
    """`best.estimate_error` over a list of `args` that differ in one or two numbers.

    The training runs are marked, and so is each `args` at which the estimate is infinite.
    """
    if not isinstance(best, Reduction):
        raise TypeError(f"best must be what reduce returns, not {type(best).__name__}.")
    args = list(args)
    entries = varying_entries(args)
    if len(entries) not in (1, 2):
        raise ValueError(
            f"args must be a list whose members differ in one or two numbers, not in "
            f"{len(entries)}. Keep the others fixed."
        )
    with collected() as warnings:
        errors = np.asarray(best.estimate_error(y0, ts, args=args, over="args"))
    for message, kind in warnings:
        if kind is not ExtrapolationWarning:  # The plot marks those.
            warn(message, kind)
    assert best.validity is not None
    labels, places = [x.label for x in entries], [x.values for x in entries]
    training = np.broadcast_arrays(*(best.validity.args.sampled(x) for x in entries))
    if len(entries) == 1:
        ax = _axes(ax, labels[0], "estimated error")
        _errors_along_line(ax, places[0], errors, training[0], best.tol)
    else:
        ax = _axes(ax, *labels)
        _errors_over_plane(ax, places, errors, training, best.tol)
    ax.legend(fontsize="small", ncols=4, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False)
    return ax


def _errors_along_line(
    ax: Axes, x: np.ndarray, errors: np.ndarray, training: np.ndarray, tol: float
) -> None:
    order, failed = np.argsort(x), x[np.isinf(errors)]
    ax.semilogy(x[order], np.ma.masked_invalid(errors[order]), "o-", lw=1, ms=3, label="estimate")
    ax.axhline(tol, color="0.4", linestyle="--", lw=1, label="tol")
    on_edge: Any = {"transform": ax.get_xaxis_transform(), "clip_on": False, "zorder": 3}
    ax.scatter(
        training, np.zeros(len(training)), c="k", marker="^", label="training runs", **on_edge
    )
    if len(failed):
        ax.scatter(failed, np.ones(len(failed)), c="C3", marker="x", label="failed", **on_edge)
    # Marks on an edge do not widen the axis by themselves.
    ax.update_datalim([(x.min(), tol), (x.max(), tol)])
    ax.autoscale_view()


def _errors_over_plane(
    ax: Axes, places: list[np.ndarray], errors: np.ndarray, training: Any, tol: float
) -> None:
    """Blue meets tol, and red misses it."""
    (x, y), failed = places, np.isinf(errors)
    colours: Any = {"cmap": "coolwarm", "norm": LogNorm(tol / 10, 10 * tol)}
    dots = ax.scatter(x[~failed], y[~failed], 120, errors[~failed], marker="s", **colours)
    ax.figure.colorbar(dots, ax=ax, label="estimated error", extend="both")
    ax.scatter(training[0], training[1], c="k", marker="^", label="training runs")
    if failed.any():
        ax.scatter(x[failed], y[failed], c="C3", marker="x", label="failed")


def tuning_losses(
    losses: ArrayLike, validation: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """The `losses` and `validation_losses` of `tune`'s result, against the step."""
    given = {"training": losses} | ({} if validation is None else {"held out": validation})
    curves = {label: (np.arange(np.size(values)), values) for label, values in given.items()}
    ax = _curves(_axes(ax, "step", "loss"), curves, "o-")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def tau_by_mode(tau: ArrayLike, *, ax: Axes | None = None) -> Axes:
    """A memory length for each mode, or the diagonal of a matrix τ."""
    if callable(tau) or np.ndim(tau) not in (1, 2):
        raise ValueError(
            f"tau must be a vector or a matrix, not {tau!r:.60}. For a function, pass its value "
            "tau(t, a, args)."
        )
    values = np.diag(np.asarray(tau)).real if np.ndim(tau) == 2 else np.asarray(tau)
    ax = _axes(ax, "mode", "τ")
    ax.plot(np.arange(1, len(values) + 1), values, "o", ms=3)
    ax.set_yscale("log" if (values > 0).all() else "linear")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _lines_and_indices(shapes: Sequence[tuple[int, ...]]) -> tuple[np.ndarray, np.ndarray]:
    """For each entry of the flat state, its line along a last axis and its place in that line."""
    index = np.concatenate([np.indices(shape or (1,))[-1].ravel() for shape in shapes])
    return np.cumsum(index == 0) - 1, index


def _curves(ax: Axes, curves: Curves, style: str = "-") -> Axes:
    for label, (x, y) in curves.items():
        if np.shape(x)[:1] != np.shape(y)[:1]:
            raise ValueError(
                f"The curve {label!r} has values of shape {np.shape(y)} at points of shape "
                f"{np.shape(x)}. Give one value for each point."
            )
        # A run that blew up leaves a gap.
        ax.plot(np.asarray(x), np.ma.masked_invalid(np.asarray(y)), style, lw=1, ms=3, label=label)
    if curves:
        ax.legend(fontsize="small")
    return ax


def _axes(ax: Axes | None, x: str, y: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # Importing pyplot picks a display, so do it only on need.

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.3)
    return ax
