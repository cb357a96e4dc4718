"""A model's named outputs, each in the cheapest form that suits it."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from jaxrom.basis import Basis
from jaxrom.core.chunks import map_chunks
from jaxrom.core.inputs import as_args
from jaxrom.core.kinds import Kind
from jaxrom.core.products import matmul
from jaxrom.core.solution import Solution
from jaxrom.core.trees import with_fields
from jaxrom.core.types import Args, Coordinates, RightHandSide
from jaxrom.core.warnings import collected
from jaxrom.folding import Structure
from jaxrom.folding.frame import Frame
from jaxrom.folding.program import FoldProgram, FoldSettings
from jaxrom.folding.sampled import SampleSize, fold_by_sampling
from jaxrom.folding.subgraph import to_real
from jaxrom.hyper.folded import Folded
from jaxrom.hyper.folding_data import FoldingData
from jaxrom.hyper.outputs import OutputAsRate, restrict_output
from jaxrom.hyper.request import Request
from jaxrom.projection import Galerkin
from jaxrom.projection.evaluator import AbstractEvaluator
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.runtime.compile import tuned_jit
from jaxrom.runtime.stale import watched

OutputFunctions = Mapping[str, RightHandSide]
Outputs = dict[str, Inexact[Array, "..."]]

# An output that reads no more entries than this for each mode is as cheap on them as when folded.
_ENTRIES_PER_MODE = 50
_STRAYS = 1000


class AbstractOutput(Kind):
    """An output as a function of a basis's coordinates."""

    shape: tuple[int, ...] = eqx.field(static=True)

    method: ClassVar[str]

    @abc.abstractmethod
    def __call__(self, t: ArrayLike, a: Coordinates, args: Args) -> Inexact[Array, "..."]:
        """Its value."""


class LinearOutput(AbstractOutput):
    """C a + d, exactly. It holds no code."""

    matrix: Float[Array, "k entries"]
    offset: Float[Array, " entries"]

    method: ClassVar[str] = "linear"

    def __call__(self, t: ArrayLike, a: Coordinates, args: Args) -> Inexact[Array, "..."]:
        return (self.offset + matmul(to_real([a]), self.matrix)).reshape(self.shape)


class EvaluatedOutput(AbstractOutput):
    """By an evaluator whose rate is the output: on the entries that it reads, or folded."""

    evaluator: AbstractEvaluator
    is_real: bool = eqx.field(static=True)

    @property
    def method(self) -> str:  # type: ignore[override]
        return "folded" if isinstance(self.evaluator, Folded) else "sampled"

    def __call__(self, t: ArrayLike, a: Coordinates, args: Args) -> Inexact[Array, "..."]:
        value = self.evaluator.rate(t, self.evaluator.decode(a), args).reshape(self.shape)
        return value.real if self.is_real else value


class DecodedOutput(AbstractOutput):
    """On the whole state, at a cost that grows with N."""

    function: RightHandSide
    basis: Basis

    method: ClassVar[str] = "decoded"

    def __call__(self, t: ArrayLike, a: Coordinates, args: Args) -> Inexact[Array, "..."]:
        return _as_floats(watched(self.function, t, self.basis.decode(a), args))


class UnloadedOutput(AbstractOutput):
    """What a file holds of an output that needs its function.

    Attributes:
        fold: What `Folded.saved` gave, if it was folded.
        value: Its value at the probe, by which another function is refused.
    """

    fold: Any
    is_decoded: bool
    value: Inexact[Array, "..."]

    method: ClassVar[str] = "not loaded"

    def __call__(self, t: ArrayLike, a: Coordinates, args: Args) -> Any:
        raise TypeError(
            "An output that is not linear needs its function, and files hold no code. Load the "
            "model with the outputs that it was built with: load(path, rhs, outputs={name: f})."
        )


