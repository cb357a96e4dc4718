"""`sweep`: many solves of one model, in chunks, over every device."""

import numbers
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jaxtyping import ArrayLike, Float, PyTree

from jaxrom.core.arrays import arrays_of, gather, map_arrays
from jaxrom.core.inputs import as_state, require_finite_start
from jaxrom.core.solution import Solution
from jaxrom.core.trees import construct, with_fields
from jaxrom.core.types import Args, RightHandSide
from jaxrom.dynamics import DAE, AbstractFullModel, as_rhs
from jaxrom.integrate.adaptive import stopping_at_knots
from jaxrom.integrate.batch import SweepSetup, solve_at_once, solve_in_segments, solve_member
from jaxrom.integrate.chunks import plan_chunks
from jaxrom.integrate.grid import read_times
from jaxrom.integrate.members import Inputs, member_of, read_members, state_reader
from jaxrom.integrate.model import AbstractModel
from jaxrom.integrate.progress import progress_bar
from jaxrom.integrate.python_sweep import sweep_in_python
from jaxrom.integrate.save_check import require_save_of_coordinates
from jaxrom.integrate.signal_check import warn_of_signals
from jaxrom.integrate.solve import Scheme, check_start, choose_step, prepare, start_run
from jaxrom.integrate.steady_sweep import sweep_steady
from jaxrom.integrate.store import DiskStore, MemoryStore
from jaxrom.runtime.compile import under_transformation
from jaxrom.runtime.devices import distribute, release
from jaxrom.runtime.fingerprint import fingerprint
from jaxrom.runtime.interrupts import interruptible
from jaxrom.runtime.stale import cached_traces
from jaxrom.runtime.threads import map_in_parallel


@interruptible
@cached_traces()
def sweep(
    rhs: RightHandSide,
    y0: PyTree,
    ts: Float[ArrayLike, " times"] | Sequence[float] | None,
    *,
    dt: Float[ArrayLike, ""] | None = None,
    scheme: Scheme | None = None,
    args: Args = None,
    tau: Any = None,
    over: str | Sequence[str] = "args",
    save: RightHandSide | None = None,
    keep: Callable[[Solution], PyTree] | None = None,
    stepsize_controller: diffrax.AbstractStepSizeController | None = None,
    max_steps: int = 1_000_000,
    memory: float = 5e8,
    directory: str | os.PathLike[str] | None = None,
    progress: bool | str = True,
) -> Any:
    """`solve` for each member of a batch, with one compile. The arguments not listed are `solve`'s.

    With several processes, each must make the same call, and each gets every result. The members
    of a `Stepper` that JAX cannot trace run one after another.

    ```python
    mus = np.linspace(0.1, 0.3, 100)
    batch = jaxrom.sweep(rom, basis.encode(y0), ts, dt=dt, args=mus, keep=lambda run: run.ys[-1])
    assert batch.ys.shape == (100, basis.rank)
    ```

    Args:
        ts: With None, each member's steady state is found, and the result is a `SteadyState`.
        tau: The batch of τ for an APG model, in place of its own.
        over: What has a batch axis: "args", "y0", "tau", or several, which then vary together.
            Each is a list with an entry for each member, or arrays with members first.
        keep: `keep(solution)` is kept of each member, as `.ys`, in place of its states.
        memory: The bytes that a chunk of members may take on each device.
        directory: Write the results there as they come, and return them as memory maps. The same
            call resumes from the last chunk written.

    Returns:
        A `Solution` whose arrays are on the host and have members first. `runs[i]` is one member.
        A failure raises nothing and stops no other member: read `.ok`.
    """
    if isinstance(memory, bool) or not isinstance(memory, numbers.Real) or not 0 < memory < np.inf:
        raise ValueError(f"memory must be a number of bytes, such as 2e9, not {memory!r}.")
    if ts is None:
        if any(x is not None for x in (dt, scheme, save, stepsize_controller, directory)):
            raise ValueError(
                "With ts=None, sweep finds steady states, and takes no dt, scheme, save, "
                "stepsize_controller or directory. Leave those out, or give ts."
            )
        return sweep_steady(rhs, y0, args, tau, over, keep)
    rhs, given, transformed = (
        as_rhs(rhs),
        {"args": args, "y0": y0, "tau": tau},
        under_transformation(),
    )
    controller = stopping_at_knots(stepsize_controller, args)
    driver = prepare(rhs, ts, dt, scheme, save, controller, max_steps, transformed)
    label = progress if isinstance(progress, str) else "sweep"
    bar = progress_bar(label, bool(progress) and jax.process_index() == 0)
    read_state: Any = as_state
    if isinstance(rhs, AbstractFullModel) and rhs.dt is not None:
        shared, batch, count = read_members(rhs, given, over, read_state=None)
        first = shared | member_of(batch, 0)
        rhs, like, compiles = start_run(rhs, ts, first["y0"], first["args"])
        if not compiles:
            with bar as show:
                members = shared, batch, count
                return sweep_in_python(rhs, members, read_times(ts), save, keep, directory, show)  # type: ignore[arg-type]
        read_state = state_reader(like)
    shared, batch, count = read_members(rhs, given, over, read_state)
    inputs = shared | batch
    require_finite_start(inputs["y0"])
    if isinstance(rhs, DAE) or (isinstance(rhs, AbstractModel) and rhs.involves_mass):
        first = shared | member_of(batch, 0)
        rhs, _, _ = start_run(rhs, ts, first["y0"], first["args"])
        check_start(rhs, scheme, ts, first["y0"], first["args"])
    step = None if stepsize_controller else choose_step(rhs, dt)
    warn_of_signals(inputs["args"], read_times(ts), step)
    if save is not None:
        require_save_of_coordinates(rhs, save, (shared | member_of(batch, 0))["args"])
    setup = SweepSetup(rhs, driver, keep, shared)
    if not transformed:
        with bar as show:
            results = _run_in_chunks(*release((setup, batch)), count, memory, directory, show)
    elif directory is None:
        results = _solve_chunk(setup, batch)
    else:
        raise TypeError("sweep cannot write to a directory inside jit, vmap or grad.")

    def for_each(array: Any) -> Any:
        on_host = not transformed and not jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
        return (np if on_host else jnp).broadcast_to(array, (count, *array.shape))

    args = inputs["args"] if "args" in batch else map_arrays(for_each, inputs["args"])
    return construct(Solution, ts=for_each(jnp.asarray(ts, float)), args=args, **results)


