"""The seam of projections: which equation holds in a space."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PyTree

from jaxrom.basis import Basis
from jaxrom.basis.layout import cut
from jaxrom.basis.space import AbstractSpace, Inner, Patch
from jaxrom.core.inputs import as_args, is_traced
from jaxrom.core.kinds import Kind
from jaxrom.core.products import matmul
from jaxrom.core.trees import combine, describe, with_fields
from jaxrom.core.types import Args, Coordinates, RightHandSide, Time
from jaxrom.dynamics import DAE, AbstractFullModel, as_rhs
from jaxrom.integrate.dae_model import DAEModel
from jaxrom.integrate.explicit import Euler
from jaxrom.integrate.mass import divide_by_mass, require_regular_mass
from jaxrom.integrate.model import DENSE_LIMIT, AbstractModel, Stepping
from jaxrom.integrate.scheme import AbstractScheme, Step
from jaxrom.projection.evaluator import AbstractEvaluator
from jaxrom.projection.fields import FieldBases
from jaxrom.projection.mass import ReducedMass
from jaxrom.projection.mesh import AbstractMesh, Service, WholeMesh
from jaxrom.projection.reference import ReferenceSnapshot
from jaxrom.projection.tangent_mesh import TangentMesh
from jaxrom.runtime.compile import tuned_jit
from jaxrom.spaces.patches import PatchBases, patch_bases


class AbstractReducedModel(AbstractModel, Kind):
    """A right-hand side in a space. A projection declares its `needs`, and writes `equation`.

    Attributes:
        rhs: The full model.
        basis: The trial basis. Give a space in its place, and this is the basis that holds it.
        sample: The evaluator. None until the model is hyper-reduced.
        needs: Which operations of `self.mesh` it calls, and so which evaluators can serve it.
        default_method: What `hyperreduce` takes unless it is told.
        takes_mass: Whether it projects the two sides of a `DAE` apart. `rhs` is then its R, and
            otherwise the slope M⁻¹R, which takes a regular mass.
        needs_rhs: False for a model that holds no full model, and so loads with none.
    """

    rhs: RightHandSide
    basis: Basis
    sample: AbstractEvaluator | None = eqx.field(default=None, kw_only=True)
    # The space, unless that is the basis. It is kept without its basis, so that no leaf is twice.
    within: AbstractSpace | None = eqx.field(default=None, kw_only=True, repr=False)
    reduced_mass: ReducedMass | None = eqx.field(default=None, kw_only=True, repr=False)
    # A mesh that stands in for the model's own: see `on`.
    view: AbstractMesh | None = eqx.field(default=None, init=False, repr=False)
    # The space's flat patches on the whole mesh. They are large, and so made for one solve only.
    patch_bases: PatchBases | None = eqx.field(default=None, init=False, repr=False)
    # For the fields in `args` that the evaluator samples.
    field_bases: FieldBases | None = eqx.field(default=None, init=False, repr=False)
    reference: ReferenceSnapshot = eqx.field(
        default=ReferenceSnapshot(), static=True, init=False, repr=False
    )

    needs: ClassVar[Service] = Service.PROJECTION
    default_method: ClassVar[str] = "gappy"
    needs_rhs: ClassVar[bool] = True
    takes_mass: ClassVar[bool] = False

    def __post_init__(self) -> None:
        if isinstance(self.rhs, diffrax.AbstractTerm):
            self.rhs = as_rhs(self.rhs)
        given = self.basis
        if isinstance(given, AbstractSpace) and given.basis is not given:
            self.basis, self.within = given.basis, with_fields(given, basis=None)
        if isinstance(self.rhs, DAE) and isinstance(self.basis, Basis):
            self.rhs, self.reduced_mass = self.sides_of(self.rhs, self.basis, self.within)

    @classmethod
    def sides_of(cls, given: Any, basis: Basis, within: Any) -> tuple[Any, ReducedMass | None]:
        """The `rhs` and the `reduced_mass` for this full model."""
        if not isinstance(given, DAE):
            return given, None
        if cls.takes_mass and within is None:
            return given.rhs, ReducedMass(given.mass)
        return DAEModel(given, basis.layout.size), None

    def __check_init__(self) -> None:
        if (self.needs_rhs and not callable(self.rhs)) or not isinstance(self.basis, Basis):
            raise TypeError(
                f"{type(self).__name__} takes a function rhs(t, y, args) and then a Basis, not "
                f"{type(self.rhs).__name__} and {type(self.basis).__name__}. Make the basis with "
                "jaxrom.pod(snapshots, rank=...) or jaxrom.Basis(modes)."
            )
        if isinstance(self.sample, AbstractEvaluator):
            self.sample.require_fit(self)
        elif self.sample is not None:
            raise TypeError("Only hyperreduce(rom, data) makes a sample. Give it your own rows=.")

    def equation(self, t: ArrayLike, a: Inner, args: Args) -> Inner:
        """ȧ, in the operations of `self.mesh`. They mean the same on every mesh and space."""
        raise TypeError(
            f"{type(self).__name__} has no equation for ȧ, so it is no right-hand side. Run it "
            "with jaxrom.solve."
        )

    def __call__(self, t: ArrayLike, a: Coordinates, args: Args = None) -> Coordinates:
        args = self._along_field_bases(args)
        if self.view is not None:
            return self.equation(t, a, args)
        point, patch = self.enter(a)
        if self.has_mass:
            require_regular_mass(self, point, args, "A slope")
            return divide_by_mass(self, self.equation(t, point, args), args)  # type: ignore[no-any-return]
        if self.within is None:
            return self.equation(t, point, args)
        return self.space.push(point, patch, self.during(patch)(t, point, args))

    @classmethod
    def suited_to(
        cls, rhs: RightHandSide, space: Any, seen: ReferenceSnapshot, **settings: Any
    ) -> Self:
        """The model that `reduce` and the command line make, having seen this snapshot."""
        return cls(rhs, space, **settings)

    def reconstruct(self, t: ArrayLike, a: Coordinates, args: Args = None) -> PyTree:
        """The decoded state plus the modelled fine scales, which are zero unless the model is APG.

        ```python
        small = jaxrom.solve(rom, basis.encode(y0), ts, dt=dt, args=mu)
        states = rom.reconstruct(small.ts, small.ys, mu)
        ```

        Args:
            t: One time, or one for each row of `a`.
            a: The coordinates at that time, or a solution's `ys`.
            args: The parameters of the run.
        """
        t, a = jnp.asarray(t, float), self.basis.as_coordinates(a)
        if a.ndim > 2 or t.shape not in ((), a.shape[:-1]):
            raise ValueError(
                f"reconstruct takes one time and one state, or a solution's ts and ys, not shapes "
                f"{t.shape} and {a.shape}. Use jax.vmap for a batch of runs."
            )
        self.require_args(args)
        return _reconstruct(self, jnp.broadcast_to(t, a.shape[:-1]), a, as_args(args))

    def fine_state(self, t: ArrayLike, a: Coordinates, args: Args) -> PyTree | None:
        """The modelled fine scales u′, as a whole state. None if they are taken to be zero."""
        return None

    @property
    def services(self) -> Service:
        """What this model asks of a mesh: `needs`, unless its settings change that."""
        return self.needs

    @property
    def full_model(self) -> Any:
        """The one that it was made from."""
        return self.rhs if self.reduced_mass is None else DAE(self.rhs, self.reduced_mass.function)

    @property
    def has_mass(self) -> bool:
        return self.reduced_mass is not None

    @property
    def involves_mass(self) -> bool:
        return self.has_mass or isinstance(self.rhs, DAEModel)

    def mass_images(self, args: Args) -> Any:
        """The matrix by which `times_mass` multiplies, from the right."""
        assert self.reduced_mass is not None
        return self.reduced_mass.projected(self.basis, args)

    def times_mass(self, v: Coordinates, args: Args) -> PyTree:
        if self.reduced_mass is None:
            return v
        images = self.reduced_mass.images
        return matmul(v, self.mass_images(args) if images is None else images)

    def lift_and_rate(self, t: Time, a: Coordinates, args: Args) -> tuple[PyTree, PyTree]:
        if not self.has_mass:
            return super().lift_and_rate(t, a, args)
        return a, self.equation(t, self._one_state(a), self._along_field_bases(args))

    def consistent(self, t: Time, a: Coordinates, args: Args, differentiable: bool) -> Coordinates:
        if self.reduced_mass is not None and (guesses := self.reduced_mass.guesses) is not None:
            a = guesses.nearest(a, lambda guess: self.lift_and_rate(t, guess, args)[1])
        return super().consistent(t, a, args, differentiable)

    def check_start(self, scheme: Any, t: Any, y0: Coordinates, args: Args) -> None:
        super().check_start(scheme, t, y0, args)
        if isinstance(self.rhs, DAEModel):
            require_regular_mass(self.rhs, self.state_shapes[1], args, repr(self))

    @property
    def space(self) -> AbstractSpace:
        """The states that the model can take."""
        return self.basis if self.within is None else with_fields(self.within, basis=self.basis)

    @property
    def mesh(self) -> AbstractMesh:
        if self.view is not None:
            return self.view
        if self.sample is None:
            return WholeMesh(self.rhs, self.basis, self.patch_bases)
        return self.sample.reading(self.rhs)

    def on(self, mesh: AbstractMesh) -> Self:
        """The same equation on another mesh, in that mesh's coordinates."""
        return with_fields(self, view=mesh)

    def with_sample(self, sample: AbstractEvaluator | None) -> Self:
        return with_fields(
            self, sample=sample, field_bases=None if sample is None else self.field_bases
        )

    def with_reference(self, reference: ReferenceSnapshot) -> Self:
        return with_fields(self, reference=reference)

    def seen(self, witness: ReferenceSnapshot) -> Self:
        """The released name of `with_reference`."""
        return self.with_reference(witness)

    @property
    def witness(self) -> ReferenceSnapshot:
        """The released name of `reference`."""
        return self.reference

    def saved(self) -> dict[str, Any]:
        """The projection's own settings. `save` sees to the fields that all models have."""
        common = AbstractReducedModel.__dataclass_fields__
        return {name: value for name, value in super().saved().items() if name not in common}

    @property
    def least_squares(self) -> bool:
        return Service.RESIDUAL in self.needs

    @property
    def exact_jacobian(self) -> bool:
        """A right-hand side whose derivative is approximate has this attribute, as False."""
        return bool(getattr(self.rhs, "exact_jacobian", True))

    @property
    def stepping(self) -> Stepping | None:
        """A stepper's rate is a difference over its step, which Euler at that step undoes."""
        if not isinstance(self.rhs, AbstractFullModel) or self.rhs.dt is None or self.least_squares:
            return None
        return Stepping(self.rhs.dt, Euler(), compulsory=False)

    @property
    def state_shapes(self) -> tuple[Any, Any]:
        layout, dtype = self.basis.layout, self.basis.blocks[0].modes.dtype
        full = layout.structure.unflatten([jax.ShapeDtypeStruct(x, dtype) for x in layout.shapes])
        return jax.ShapeDtypeStruct((self.basis.rank,), dtype), full

    @property
    def dense_limit(self) -> int:
        if self.has_mass and not self.least_squares:
            return self.basis.rank  # Its matrix is not near the identity, which GMRES would need.
        # On the whole mesh, each column of the Jacobian costs a tangent of the full model.
        return 4 if self.sample is None else DENSE_LIMIT

    @property
    def entries(self) -> int:
        return self.mesh.entries

    @property
    def is_sampled(self) -> bool:
        return self.sample is not None

    def bind(self, args: Args) -> Self:
        bound = self._bound_mesh(args)
        if self.reduced_mass is None:
            return bound
        return with_fields(
            bound, reduced_mass=self.reduced_mass.with_images(self.mass_images(args))
        )

    def _bound_mesh(self, args: Args) -> Self:
        if self.sample is not None:
            return self.with_sample(
                self.sample.reading(self.rhs).bind(self._along_field_bases(args))
            )
        if self.space.flat_patches:
            return with_fields(self, patch_bases=patch_bases(self.space))
        return self

    def require_args(self, args: Args) -> None:
        self.args_check()(args)

    def args_check(self) -> Callable[[Args], None]:
        """`require_args`, for a caller that keeps it. Most of its time is in looking it up."""
        return (
            (lambda _: None) if self.sample is None else self.sample.reading(self.rhs).require_args
        )

    def typical_sizes(self, values: Coordinates) -> Coordinates | None:
        """The coordinates of one block share the unit of the basis's inner product."""
        # A space's inner coordinates mix the blocks.
        if len(self.basis.ranks) == 1 or self.within is not None:
            return None
        blocks = cut(values, list(self.basis.ranks))
        sizes = [jnp.full(x.shape, jnp.sqrt(jnp.mean(abs(x) ** 2))) for x in blocks]
        return jnp.concatenate(sizes)

    def enter(self, y: Coordinates) -> tuple[Inner, Patch]:
        z = self._one_state(y)
        patch = self.space.patch_of(z)
        return self.space.locate(z, patch), patch

    def during(self, state: Patch) -> AbstractModel:
        if self.within is None:
            return self
        mesh = self.mesh.on_patch(state)
        return InnerModel(self, state) if mesh is None else self.on(mesh)

    def after_step(
        self, history: tuple[Inner, ...], state: Patch
    ) -> tuple[tuple[Inner, ...], Patch]:
        if state is None:
            return history, state
        space = self.space
        patch = jax.lax.stop_gradient(space.next_patch(history[0], state))

        def moved() -> tuple[Inner, ...]:
            return tuple(space.locate(space.embed(a, state), patch) for a in history)

        return jax.lax.cond(eqx.tree_equal(patch, state), lambda: history, moved), patch

    def leave(self, unknowns: Inner, state: Patch) -> Coordinates:
        return self.space.embed(unknowns, state)

    def __repr__(self) -> str:
        notes = [f"K = {self.space.rank}", f"N = {self.basis.layout.size}"]
        if self.within is not None:
            notes.append(f"{type(self.within).__name__} in {self.basis.rank} modes")
        if self.has_tau():
            notes.append(f"tau = {_summary(self.saved()['tau'])}")
        if self.sample is not None:
            notes.append(repr(self.sample))
        return f"{type(self).__name__}({', '.join(notes)})"

    def _along_field_bases(self, args: Args) -> Args:
        return args if self.field_bases is None else self.field_bases(args)

    def _one_state(self, a: Coordinates) -> Coordinates:
        """Check `a`: `decode` would read a full state of the right width as a batch."""
        a = self.basis.as_coordinates(a)
        if jnp.ndim(a) != 1:
            raise ValueError(
                f"A reduced state has shape ({self.basis.rank},), not {describe(a)}. Pass "
                "basis.encode(y) for a full state, and use jax.vmap for a batch."
            )
        return a


