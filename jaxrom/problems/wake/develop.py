"""Make the shipped flows again: `python -m jaxrom.problems.wake.develop`."""

import jax
import numpy as np
from jaxtyping import Float

from jaxrom.integrate import solve
from jaxrom.problems.wake import equations, states
from jaxrom.problems.wake.discretisation import NavierStokes
from jaxrom.problems.wake.mesh import PolarMesh
from jaxrom.problems.wake.presets import PRESETS

# The stream takes 300 time units to leave the mesh, and a shedding period is 50 to 60. The first
# run is the longer one because shedding has yet to grow in it.
FIRST_RUN, LATER_RUNS = 1200.0, 600.0


def kicked_potential_flow(mesh: PolarMesh) -> Float[np.ndarray, "4 nodes nodes rings sectors"]:
    """Potential flow, with a sideways gust behind the cylinder that breaks its symmetry."""
    x, y = mesh.coordinates()
    conjugate_velocity = equations.SPEED * (1 - 1 / (x + 1j * y) ** 2)
    gust = equations.SPEED / 2 * np.exp(-((x - 3) ** 2) - y**2)
    u, v = conjugate_velocity.real, gust - conjugate_velocity.imag
    gamma = equations.GAMMA
    sound_squared = 1 + (gamma - 1) / 2 * (equations.SPEED**2 - abs(conjugate_velocity) ** 2)
    density = equations.DENSITY * sound_squared ** (1 / (gamma - 1))
    energy = sound_squared / (gamma * (gamma - 1)) + (u * u + v * v) / 2
    return density * np.stack([np.ones_like(u), u, v, energy])


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    rhs, dt = NavierStokes(states.MESH), PRESETS["small"].dt
    state, developed = kicked_potential_flow(states.MESH), list[np.ndarray]()
    for reynolds in states.REYNOLDS_NUMBERS:
        ts = [0.0, LATER_RUNS if developed else FIRST_RUN]
        run = solve(rhs, state, ts, dt=dt, args=reynolds, progress=f"Re = {reynolds:g}")
        state = np.asarray(run.ys[-1])
        developed.append(state)
    np.savez_compressed(states.FILE, reynolds=states.REYNOLDS_NUMBERS, states=np.stack(developed))
    print(f"Wrote {states.FILE}")


if __name__ == "__main__":
    main()
