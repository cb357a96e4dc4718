"""`sweep` for a step that JAX cannot trace: one member after another."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, PyTree

from jaxrom.core.arrays import map_arrays
from jaxrom.core.solution import Solution
from jaxrom.core.trees import construct
from jaxrom.core.types import RightHandSide
from jaxrom.dynamics import AbstractFullModel
from jaxrom.dynamics.host import to_host
from jaxrom.integrate.members import Inputs, member_of
from jaxrom.integrate.python_loop import kept_args, solve_in_python
from jaxrom.integrate.store import DiskStore, MemoryStore
from jaxrom.runtime.fingerprint import fingerprint


def sweep_in_python(
    model: AbstractFullModel,
    members: tuple[Inputs, Inputs, int],
    ts: Float[np.ndarray, " times"],
    save: RightHandSide | None,
    keep: Callable[[Solution], PyTree] | None,
    directory: Any,
    show: Callable[..., None],
) -> Solution:
    shared, batch, count = members

    def solve_member(number: int) -> dict[str, PyTree]:
        inputs = to_host(shared | member_of(batch, number))
        started, y0 = model.start(ts[0], inputs["y0"], inputs["args"])
        run = solve_in_python(started, y0, ts, inputs["args"], save, lambda fraction: None)
        kept = run.ys if keep is None else keep(run)
        return jax.tree.map(np.asarray, {"ys": kept, "status": run.status, "stats": run.stats})

    solved = {0: solve_member(0)}
    store: MemoryStore | DiskStore
    if directory is None:
        store = MemoryStore(solved[0], count)
    else:
        # There is no program to tell one step from another, so its results must.
        solved[count - 1] = solve_member(count - 1)
        key = fingerprint(f"dt = {model.dt!r}", (kept_args((shared, batch)), ts, solved))
        store = DiskStore(solved[0], count, Path(directory).expanduser(), key)
    while store.done < count:
        show(store.done / count, f"{store.done} of {count}")
        result = solved.pop(store.done, None) or solve_member(store.done)
        store.append([leaf[None] for leaf in jax.tree.leaves(result)])
    show(1.0, f"{count} solved")

    for_each = functools.partial(map_arrays, lambda x: np.broadcast_to(x, (count, *x.shape)))
    args = kept_args(batch["args"]) if "args" in batch else for_each(kept_args(shared["args"]))
    return construct(Solution, ts=for_each(np.asarray(ts, float)), args=args, **store.results())
