"""The loss of a reduced model over trajectories."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Inexact, PyTree

from jaxrom.analysis.errors import safe_sqrt
from jaxrom.basis.encoding import coordinates_of
from jaxrom.core.solution import Solution
from jaxrom.core.trees import index_leaves, stack, with_fields
from jaxrom.core.types import Args
from jaxrom.integrate.retimed import Shifted
from jaxrom.integrate.solve import Scheme, trial_solve
from jaxrom.projection import AbstractReducedModel
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.devices import map_members
from jaxrom.runtime.options import Workload
from jaxrom.runtime.stale import watched

UserLoss = Callable[[Solution, Solution], Float[Array, ""]]
Path = Inexact[Array, "times k"]


class Window(eqx.Module):
    """A segment of a trajectory, which the reduced model starts from the data."""

    start: Float[Array, ""]
    target: Path
    states: PyTree | None  # Kept only for a user's loss.
    args: Args


class WindowBatch(eqx.Module):
    """Stacked windows that share their times, counted from their starts, and so run as one."""

    windows: Window
    offsets: tuple[float, ...] = eqx.field(static=True)


class Objective(eqx.Module):
    """`measure` compares coordinates, unless the user has given a `loss`."""

    batches: tuple[WindowBatch, ...]
    scheme: Scheme
    measure: Callable[[Path, Path], Float[Array, ""]]
    loss: UserLoss | None
    dt: float = eqx.field(static=True)

    def __call__(self, rom: AbstractReducedModel) -> Float[Array, ""]:
        """The sum over all windows; inf if any fails."""
        total = jnp.stack([self._batch_loss(rom, batch) for batch in self.batches]).sum()
        return jnp.where(jnp.isnan(total), jnp.inf, total)

    def of(self, rom: AbstractReducedModel) -> float:
        # This way of waiting hears Ctrl-C, and `float` does not.
        return float(jax.block_until_ready(_evaluate(self, rom)))

    def workload(self, rom: AbstractReducedModel) -> Workload:
        return Workload(rom.entries * max(len(batch.windows.start) for batch in self.batches))

    def _batch_loss(self, rom: AbstractReducedModel, batch: WindowBatch) -> Float[Array, ""]:
        def window_loss(rom: AbstractReducedModel, window: Window) -> Float[Array, ""]:
            offsets, shifted = np.array(batch.offsets), Shifted(rom, window.start)
            options = {"dt": self.dt, "scheme": self.scheme, "args": window.args}
            run = trial_solve(shifted, window.target[0], offsets, **options)
            if self.loss is None:
                value = self.measure(run.ys, window.target)
            else:
                ts = window.start + offsets
                reduced, full = (Solution(ts, y, window.args) for y in (run.ys, window.states))
                value = watched(self.loss, reduced, full)
                if jnp.shape(value) != () or jnp.iscomplexobj(value):
                    raise ValueError(f"loss must return one real number, not {jax.typeof(value)}.")
            return jnp.where(run.ok, value, jnp.inf)

        return map_members(window_loss, rom, batch.windows).sum()


_evaluate = tuned_jit(Objective.__call__, workload=Objective.workload)


def misfit(a: Path, target: Path) -> Float[Array, ""]:
    """Σ ‖a(tᵢ) − encode(u(tᵢ))‖₂."""
    return safe_sqrt(_squares(a - target)).sum()


def squared_misfit(a: Path, target: Path) -> Float[Array, ""]:
    """Σ ‖a(tᵢ) − encode(u(tᵢ))‖₂², which is the model's part in the squared fluctuation error."""
    return _squares(a - target).sum()


def _squares(difference: Path) -> Float[Array, " times"]:
    return jnp.sum(difference.conj() * difference, axis=1).real


def with_tau(rom: Any, tau: Any) -> Any:
    return with_fields(rom, tau=tau)


def make_batches(
    rom: AbstractReducedModel, runs: list[Solution], window: int | None, keep_states: bool
) -> tuple[WindowBatch, ...]:
    groups: list[tuple[np.ndarray, list[Window]]] = []
    for run in runs:
        ts, target = np.asarray(run.ts), coordinates_of(rom.basis, run)
        if len(ts) < 2:
            raise ValueError("Each trajectory needs at least two times to be tuned on.")
        length = window or len(ts) - 1
        for first in range(0, len(ts) - 1, length):
            span = slice(first, first + length + 1)
            states = index_leaves(run.ys, span) if keep_states else None
            new = Window(run.ts[first], target[span], states, run.args)
            offsets = ts[span] - ts[first]
            slack = 8 * np.finfo(ts.dtype).eps * abs(ts).max()
            for shared, members in groups:
                if are_stackable(members[0], new) and abs(shared - offsets).max() <= slack:
                    members.append(new)
                    break
            else:
                groups.append((offsets, [new]))
    return tuple(WindowBatch(stack(members), tuple(ts.tolist())) for ts, members in groups)


def are_stackable(one: PyTree, other: PyTree) -> bool:
    def outline(tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: leaf.shape if eqx.is_array(leaf) else leaf, tree)

    return bool(eqx.tree_equal(outline(one), outline(other)))