class ReducedOutputs(Kind):
    """They take up to `rank` leading coordinates of the basis that they were built in.

    Attributes:
        probe: The time, the coordinates and the `args` at which they are traced on loading.
    """

    outputs: dict[str, AbstractOutput]
    rank: int = eqx.field(static=True)
    probe: tuple[Any, Any, Args] | None

    @classmethod
    def of(
        cls, functions: OutputFunctions, basis: Basis, runs: list[Solution], tols: dict[str, float]
    ) -> Self:
        """`tols` are the errors that each one's sample may have, relative to its size."""
        outputs = {name: _reduced(f, basis, runs, tols[name]) for name, f in functions.items()}
        seen, probe = ReferenceSnapshot.of(runs), None
        if not all(isinstance(output, LinearOutput) for output in outputs.values()):
            probe = jnp.asarray(seen.t), basis.encode(seen.y), as_args(seen.args)
        return cls(outputs, basis.rank, probe)

    def __call__(self, t: ArrayLike, a: Coordinates, args: Args) -> Outputs:
        a = jnp.pad(a, (0, self.rank - len(a)))
        return {name: output(t, a, args) for name, output in self.outputs.items()}

    def along(self, ts: Float[Array, " times"], path: Any, args: Args) -> Outputs:
        """With time first."""
        self.require_loaded()
        return along_path(with_fields(self, probe=None), ts, path, args)

    def require_loaded(self) -> None:
        for output in self.outputs.values():
            if isinstance(output, UnloadedOutput):
                output(0.0, jnp.zeros(0), None)

    @property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        return {name: self.outputs[name].shape for name in sorted(self.outputs)}

    def saved(self) -> dict[str, Any]:
        def without_code(output: AbstractOutput) -> AbstractOutput:
            if isinstance(output, LinearOutput | UnloadedOutput):
                return output
            fold = output.evaluator.saved() if output.method == "folded" else None  # type: ignore[attr-defined]
            value = _at(output, *self.probe)  # type: ignore[misc]
            return UnloadedOutput(output.shape, fold, output.method == "decoded", value)

        each = {f"output {name}": without_code(output) for name, output in self.outputs.items()}
        return {"rank": self.rank, "probe": self.probe} | each

    @classmethod
    def restore(cls, saved: dict[str, Any]) -> Self:
        own = {name.partition(" ")[2]: x for name, x in saved.items() if name.startswith("output ")}
        return cls(own, saved["rank"], saved["probe"])

    def with_functions(self, functions: OutputFunctions, basis: Basis) -> Self:
        """After loading. Functions that it has no need of are passed over."""
        outputs = dict(self.outputs)
        for name, output in self.outputs.items():
            if isinstance(output, UnloadedOutput):
                if name not in functions:
                    raise ValueError(
                        f"The output {name!r} needs its function, and outputs= has only "
                        f"{list(functions)}. Pass all those that the model was built with."
                    )
                outputs[name] = self._loaded(name, output, functions[name], basis)
        return with_fields(self, outputs=outputs)

    def _loaded(
        self, name: str, saved: UnloadedOutput, function: RightHandSide, basis: Basis
    ) -> AbstractOutput:
        assert self.probe is not None
        t, a, args = self.probe
        run = Solution(t[None], basis.decode(a[None]), args)
        refusal = f"This is another function for the output {name!r} than the model was built with"
        try:
            if saved.is_decoded:
                output: AbstractOutput = DecodedOutput(saved.shape, function, basis)
            elif saved.fold is None:
                output = _restricted(function, basis, [run])
            else:
                rom = Galerkin(OutputAsRate(function), basis)
                fold = Folded.restore(saved.fold, rom.with_reference(ReferenceSnapshot.of([run])))
                output = EvaluatedOutput(saved.shape, fold, True)
            found, wanted = np.asarray(_at(output, t, a, args)), np.asarray(saved.value)
        except (TypeError, ValueError, LookupError) as error:
            raise ValueError(f"{refusal}: it fails ({error!s:.100}). Pass that one.") from error
        allowed = 10 * np.sqrt(np.finfo(found.dtype).eps) * abs(wanted).max()
        if found.shape != wanted.shape or not np.allclose(found, wanted, rtol=0, atol=allowed):
            raise ValueError(f"{refusal}: its stored value no longer matches. Pass that one.")
        return output


def output_along(function: RightHandSide, run: Solution) -> Inexact[np.ndarray, "times ..."]:
    """Of a full run."""
    ts = np.asarray(run.ts)
    return np.asarray(map_chunks(lambda at, ys: _of_states(function, ts[at], ys, run.args), run.ys))


