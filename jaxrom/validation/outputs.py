"""The errors of a model's outputs. Each is judged like a variable."""

import dataclasses
import functools
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Inexact

from jaxrom.analysis.errors import safe_sqrt
from jaxrom.basis import Basis
from jaxrom.core.kinds import Kind
from jaxrom.core.solution import Solution
from jaxrom.core.types import Args
from jaxrom.hyper.reduced_outputs import Outputs, ReducedOutputs
from jaxrom.runtime.compile import tuned_jit
from jaxrom.validation.estimate import Paths
from jaxrom.validation.numbers import namespace_of
from jaxrom.validation.projected import Mask, Path, ProjectedRun

PerOutput = Float[np.ndarray, " outputs"]
Values = dict[str, Inexact[np.ndarray, "times ..."]]

# The projection errors are taken at ranks that grow by this factor.
_RANK_GROWTH = 1.1


@dataclasses.dataclass(frozen=True, eq=False)
class OutputRun:
    """A reference run that is judged by its outputs, wherever a `ProjectedRun` is by its state.

    Attributes:
        values: The full model's outputs, at all times.
    """

    run: ProjectedRun
    outputs: ReducedOutputs
    values: Values

    @property
    def full(self) -> Solution:
        return self.run.full

    @property
    def held_out(self) -> bool:
        return self.run.held_out

    @functools.cached_property
    def judged(self) -> Mask:
        """Which outputs move by more than round-off."""
        values = [self.values[name][self.run.times] for name in self.outputs.shapes]
        return np.array([relative_fluctuation(x) > np.finfo(x.dtype).eps ** 0.8 for x in values])

    def initial_coordinates(self, basis: Basis) -> Inexact[np.ndarray, " k"]:
        return self.run.initial_coordinates(basis)

    def along(self, a: Path) -> Values:
        """Padded here, so that all ranks share one program."""
        a = np.pad(a, ((0, 0), (0, self.outputs.rank - a.shape[1])))
        a = a.astype(jax.dtypes.canonicalize_dtype(a.dtype))
        found = self.outputs.along(self.full.ts, a, self.full.args)
        return {name: np.asarray(value) for name, value in found.items()}

    def errors(self, a: Path) -> PerOutput:
        """Of these leading coordinates: inf if they are not finite, and 0 where not judged."""
        if not np.isfinite(a).all():
            return np.full(len(self.judged), np.inf)
        found, times = self.along(a), self.run.times
        with np.errstate(all="ignore"):
            squares = [squared_error(found[x][times], self.values[x][times]) for x in sorted(found)]
        return np.where(self.judged, np.nan_to_num(np.sqrt(squares), nan=np.inf, posinf=np.inf), 0)

    @functools.cached_property
    def projection_errors(self) -> Float[np.ndarray, "k outputs"]:
        """At ranks 1, 2, … An output may be right by luck, so none is below a later one."""
        widest, own = self.outputs.rank, self.run.coordinates
        ranks = np.unique(np.ceil(widest / _RANK_GROWTH ** np.arange(8 * widest.bit_length())))
        errors = np.array([self.errors(own[:, : int(rank)]) for rank in ranks])
        errors = np.maximum.accumulate(errors[::-1])[::-1]
        return errors[np.maximum(np.searchsorted(ranks, np.arange(widest) + 1, "right") - 1, 0)]


Reference = ProjectedRun | OutputRun


def relative_fluctuation(values: Inexact[np.ndarray, "times ..."]) -> float:
    return float(np.linalg.norm(values - values.mean(axis=0)) / (np.linalg.norm(values) or 1))


def squared_error(found: Any, reference: Any) -> Float[Array, ""]:
    """The square of ‖found − reference‖ / ‖reference − its mean over time‖."""
    xp = namespace_of(reference)
    fluctuation = xp.sum(abs(reference - reference.mean(axis=0)) ** 2)
    return xp.sum(abs(found - reference) ** 2) / xp.maximum(
        fluctuation, xp.finfo(fluctuation.dtype).tiny
    )


class OutputEstimator(Kind):
    """error² = the squared error of a model's output against its companion's, plus offset².

    Attributes:
        offsets: For each output that is judged, what that gap misses of the true error.
    """

    offsets: dict[str, float]

    @classmethod
    def of(cls, runs: list[OutputRun], paths: list[tuple[Path, Path]], least: PerOutput) -> Self:
        """From the model's and the companion's paths in some runs."""
        names, missed = list(runs[0].outputs.shapes), [least**2]
        for run, (a, z) in zip(runs, paths, strict=True):
            found, richer = run.along(a), run.along(z)
            with np.errstate(all="ignore"):
                seen = np.nan_to_num([squared_error(found[name], richer[name]) for name in names])
                missed.append(run.errors(a) ** 2 - seen)
        offsets = zip(names, np.sqrt(np.nanmax(missed, axis=0)).tolist(), strict=True)
        judged = np.any([run.judged for run in runs], axis=0)
        return cls(dict(pair for pair, counts in zip(offsets, judged, strict=True) if counts))

    def worst(self, found: Outputs, richer: Outputs, trusted: Bool[Array, ""]) -> Float[Array, ""]:
        squares = [squared_error(found[x], richer[x]) + own**2 for x, own in self.offsets.items()]
        error = safe_sqrt(jnp.stack(squares).max())
        return jnp.where(trusted & jnp.isfinite(jnp.stack(squares)).all(), error, jnp.inf)


@tuned_jit
def worst_output_error(
    estimator: OutputEstimator,
    outputs: ReducedOutputs,
    ts: Float[Array, " times"],
    paths: tuple[Paths, Paths],
    args: Args,
    trusted: Bool[Array, "*members"],
    batched_args: bool,
) -> Float[Array, "*members"]:
    """From the paths of a model and of its companion."""

    def one(paths: tuple[Paths, Paths], args: Args, trusted: Array) -> Array:
        found, richer = (outputs.along(ts, path, args) for path in paths)
        return estimator.worst(found, richer, trusted)

    if paths[0].ndim == 2:
        return one(paths, args, trusted)
    axes = 0, eqx.if_array(0) if batched_args else None, 0
    return eqx.filter_vmap(one, in_axes=axes)(paths, args, jnp.broadcast_to(trusted, len(paths[0])))
