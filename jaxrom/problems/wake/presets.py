"""`cylinder`: the flow as a `Problem`."""

import math
import numbers
from typing import Any, Literal, NamedTuple, get_args

import jax.numpy as jnp
import numpy as np
import scipy.sparse

from jaxrom.core.inputs import one_of, positive_integer
from jaxrom.integrate import SSPRK3
from jaxrom.problems.problem import Problem
from jaxrom.problems.wake import equations
from jaxrom.problems.wake.discretisation import NavierStokes
from jaxrom.problems.wake.element import to_legendre
from jaxrom.problems.wake.equations import EntropyFix
from jaxrom.problems.wake.mesh import PolarMesh
from jaxrom.problems.wake.states import developed_state

InnerProduct = Literal["mass", "nodal", "legendre"]

SAVE_INTERVAL = 0.5
# The presets' steps hold from this Reynolds number up. Below it, diffusion limits the step.
_LOWEST_REYNOLDS = 100.0


class Preset(NamedTuple):
    mesh: PolarMesh
    dt: float


PRESETS = {
    "small": Preset(PolarMesh(rings=24, sectors=24, degree=2), dt=1 / 64),
    "paper": Preset(PolarMesh(rings=80, sectors=80, degree=2), dt=5e-3),
}


def cylinder(
    preset: str = "small",
    reynolds: float = 100.0,
    *,
    degree: int | None = None,
    rings: int | None = None,
    sectors: int | None = None,
    inner_product: InnerProduct = "mass",
    entropy_fix: EntropyFix = "none",
) -> Problem:
    """Vortex shedding behind a cylinder at Mach 0.2, over t ∈ [0, 200], saved every 0.5.

    The state's axes are (variable, radial node, angular node, ring, sector), and its variables are
    ρ, ρu, ρv and ρE. `args` is the Reynolds number, and `outputs` holds "lift" and "drag". For a
    picture, use `problem.rhs.mesh.coordinates()` and `problem.rhs.vorticity(y)`.

    `y0` is the small preset's developed flow at the nearest of Re = 100, 150, 200, 250 and 300. At
    any other Reynolds number, on any other mesh or with an entropy fix, let it settle before taking
    snapshots.

    Args:
        preset: "small" has 24 × 24 cells and "paper" 80 × 80, both of degree 2.
        reynolds: ρ∞ U∞ D / μ. It chooses `args`, `y0` and, below 100, a smaller `dt`.
        degree: The polynomials' degree, in place of the preset's.
        rings: The number of cells from the wall outwards, in place of the preset's.
        sectors: The number of cells round the cylinder, in place of the preset's.
        inner_product: What `weights` holds, for `pod`: the "mass" matrix, nothing for plain
            "nodal" values, or the sum of the squares of each cell's "legendre" coefficients.
        entropy_fix: For wave speeds |λ| < ε = 0.1 c in Roe's flux. "harten" takes (ε² + λ²) / 2ε,
            and "pydg" (ε + λ²) / 2ε, as the code of the APG paper's first author does.
    """
    one_of(preset, tuple(PRESETS), "preset")
    one_of(inner_product, get_args(InnerProduct), "inner_product")
    one_of(entropy_fix, get_args(EntropyFix), "entropy_fix")
    reynolds = _read_reynolds(reynolds)
    own_mesh, own_dt = PRESETS[preset]
    mesh = PolarMesh(
        own_mesh.rings if rings is None else positive_integer(rings, "rings"),
        own_mesh.sectors if sectors is None else positive_integer(sectors, "sectors"),
        own_mesh.degree if degree is None else positive_integer(degree, "degree"),
    )
    if mesh.sectors < 3:
        raise ValueError(f"{sectors} straight-sided sectors enclose no cylinder. Take at least 3.")
    as_preset = mesh == own_mesh and reynolds >= _LOWEST_REYNOLDS
    rhs = NavierStokes(mesh, entropy_fix=entropy_fix)
    return Problem(
        rhs,
        y0=jnp.asarray(developed_state(mesh, reynolds), float),
        ts=SAVE_INTERVAL * np.arange(401),
        dt=own_dt if as_preset else stable_step(mesh, min(reynolds, _LOWEST_REYNOLDS)),
        scheme=SSPRK3(),
        args=reynolds,
        train_args=(100.0, 200.0, 300.0),
        test_args=(150.0, 250.0),
        weights=_weights(mesh, inner_product),
        cells=np.arange(mesh.rings * mesh.sectors).reshape(mesh.rings, mesh.sectors),
        outputs={"lift": rhs.lift, "drag": rhs.drag},
    )


def stable_step(mesh: PolarMesh, reynolds: float) -> float:
    """A step for SSP-RK3 that divides the save interval, from the rates in the cells at the wall.

    The factors bound the spectra of the upwind and the central derivative on a cell of size 1.
    """
    inverse_sizes, nodes = 1 / np.array(mesh.wall_cell()), mesh.degree + 1
    sound = nodes * (nodes + 1) * inverse_sizes.sum()
    diffusivity = equations.viscosity(reynolds) / equations.DENSITY
    heat = equations.GAMMA / equations.PRANDTL * diffusivity * nodes**4 * (inverse_sizes**2).sum()
    reach = 2.2  # SSP-RK3 is stable to 2.51 along the negative real axis.
    return SAVE_INTERVAL / math.ceil(SAVE_INTERVAL * (sound + heat) / reach)


def _weights(mesh: PolarMesh, inner_product: InnerProduct) -> Any:
    if inner_product == "mass":
        return jnp.asarray(mesh.mass(), float)
    if inner_product == "nodal":
        return None
    along_one_axis = to_legendre(mesh.degree).T @ to_legendre(mesh.degree)
    in_one_cell = np.kron(along_one_axis, along_one_axis)
    # The state's axes are the variable, the node and the cell, in that order.
    of_one_variable = scipy.sparse.kron(
        in_one_cell, scipy.sparse.identity(mesh.rings * mesh.sectors)
    )
    return scipy.sparse.csr_array(scipy.sparse.block_diag([of_one_variable] * 4))


def _read_reynolds(reynolds: Any) -> float:
    number = reynolds.item() if np.ndim(reynolds) == 0 and hasattr(reynolds, "item") else reynolds
    if (
        isinstance(number, bool)
        or not isinstance(number, numbers.Real)
        or not 0 < float(number) < math.inf
    ):
        raise ValueError(
            f"reynolds must be one positive, finite number, not {reynolds!r:.60}. To batch it, "
            "build the problem once and vary args."
        )
    return float(number)
