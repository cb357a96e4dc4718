"""Every reduced model as a Petrov–Galerkin projection: its test basis W and its projector ℙ."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Inexact, PyTree

from jaxrom.core.inputs import as_args, is_traced
from jaxrom.core.tangents import dense_jacobian, has_tangent
from jaxrom.core.trees import all_finite, as_real_vector, combine
from jaxrom.core.types import Args, Coordinates
from jaxrom.integrate.grid import read_step
from jaxrom.integrate.solve import Scheme, choose_scheme
from jaxrom.projection.mesh import AbstractMesh, Service
from jaxrom.projection.model import AbstractReducedModel, require_reduced
from jaxrom.runtime.compile import tuned_jit

Flat = Inexact[Array, " n"]


class Linearization(NamedTuple):
    """Where a model is linearised. γ = αΔt is for LSPG alone."""

    t: Float[Array, ""]
    a: Coordinates
    args: Args
    gamma: Float[Array, ""] | None


def test_basis(
    rom: AbstractReducedModel,
    a: ArrayLike,
    *,
    t: ArrayLike = 0.0,
    args: Args = None,
    dt: float | None = None,
    scheme: Scheme | None = None,
) -> PyTree[Array]:
    """The K columns of W at the reduced state `a`, as states stacked along a first axis.

    Galerkin has W = M V and APG has W = (I + τ Π′ᴴJᴴ) M V; for both, ȧ = WᴴR. LSPG makes Wᴴr zero
    with W = AᴴA (I − αΔt J) V, and so needs `dt` and its `scheme`. For a hyper-reduced model W is
    zero off the sampled rows.
    """
    gamma = read_gamma(rom, dt, scheme)
    point = Linearization(
        jnp.asarray(t, float), rom._one_state(jnp.asarray(a)), as_args(args), gamma
    )
    columns, antilinear = _columns(rom, point)
    if not is_traced(columns):
        require_finite_at(columns, t)
        if antilinear > jnp.sqrt(jnp.finfo(columns.dtype).eps) * abs(columns).max():
            raise ValueError(
                "This right-hand side has no complex derivative (as |u|²u has none), so no complex "
                "test basis exists. Write the state as its real and imaginary parts."
            )
    return rom.basis.layout.unflatten(columns)


test_basis.__test__ = False  # type: ignore[attr-defined]  # Or pytest collects it on import.


@tuned_jit
def _columns(
    rom: AbstractReducedModel, point: Linearization
) -> tuple[Inexact[Array, "k n"], Array]:
    """W's columns, and how far Wᴴ is from commuting with the imaginary unit."""
    like = rom.basis.layout.flatten(rom.basis.decode(point.a))
    columns = jax.vmap(adjoint(_tester(rom, point), like))
    identity = jnp.eye(rom.basis.rank, dtype=like.dtype)
    values = columns(identity)
    if not jnp.iscomplexobj(like):
        return values, jnp.zeros(())
    return values, abs(columns(1j * identity) - 1j * values).max()


def projector(rom: AbstractReducedModel, point: Linearization) -> Callable[[Flat], Flat]:
    """ℙ, on flat rates: the model's state moves as ℙR."""
    basis, test = rom.basis, _tester(rom, point)

    def expand(a: Coordinates) -> Flat:
        return basis.layout.flatten(basis.expand(a))

    if not rom.least_squares:
        return lambda rate: expand(test(rate))
    # ℙ = V (WᴴV)⁻¹Wᴴ
    like, restore = as_real_vector(point.a)
    inverse = jnp.linalg.inv(
        dense_jacobian(lambda x: as_real_vector(test(expand(restore(x))))[0], like)
    )
    return lambda rate: expand(restore(inverse @ as_real_vector(test(rate))[0]))


