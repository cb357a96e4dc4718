"""Folding the mass matrix of a reduced `DAE`, as a linear stretch like any other."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Array, Inexact

from jaxrom.basis import Basis
from jaxrom.core.solution import spread
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import Args
from jaxrom.core.warnings import CostWarning, warn
from jaxrom.dynamics.dae import MassAsRate
from jaxrom.folding import structure
from jaxrom.hyper.folded import Folded
from jaxrom.hyper.request import Request
from jaxrom.hyper.tensor import Tensor
from jaxrom.projection import Galerkin
from jaxrom.projection.mass import ConstraintGuesses, ReducedMass
from jaxrom.runtime.compile import tuned_jit

# Each costs a solve one rate.
_GUESSES = 32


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
    return dataclasses.replace(mass, fold=fold, guesses=_guesses(mass, request))


def _guesses(mass: ReducedMass, request: Request) -> ConstraintGuesses | None:
    basis, runs = request.basis, spread(request.runs, _GUESSES)
    images = _projected(mass, request.rom.basis, runs[0].args)
    if not (is_algebraic := ~np.any(np.asarray(images), axis=1)).any():
        return None
    states = [basis.flatten(index_leaves(jax.device_get(run.ys), 0)) for run in runs]
    starts = (np.array(states) - basis.center) @ request.duals.T
    return ConstraintGuesses(*jax.device_put((starts.astype(images.dtype), is_algebraic)))


@tuned_jit
def _projected(mass: ReducedMass, basis: Basis, args: Args) -> Inexact[Array, "k k"]:
    return mass.projected(basis, args)
