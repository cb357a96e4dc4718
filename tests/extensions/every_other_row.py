import jax
import numpy as np

from jaxrom.hyper import Sample
from jaxrom.projection import Service


class EveryOtherRow(Sample):
    """Fit the modes themselves to the rate on every other row: V⁺R ≈ (PᵀV)⁺PᵀR."""

    inverse: jax.Array

    method = "every-other-row"
    provides = Service.PROJECTION

    @classmethod
    def build(cls, request):
        rows = np.arange(0, request.modes.shape[1], 2)
        sampled = request.modes[:, rows].T
        part, condition = request.restrict(rows), np.linalg.cond(sampled)
        return cls.on(request.rom.basis, part, condition, inverse=np.linalg.pinv(sampled))

    def project(self, rate):
        return self.inverse @ rate
