"""Plots. Each function draws on the axes it is given, or on new ones, and returns them."""

from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes

from jaxrom.basis import Basis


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


def error_histories(
    errors: Mapping[str, tuple[ArrayLike, ArrayLike]], *, ax: Axes | None = None
) -> Axes:
    """Errors against time, from `{label: (ts, errors)}`."""
    return _curves(_axes(ax, "t", "error"), errors)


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


def _curves(ax: Axes, curves: Mapping[str, tuple[ArrayLike, ArrayLike]], style: str = "-") -> Axes:
    for label, (x, y) in curves.items():
        # A run that blew up leaves a gap.
        ax.plot(np.asarray(x), np.ma.masked_invalid(np.asarray(y)), style, lw=1, ms=3, label=label)
    ax.legend(fontsize="small")
    return ax


def _axes(ax: Axes | None, x: str, y: str) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt  # Importing pyplot picks a display, so do it only on need.

        ax = plt.subplots(layout="constrained")[1]
    ax.set(xlabel=x, ylabel=y)
    ax.grid(alpha=0.3)
    return ax
