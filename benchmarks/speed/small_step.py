"""What `solve` adds to a hyper-reduced step."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

import jaxrom
from benchmarks.speed.pymor_burgers import CELLS, END, RANK, ROWS, STEPS, TEST, TRAINING, TS, rhs
from benchmarks.timing import Target, parse_arguments, print_targets, race

OPTIONS: dict[str, Any] = {"dt": END / STEPS, "scheme": jaxrom.Euler()}


@eqx.filter_jit
def bare_loop(rom: Any, a0: jax.Array, exponent: jax.Array) -> jax.Array:
    """The same arithmetic as one kernel, with no check for a blow-up."""

    def loop(rom: Any, a0: jax.Array, exponent: jax.Array) -> jax.Array:
        bound = rom.bind(exponent)

        def step(a: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            return a + END / STEPS * bound(0.0, a, exponent), a

        return jax.lax.scan(step, a0, length=STEPS)[1]

    arrays, rest = eqx.partition(rom, eqx.is_array)
    states = jax.jit(lambda arrays, *x: loop(eqx.combine(arrays, rest), *x))(arrays, a0, exponent)
    return set_xla_metadata(states, xla_cpu_small_call="true", inlineable="false")


def compare(rom: Any, a0: jax.Array) -> Target:
    exponent = jnp.asarray(TEST, float)
    ours, bare, overhead = race(
        {
            "solve": lambda: jaxrom.solve(rom, a0, TS, args=TEST, **OPTIONS).ys,
            "bare": lambda: bare_loop(rom, a0, exponent),
            "one step": functools.partial(jaxrom.solve, rom, a0, TS[:2], args=TEST, **OPTIONS),
        }
    ).values()
    np.testing.assert_allclose(ours.value[:-1], bare.value, atol=1e-10)
    steps = [f"{1e6 * x.seconds / STEPS:.2f}" for x in (ours, bare)]
    note = f"{' and '.join(steps)} µs a step; one step alone {1e6 * overhead.seconds:.0f} µs"
    work = f"Gappy {type(rom).__name__}: solve over a bare loop"
    return Target(work, ours.seconds / bare.seconds, 1.2, note, at_most=True)


def measure() -> list[Target]:
    y0 = (np.sin(4 * np.pi * (np.arange(CELLS) + 0.5) / CELLS) + 1) / 2
    runs = [jaxrom.solve(rhs, y0, TS, args=mu, **OPTIONS) for mu in TRAINING]
    basis = jaxrom.pod(runs, rank=RANK)
    models = jaxrom.Galerkin(rhs, basis), jaxrom.APG(rhs, basis, 1e-4)
    fast = [jaxrom.hyperreduce(rom, runs, rank=ROWS, oversampling=1) for rom in models]
    return [compare(rom, basis.encode(y0)) for rom in fast]


if __name__ == "__main__":
    parse_arguments()
    print_targets(measure())
