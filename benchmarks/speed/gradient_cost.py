"""What a gradient of the misfit costs on Sod, in time and as the run grows in memory."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxrom
from benchmarks.studies import sod_setup as sod
from benchmarks.timing import Target, parse_arguments, print_targets, race
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.options import Workload
from jaxrom.tuning.objective import misfit, with_tau

TS = np.linspace(0, 1, 201)


def loss(tau: jax.Array, rom: jaxrom.APG, target: jax.Array, dt: float) -> jax.Array:
    return misfit(jaxrom.solve(with_tau(rom, tau), target[0], TS, dt=dt, throw=False).ys, target)


def measure() -> list[Target]:
    basis = sod.basis()
    rom, target = jaxrom.APG(sod.PROBLEM.rhs, basis, sod.TAU), basis.encode(sod.full(10).ys)
    tau = jnp.full(basis.rank, sod.TAU)
    # Compiled as `tune` compiles it.
    gradient = tuned_jit(eqx.filter_value_and_grad(loss), lambda *_: Workload(rom.entries))
    forward, backward = race(
        {
            "forward": lambda: jaxrom.solve(rom, target[0], TS, dt=sod.DT).ys,
            "gradient": lambda: gradient(tau, rom, target, sod.DT),
        }
    ).values()

    def memory(dt: float) -> int:
        program = eqx.filter_jit(eqx.filter_grad(loss)).lower(tau, rom, target, dt).compile()
        return program.compiled.memory_analysis().temp_size_in_bytes

    few, many = memory(sod.DT), memory(sod.DT / 10)
    times = f"{backward.seconds:.3g} s, compile {backward.compile_seconds:.1f} s"
    sizes = f"{many / 1e6:.1f} MB against {few / 1e6:.1f}"
    return [
        Target("Gradient over forward run", backward.seconds / forward.seconds, 4, times, True),
        Target("Its memory, ten times the steps", many / few, 10, sizes, at_most=True),
    ]


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
