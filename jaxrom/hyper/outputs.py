"""Outputs such as a lift, computed from reduced coordinates without the whole field."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike, Inexact, PyTree

from jaxrom.basis import Basis
from jaxrom.core.products import matmul
from jaxrom.core.solution import Data, as_runs
from jaxrom.core.types import Args, Coordinates, RightHandSide
from jaxrom.core.warnings import CostWarning, warn
from jaxrom.hyper.sample import Sample, cut_basis
from jaxrom.projection import APG
from jaxrom.projection.fine_scales import FineScaleTau
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.restriction.restrict import checked_restriction
from jaxrom.runtime.stale import watched


class RestrictedOutput(eqx.Module):
    """`output(t, basis.decode(a), args)` as a function of `(t, a, args)`."""

    sample: "_OutputSample"
    shape: tuple[int, ...] = eqx.field(static=True)
    real: bool = eqx.field(static=True)

    def __call__(self, t: ArrayLike, a: Coordinates, args: Args = None) -> Inexact[Array, "..."]:
        value = self.sample.rate(t, self._state(t, a, args), args).reshape(self.shape)
        return value.real if self.real else value

    def _state(self, t: ArrayLike, a: Coordinates, args: Args) -> Inexact[Array, " stencil"]:
        return self.sample.decode(a)


class ReconstructedOutput(RestrictedOutput):
    """`output(t, rom.reconstruct(t, a, args), args)`. `fine_modes` is F on the output's stencil."""

    rom: APG
    fine_modes: Inexact[Array, "m stencil"]

    def _state(self, t: ArrayLike, a: Coordinates, args: Args) -> Inexact[Array, " stencil"]:
        fine = self.rom.tau.coordinates(self.rom, t, a, args)
        return self.sample.decode(a) + matmul(fine, self.fine_modes)


def restrict_output(output: RightHandSide, basis: Basis | APG, data: Data) -> RestrictedOutput:
    """An output of the full state as one of a reduced state, for `solve(rom, ..., save=)`.

    It decodes only the entries that the output reads, so a lift costs as much as the wall's cells.

    ```python
    probe = jaxrom.hyper.restrict_output(lambda t, y, args: y[10], basis, runs)
    history = jaxrom.solve(rom, basis.encode(y0), ts, dt=dt, args=mu, save=probe).ys
    ```

    Args:
        output: `output(t, y, args)`, which returns a number or a small array.
        basis: The reduced model's basis. Or a model from `tuning.fit_fine_scales`, for the output
            of its reconstructed state, which costs one more rate of that model.
        data: Full solutions, of which one snapshot serves to trace and check the output.
    """
    if not isinstance(basis, Basis):
        return _with_fine_scales(output, basis, data)
    reference, size = ReferenceSnapshot.of(as_runs(data)), basis.layout.size
    value = eqx.filter_eval_shape(output, reference.t, reference.y, reference.args)
    if not isinstance(value, jax.ShapeDtypeStruct) or not 0 < value.size <= size:
        raise ValueError(
            f"output must return one number or array, no larger than the state, not {value}."
        )
    part = checked_restriction(
        OutputAsRate(output), reference.y, range(value.size), reference.args, reference.t
    )
    if part.whole_operations and 2 * part.stencil.size > size:
        warn(
            f"This output reads {part.stencil.size} of the state's {size} entries, through "
            f"{'; '.join(part.whole_operations)}. Its values are right, but its cost grows with N.",
            CostWarning,
        )
    real = not jnp.issubdtype(value.dtype, jnp.complexfloating)
    return RestrictedOutput(_OutputSample.on(basis, part, 1.0), value.shape, real)


def _with_fine_scales(output: RightHandSide, rom: APG, data: Data) -> ReconstructedOutput:
    if not isinstance(getattr(rom, "tau", None), FineScaleTau):
        raise TypeError(
            f"restrict_output takes a Basis or a model from fit_fine_scales, not {rom!r:.60}. Pass "
            "the model's .basis."
        )
    plain = restrict_output(output, rom.basis, data)
    fine_modes, _ = cut_basis(rom.tau.basis, plain.sample.stencil)
    return ReconstructedOutput(plain.sample, plain.shape, plain.real, rom, fine_modes)


class _OutputSample(Sample):
    method: ClassVar[str] = "output"


class OutputAsRate(eqx.Module):
    """An output in the first rows of a rate that is otherwise zero, so that `restrict` takes it."""

    output: RightHandSide

    def __call__(self, t: ArrayLike, y: PyTree, args: Args) -> PyTree:
        flat, unravel = ravel_pytree(y)
        value = jnp.ravel(watched(self.output, t, y, args)).astype(flat.dtype)
        return unravel(jnp.pad(value, (0, flat.size - value.size)))