@tuned_jit
def _of_states(function: RightHandSide, ts: Array, ys: Any, args: Args) -> Array:
    return jax.lax.map(lambda point: _as_floats(watched(function, *point, args)), (ts, ys))


@tuned_jit
def along_path(outputs: ReducedOutputs, ts: Array, path: Array, args: Args) -> Outputs:
    return jax.vmap(lambda t, a: outputs(t, a, args))(ts, path)


@tuned_jit
def _at(output: AbstractOutput, t: Array, a: Array, args: Args) -> Array:
    return output(t, a, args)


def _as_floats(value: Any) -> Inexact[Array, "..."]:
    if not eqx.is_array_like(value):
        raise TypeError(
            f"An output must return one number or array, not a {type(value).__name__}. Give each "
            "part a name of its own."
        )
    return jnp.asarray(value, jnp.result_type(value, float))


def _reduced(
    function: RightHandSide, basis: Basis, runs: list[Solution], tol: float
) -> AbstractOutput:
    seen = ReferenceSnapshot.of(runs)
    value = eqx.filter_eval_shape(
        lambda *point: _as_floats(function(*point)), jnp.asarray(seen.t), seen.y, seen.args
    )
    if not 0 < value.size <= basis.layout.size:
        return DecodedOutput(value.shape, function, basis)
    if value.dtype.kind == "f":
        request = Request.with_defaults(Galerkin(OutputAsRate(function), basis), runs, tol)
        data = FoldingData(request)
        program = FoldProgram(data.traced, FoldSettings())
        found = Structure.of(program.splitting)
        if found.degree == 1 and not program.scalars and not program.splitting.terms:
            return _linear(function, basis, seen, value.shape)
        if found.nonlocal_operations and not found.unfoldable:
            return _folded(request, data, value.shape)
    output = _restricted(function, basis, runs)
    is_small = output.evaluator.stencil.size <= _ENTRIES_PER_MODE * basis.rank
    if is_small or 2 * output.evaluator.stencil.size <= basis.layout.size:
        return output
    return DecodedOutput(value.shape, function, basis)


def _restricted(function: RightHandSide, basis: Basis, runs: list[Solution]) -> EvaluatedOutput:
    with collected():  # Its cost decides whether it is taken.
        found = restrict_output(function, basis, runs)
    return EvaluatedOutput(found.shape, found.sample, found.real)


def _folded(request: Request, data: FoldingData, shape: tuple[int, ...]) -> EvaluatedOutput:
    origin, directions = data.galerkin.origin, data.galerkin.directions
    # The output stands in the first rows of the rate, each of which may have an imaginary part.
    parts = len(origin) // request.rom.basis.layout.size
    tests = np.eye(parts * int(np.prod(shape)), len(origin))[::parts]
    # Under other inputs a hot spot may lie where it never did in the runs.
    picks = np.random.default_rng(0).integers(len(points := data.points), size=(_STRAYS, 3))
    strays = [points[i]._replace(z=points[i].z + points[j].z - points[k].z) for i, j, k in picks]
    frame, size = Frame(origin, directions, tests), SampleSize(request.tol)
    with collected():  # The runs judge the result.
        fold = fold_by_sampling(data.traced, frame, points, size, strays)
    return EvaluatedOutput(shape, Folded.of(request, fold, data.points), True)


def _linear(
    function: RightHandSide, basis: Basis, seen: ReferenceSnapshot, shape: tuple[int, ...]
) -> LinearOutput:
    return LinearOutput(shape, *_matrix_of(function, basis, jnp.asarray(seen.t), seen.args))


@tuned_jit
def _matrix_of(function: RightHandSide, basis: Basis, t: Array, args: Args) -> tuple[Array, Array]:
    def value(a: Coordinates) -> Array:
        return _as_floats(watched(function, t, basis.decode(a), args)).ravel()

    units = jnp.eye(basis.rank, dtype=basis.blocks[0].modes.dtype)
    if jnp.iscomplexobj(units):
        units = jnp.stack([units, 1j * units], axis=1).reshape(-1, basis.rank)
    offset, tangent = jax.linearize(value, 0 * units[0])
    return jax.lax.map(tangent, units), offset
