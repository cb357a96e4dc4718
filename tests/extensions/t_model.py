import jax

from jaxrom.projection import AbstractReducedModel, Service


class TModel(AbstractReducedModel):
    """Chorin's t-model: ȧ = V⁺R + c t V⁺J Π′R, whose memory grows with time."""

    strength: jax.Array

    needs = Service.PROJECTION | Service.FINE_SCALES

    def equation(self, t, a, args):
        mesh = self.mesh
        rate, jacobian = jax.linearize(lambda u: mesh.rate(t, u, args), mesh.decode(a))
        galerkin = mesh.project(rate)
        memory = mesh.project(jacobian(mesh.fine_scales(rate, galerkin)))
        return galerkin + self.strength * t * memory
