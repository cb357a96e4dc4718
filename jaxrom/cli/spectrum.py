"""`jaxrom pod`: the spectrum and the basis of snapshots in files."""

import argparse
from pathlib import Path

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table

from jaxrom import plot
from jaxrom.basis import pod
from jaxrom.cli.figures import saved_figure
from jaxrom.io.like import read_like
from jaxrom.io.paraview import write_fields
from jaxrom.io.saving import save
from jaxrom.io.snapshots import read_snapshots

_ENERGY = 0.9999


def read_files(files: list[Path], options: argparse.Namespace) -> np.ndarray:
    source = files[0] if len(files) == 1 else files
    return read_snapshots(source, name=options.name, time_axis=options.time_axis)


def spectrum(options: argparse.Namespace) -> int:
    mesh = read_like(options.like) if options.like else None  # Any mistake shows before the work.
    snapshots = read_files(options.files, options)
    energy = options.energy or (None if options.rank else _ENERGY)
    basis = pod(snapshots, options.rank, energy=energy, center=options.center)

    values = np.asarray(basis.singular_values)
    tails = np.append(np.cumsum((values[::-1] / values[0]) ** 2)[::-1], 0)
    table = Table("K", "σ / σ₁", "Energy left out", box=box.SIMPLE_HEAD)
    for rank in sorted({basis.rank, *np.geomspace(1, len(values), 12).round().astype(int)}):
        cells = f"{values[rank - 1] / values[0]:.3e}", f"{tails[rank] / tails[0]:.3e}"
        table.add_row(f"{rank}{' (kept)' * int(rank == basis.rank)}", *cells)
    print(f"{len(snapshots)} snapshots: {basis!r}")
    Console(highlight=False, markup=False, emoji=False).print(table)

    folder = options.out or Path("results") / "pod"
    save(folder / "basis.npz", basis)
    with saved_figure(folder / "spectrum.png") as figure:
        plot.spectrum(basis, ax=figure.subplots())
    written = ["basis.npz"]
    if mesh is not None:
        write_fields(folder / "modes.pvd", None, {"mode": basis.modes}, like=mesh)
        written.append("modes.pvd")
        if basis.center is not None:
            write_fields(folder / "mean.pvd", None, {"mean": basis.center[None]}, like=mesh)
            written.append("mean.pvd")
    print(f"{', '.join(written)} and spectrum.png are in {folder.resolve()}")
    return 0
