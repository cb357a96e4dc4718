"""The same work on however many devices and processes there are. The tests run it as a program.

python -m tests.runtime.work RESULTS [PORT PROCESS]
"""

import sys

import jax

from tests.runtime.processes import join_processes

jax.config.update("jax_enable_x64", True)
if __name__ == "__main__":
    join_processes(sys.argv[2:])

import numpy as np  # noqa: E402
from jax.sharding import NamedSharding, PartitionSpec  # noqa: E402

import jaxrom  # noqa: E402
from jaxrom.core.arrays import gather  # noqa: E402
from tests.models import TS, Y0, burgers  # noqa: E402


def shard_last_axis(array):
    spec = PartitionSpec(*[None] * (array.ndim - 1), "x")
    sharding = NamedSharding(jax.make_mesh((jax.device_count(),), ("x",)), spec)
    return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])


def work():
    options = {"dt": 0.025, "scheme": jaxrom.Euler()}
    runs = jaxrom.sweep(burgers, Y0, TS, args=np.linspace(0.1, 0.3, 5), progress=False, **options)
    snapshots = runs.ys.reshape(-1, Y0.size)
    basis = jaxrom.pod(shard_last_axis(snapshots), rank=3, center=True, weights=1 + Y0**2)
    full = jaxrom.solve(burgers, shard_last_axis(Y0), TS, args=0.1, **options)
    results = {"sweep": runs.ys, "modes": basis.modes, "full": full.ys}
    for rom in (jaxrom.Galerkin(burgers, basis), jaxrom.APG(burgers, basis, 0.01)):
        run = jaxrom.solve(rom, basis.encode(Y0), TS, args=0.1, **options)
        results[type(rom).__name__] = run.ys
    rom = jaxrom.APG(burgers, jaxrom.pod(snapshots, rank=3), np.full(3, 0.01))
    tuned = jaxrom.tune(rom, runs, steps=2, progress=False, **options)
    results |= {"tau": tuned.rom.tau, "losses": tuned.losses}
    pieces = [len(x.sharding.device_set) for x in (basis.blocks[0].modes, full.ys)]
    sharded = not (basis.blocks[0].modes.is_fully_replicated or full.ys.is_fully_replicated)
    return {name: gather(value) for name, value in results.items()}, min(pieces) if sharded else 1


if __name__ == "__main__":
    found, pieces = work()
    np.savez(sys.argv[1], pieces=pieces, **found)
