"""The developed flows that ship with the package."""

from pathlib import Path

import numpy as np
from jaxtyping import Float

from jaxrom.problems.wake.mesh import PolarMesh

FILE = Path(__file__).with_name("developed.npz")
MESH = PolarMesh(rings=24, sectors=24, degree=2)
REYNOLDS_NUMBERS = (100.0, 150.0, 200.0, 250.0, 300.0)


def developed_state(
    mesh: PolarMesh, reynolds: float
) -> Float[np.ndarray, "4 nodes nodes rings sectors"]:
    """The shipped flow at the nearest Reynolds number, interpolated if the mesh is another."""
    with np.load(FILE) as shipped:
        state = shipped["states"][np.argmin(abs(shipped["reynolds"] - reynolds))]
    return state if mesh == MESH else MESH.interpolate(state, mesh)
