"""Folding the mass matrix of a reduced `DAE`, as a linear stretch like any other."""

import dataclasses

from jaxrom.core.warnings import CostWarning, warn
from jaxrom.dynamics.dae import MassAsRate
from jaxrom.folding import structure
from jaxrom.hyper.folded import Folded
from jaxrom.hyper.request import Request
from jaxrom.hyper.tensor import Tensor
from jaxrom.projection import Galerkin
from jaxrom.projection.mass import ReducedMass


def folded_mass(mass: ReducedMass, request: Request) -> ReducedMass:
    """Exact if M is a sum of constant matrices with scalar factors, and otherwise sampled."""
    rom = Galerkin(MassAsRate(mass.function), request.rom.basis)
    own = Request.with_defaults(rom, request.runs, request.tol)
    try:
        found = structure(rom.rhs, own.reference.y, *(run.args for run in own.runs))
        fold = (Tensor if found.degree == 1 else Folded).build(own)
    except (TypeError, ValueError, NotImplementedError) as error:
        warn(
            f"The mass cannot be folded, so each solve projects it first, at a cost that grows "
            f"with N: {error}",
            CostWarning,
        )
        fold = None
    return dataclasses.replace(mass, fold=fold)
