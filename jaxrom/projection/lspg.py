"""The least-squares Petrov–Galerkin projection."""

from typing import Any, ClassVar

from jaxtyping import PyTree

from jaxrom.basis import Basis
from jaxrom.basis.weights import read_operator, to_device, weigh_twice
from jaxrom.core.types import Args, Coordinates, Time
from jaxrom.dynamics.dae import times_mass
from jaxrom.projection.galerkin import Galerkin
from jaxrom.projection.mesh import Service
from jaxrom.projection.model import AbstractReducedModel


class LSPG(AbstractReducedModel):
    """Each step minimises ‖A r(u_ref + V a)‖ over a, where r is the implicit scheme's residual.

    It depends on the scheme and the step, so unlike Galerkin and APG it is no right-hand side:
    run it with `solve`.

    ```python
    lspg = jaxrom.LSPG(rhs, basis)
    small = jaxrom.solve(lspg, basis.encode(y0), ts, dt=5 * dt, scheme=jaxrom.BDF2(), args=mu)
    ```

    Args:
        rhs: The full model.
        basis: The trial basis.
        weighting: A: values that broadcast to the state, or a dense or sparse matrix that acts on
            the flattened state. The default is the square root of the basis's weights M.
    """

    weighting: Any = None

    needs: ClassVar[Service] = Service.RESIDUAL
    default_method: ClassVar[str] = "collocation"
    takes_mass: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.weighting is not None and isinstance(self.basis, Basis):
            operator = read_operator(self.weighting, self.basis.layout, "weighting")
            self.weighting = to_device(operator)

    def lift(self, a: Coordinates) -> PyTree:
        return self.mesh.on_rows(self.mesh.decode(a))

    def lift_and_rate(self, t: Time, a: Coordinates, args: Args) -> tuple[PyTree, PyTree]:
        state = self.mesh.decode(a)
        return self.mesh.on_rows(state), self.mesh.rate(t, state, args)

    def mass_images(self, args: Args) -> Any:
        """M V on the sampled rows. The whole mesh needs no matrix."""
        if self.sample is None or self.reduced_mass is None:
            return None
        images = self.reduced_mass.of_modes(self.basis, args)
        return self.basis.layout.flatten(images)[:, self.sample.rows]

    def times_mass(self, v: Coordinates, args: Args) -> PyTree:
        if self.sample is not None or self.reduced_mass is None:
            return super().times_mass(v, args)
        return times_mass(self.reduced_mass.function, self.basis.expand(v), args)

    def consistent(self, t: Time, y: Coordinates, args: Args, differentiable: bool) -> Coordinates:
        """Galerkin's, on the whole mesh: least squares would forget the constraints as Δt → 0."""
        if not self.has_mass:
            return y
        return (
            Galerkin(self.full_model, self.basis).bind(args).consistent(t, y, args, differentiable)
        )  # type: ignore[no-any-return]

    def metric(self, residual: PyTree) -> PyTree:
        # A sample carries the weighting in its own weights.
        if self.weighting is None or self.sample is not None:
            return self.mesh.weigh(residual)
        layout = self.basis.layout
        return layout.unflatten(weigh_twice(self.weighting, layout.flatten(residual)))