@tuned_jit
def _reconstruct(rom: AbstractReducedModel, t: Array, a: Coordinates, args: Args) -> PyTree:
    def at(t: Array, a: Coordinates) -> PyTree:
        coarse, fine = rom.basis.decode(a), rom.fine_state(t, a, args)
        return coarse if fine is None else combine((1, 1), (coarse, fine))

    return at(t, a) if a.ndim == 1 else jax.lax.map(lambda point: at(*point), (t, a))


class InnerModel(AbstractModel):
    """What the time loop steps while the model is on one patch."""

    rom: AbstractReducedModel
    patch: Patch

    def __call__(self, t: ArrayLike, a: Inner, args: Args = None) -> Inner:
        return self._at(a)(t, a, args)

    @property
    def entries(self) -> int:
        return self.rom.entries

    @property
    def dense_limit(self) -> int:
        return self.rom.dense_limit

    @property
    def least_squares(self) -> bool:
        return self.rom.least_squares

    @property
    def exact_jacobian(self) -> bool:
        return self.rom.exact_jacobian

    def for_step(self, scheme: AbstractScheme, step: Step, args: Args) -> "InnerModel":
        adapted = self._at(step.history[0]).for_step(scheme, step, args)
        return InnerModel(with_fields(adapted, view=self.rom.view), self.patch)

    def lift(self, a: Inner) -> PyTree:
        return self._at(a).lift(a)

    def lift_and_rate(self, t: Time, a: Inner, args: Args) -> tuple[PyTree, PyTree]:
        return self._at(a).lift_and_rate(t, a, args)

    def metric(self, residual: PyTree) -> PyTree:
        return self.rom.metric(residual)

    def _at(self, a: Inner) -> AbstractReducedModel:
        return self.rom.on(TangentMesh(self.rom.mesh, self.rom.space, self.patch, a))


def is_reduced(rom: Any) -> bool:
    return isinstance(rom, AbstractReducedModel)


def require_reduced(rom: Any) -> None:
    if not is_reduced(rom):
        raise TypeError(f"rom must be a Galerkin, APG or LSPG model, not {type(rom).__name__}.")


def _summary(tau: Any) -> str:
    if isinstance(tau, Kind) and isinstance(getattr(tau, "basis", None), Basis):
        return repr(tau)
    if not eqx.is_array(tau):
        return getattr(tau, "__name__", type(tau).__name__)
    return f"{tau:.4g}" if jnp.ndim(tau) == 0 and not is_traced(tau) else eqx.tree_pformat(tau)