def adjoint(linear: Callable[[PyTree], PyTree], like: PyTree) -> Callable[[PyTree], PyTree]:
    """Lᴴ, for a linear L that takes values like `like`."""
    transpose = jax.vjp(linear, like)[1]
    return lambda y: jax.tree.map(jnp.conj, transpose(jax.tree.map(jnp.conj, y))[0])


def read_gamma(rom: Any, dt: float | None, scheme: Any) -> Float[Array, ""] | None:
    require_reduced(rom)
    if not rom.least_squares:
        return None
    if dt is None:
        raise ValueError(
            "LSPG's test basis depends on the step. Pass dt=, and scheme= as in solve."
        )
    scheme = choose_scheme(rom, scheme)
    return jnp.asarray(scheme.formulas[-1].alpha * read_step(dt), float)


def require_finite_at(values: PyTree, t: ArrayLike) -> None:
    if not all_finite(values):
        raise ValueError(
            f"The right-hand side or its Jacobian at t = {t} holds NaN or inf. Check that the "
            "state is in its domain; for a reduced model, a larger rank may bring it there."
        )


def _tester(rom: Any, point: Linearization) -> Callable[[Flat], Coordinates]:
    """r ↦ Wᴴr, derived from the model itself so that no projection's formula is written twice."""
    t, a, args, gamma = point
    mesh, layout = rom.mesh, rom.basis.layout
    if rom.within is not None or not (rom.sample is None or rom.sample.evaluates_rows):
        raise TypeError(
            "Only a model on a linear basis, on the whole mesh or on sampled rows, has a test "
            "basis on the full state. Take one such as Galerkin(rom.rhs, rom.basis)."
        )
    a = a.astype(jnp.result_type(a, *jax.tree.leaves(mesh.decode(a))))

    def rate(state: PyTree) -> PyTree:
        return mesh.rate(t, state, args)

    def on_rows(r: Flat) -> PyTree:
        return layout.unflatten(r) if rom.sample is None else r[rom.sample.rows]

    if rom.needs != Service.PROJECTION and not has_tangent(rate, mesh.decode(a)):
        raise TypeError(
            f"{type(rom).__name__}'s test basis holds the Jacobian's transpose, which custom_vjp "
            "and callbacks do not give here. Give the right-hand side a jax.custom_jvp."
        )
    if gamma is not None:  # LSPG
        pull = adjoint(lambda a: combine((1, -gamma), rom.lift_and_rate(t, a, args)), a)
        return lambda r: pull(rom.metric(on_rows(r)))

    # Adding a constant to R leaves J as it is, so it adds Wᴴ times that constant to ȧ.
    def forced(r: Flat) -> Coordinates:
        return rom.on(_Forced(mesh, on_rows(r)))(t, a, args)

    return jax.linearize(forced, jnp.zeros(layout.size, a.dtype))[1]


class _Forced(AbstractMesh):
    """A mesh whose rate has a constant added."""

    mesh: AbstractMesh
    forcing: PyTree

    @property
    def entries(self) -> int:
        return self.mesh.entries

    def rate(self, t: ArrayLike, state: PyTree, args: Args) -> PyTree:
        return combine((1, 1), (self.mesh.rate(t, state, args), self.forcing))

    def decode(self, a: Coordinates) -> PyTree:
        return self.mesh.decode(a)

    def project(self, rate: PyTree) -> Coordinates:
        return self.mesh.project(rate)

    def fine_scales(self, rate: PyTree, projected: Coordinates) -> PyTree:
        return self.mesh.fine_scales(rate, projected)

    def project_fine(self, rate: PyTree, fine: Any) -> Coordinates:
        return self.mesh.project_fine(rate, fine)

    def expand_fine(self, b: Coordinates, fine: Any) -> PyTree:
        return self.mesh.expand_fine(b, fine)

    def on_rows(self, state: PyTree) -> PyTree:
        return self.mesh.on_rows(state)

    def weigh(self, residual: PyTree) -> PyTree:
        return self.mesh.weigh(residual)
