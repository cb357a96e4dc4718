"""How much each variable moves, and weights under which all count alike."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, PyTree

from jaxrom.basis.layout import Layout
from jaxrom.basis.scatter import Scatter
from jaxrom.core.chunks import chunks_of
from jaxrom.core.solution import Solution, spread
from jaxrom.core.trees import index_leaves
from jaxrom.core.types import RightHandSide
from jaxrom.core.variables import Variables
from jaxrom.runtime.rhs import flat_rate

Snapshots = Inexact[np.ndarray, "times n"]
PerVariable = Float[np.ndarray, " variables"]

_STATES_TRIED = 4


class Scales(NamedTuple):
    """Of each variable in one run.

    Attributes:
        fluctuation: The root mean square of u − ū.
        size: That of u.
        moves: Whether it changes by more than round-off, its own or another variable's.
        is_constant: Whether it keeps its value, as a coefficient that is held in the state does.
    """

    fluctuation: PerVariable
    size: PerVariable
    moves: Bool[np.ndarray, " variables"]
    is_constant: Bool[np.ndarray, " variables"]

    @classmethod
    def of(cls, rhs: RightHandSide | None, run: Solution, variables: Variables) -> "Scales":
        """With no `rhs`, round-off is known only by its roughness."""
        counts, first = np.bincount(variables.labels), _state(run, 0)
        scatter, squares = Scatter(lambda ys: _squares(ys, variables)), 0.0
        for _, ys in flat_chunks(run):
            squares = squares + _squares(ys, variables)
            scatter.add(ys - first)
        distance, norm = (np.sqrt(x / len(run.ts)) for x in (scatter.total, squares))
        fluctuation, size = distance / np.sqrt(counts), norm / np.sqrt(counts)
        # Rounding builds up over the steps of a run, to well above one unit in the last place.
        round_off = _precision(run) ** 0.8
        is_constant = fluctuation <= round_off * size
        moves = ~is_constant
        # Beside a much larger variable, one may be its round-off, or just have a small unit.
        doubtful = moves & (fluctuation <= round_off * size.max())
        if doubtful.any():
            noise = _is_rough((ys - first - scatter.mean for _, ys in flat_chunks(run)), variables)
            if rhs is not None:
                noise |= ~_is_driven(rhs, run, variables, distance)
            moves &= ~(doubtful & noise)
        return cls(fluctuation, size, moves, is_constant)


def balancing_weights(scales: list[Scales], variables: Variables) -> Float[np.ndarray, " n"] | None:
    """Weights that give each variable that moves the same fluctuation. None for one variable."""
    if len(variables.names) == 1:
        return None
    fluctuation, size, moves, is_constant = map(np.array, zip(*scales, strict=True))
    counts = np.bincount(variables.labels)
    squares = counts * np.mean(fluctuation**2, axis=0)
    largest = squares[moves.any(axis=0)].max()
    # A constant counts by its size, so that a change in it shows. Noise is never magnified.
    own = counts * np.mean(size**2, axis=0)
    still = np.where(is_constant.all(axis=0) & (own > 0), own, np.maximum(largest, own))
    return (largest / np.where(moves.any(axis=0), squares, still))[variables.labels]


def flat_snapshots(run: Solution) -> Snapshots:
    """On the host, in double precision."""
    return _flat(jax.device_get(run.ys))


def flat_chunks(run: Solution) -> Iterator[tuple[slice, Snapshots]]:
    """The same, as `chunks_of` cuts them."""
    return ((times, _flat(ys)) for times, ys in chunks_of(jax.device_get(run.ys)))


def _flat(ys: PyTree) -> Snapshots:
    flat = np.asarray(Layout.of(ys, batch_axes=1).flatten(ys))
    return flat.astype(np.result_type(flat, float), copy=False)


def _state(run: Solution, index: int) -> Inexact[np.ndarray, " n"]:
    return _flat(index_leaves(jax.device_get(run.ys), [index]))[0]


def _squares(values: Snapshots, variables: Variables) -> PerVariable:
    """The sum over time of each variable's squared norm."""
    return variables.sums(np.einsum("tn,tn->n", values.conj(), values).real)


def _norms(values: Snapshots, variables: Variables) -> PerVariable:
    """The root mean square over time of each variable's norm."""
    return np.sqrt(_squares(values, variables) / len(values))


def _precision(run: Solution) -> float:
    """That of single precision for data that has passed through it, whatever its type is now."""
    some = _state(run, -1).real
    with np.errstate(over="ignore"):
        return float(np.finfo(np.float32 if (some == np.float32(some)).all() else float).eps)


def _is_rough(changes: Iterable[Snapshots], variables: Variables) -> Bool[np.ndarray, " variables"]:
    """Whether neighbouring entries are as unlike as noise's are, where other variables' are not."""
    sizes, differences = np.zeros((2, len(variables.names)))
    for chunk in changes:
        for number in range(len(sizes)):
            own = chunk[:, variables.labels == number]
            sizes[number] = np.hypot(sizes[number], np.linalg.norm(own))
            differences[number] = np.hypot(differences[number], np.linalg.norm(np.diff(own)))
    roughness = np.divide(differences, sizes, out=np.zeros_like(sizes), where=sizes > 0)
    return (roughness > 0.5) & (roughness > 2 * roughness[roughness > 0].min())


def _is_driven(
    rhs: RightHandSide, run: Solution, variables: Variables, distance: PerVariable
) -> Bool[np.ndarray, " variables"]:
    """Whether its rate could move it that far, and stays the same when the state is rounded."""
    layout = Layout.of(run.ys, batch_axes=1)
    jitter = 1 + 4 * _precision(run) * np.random.default_rng(0).standard_normal(layout.size)

    def as_given(flat: Any, like: Any) -> Any:
        return jnp.asarray(flat if jnp.iscomplexobj(like) else flat.real, like.dtype)

    def rates(factor: Any) -> Snapshots:
        indices = spread(range(len(run.ts)), _STATES_TRIED)
        flat = (factor * _state(run, i) for i in indices)
        states = [jax.tree.map(as_given, layout.unflatten(y), run.ys) for y in flat]
        pairs = zip(indices, states, strict=True)
        return np.array([flat_rate(rhs, run.ts[i], y, run.args) for i, y in pairs])

    plain = rates(1.0)
    speed, noise = _norms(plain, variables), _norms(rates(jitter) - plain, variables)
    reach = speed * float(run.ts[-1] - run.ts[0])
    return (noise < 0.1 * speed) & (reach > 1e-3 * distance)