def _solve_chunk(setup: SweepSetup, chunk: Inputs) -> dict[str, PyTree]:
    return (
        solve_at_once(setup, chunk) if under_transformation() else solve_in_segments(setup, chunk)
    )


def _run_in_chunks(
    setup: SweepSetup,
    batch: Inputs,
    count: int,
    memory: float,
    directory: Any,
    show: Callable[..., None],
) -> dict[str, PyTree]:
    batch = map_arrays(_on_host, batch)
    first = member_of(batch, 0)
    plan = plan_chunks(setup, first, count, memory)
    size = plan.size
    if jax.process_count() > 1:
        multihost_utils.assert_equal(
            np.frombuffer(fingerprint(str(size), batch).encode(), np.uint8),
            "Every process must give sweep the same batch: it is sweep that shares it out.",
        )
    store: MemoryStore | DiskStore
    if directory is None:
        store = MemoryStore(plan.result, count)
    else:
        program, arrays = solve_member.prepare(setup, first)
        text = program.jitted.lower(*arrays).as_text()
        # The program does not show what a callback computes, but its results do.
        ends = [member_of(batch, i) for i in (0, -1) if "callback" in text]
        key = fingerprint(text, (setup, batch, [solve_member(setup, member) for member in ends]))
        store = DiskStore(plan.result, count, Path(directory).expanduser(), key)

    if plan.members_last:
        setup = with_fields(setup, driver=with_fields(setup.driver, members_last=True))
    setup = distribute(setup, split=False)

    def solve_from(start: int) -> list[np.ndarray]:
        # The last chunk repeats its last member, so that it needs no compile of its own.
        members = np.minimum(np.arange(start, start + size), count - 1)
        chunk = distribute(map_arrays(lambda x: x[members], batch), split=True)
        return [gather(leaf)[: count - start] for leaf in arrays_of(_solve_chunk(setup, chunk))]

    while store.done < count:
        show(store.done / count, f"{store.done} of {count}")
        for results in map_in_parallel(solve_from, range(store.done, count, size)[: plan.threads]):
            store.append(results)
        del results
    results = store.results()
    failed = np.count_nonzero(results["status"])
    show(1.0, f"{count} solved" if not failed else f"{failed} of {count} failed")
    return results


def _on_host(array: Any) -> Any:
    return array if jnp.issubdtype(array.dtype, jax.dtypes.prng_key) else np.asarray(array)
