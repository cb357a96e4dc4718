"""Gauss–Newton with approximated tensors (GNAT): gappy POD of the residual."""

from typing import ClassVar, Self

from jaxrom.hyper.request import Request
from jaxrom.hyper.weighing import AbstractWeighingSample, least_squares_frame


class Gnat(AbstractWeighingSample):
    """Minimise ‖(PᵀU)⁺PᵀA r‖, where U is a basis for the parent's weighted residuals."""

    method: ClassVar[str] = "gnat"
    patchwise: ClassVar[bool] = True

    @classmethod
    def build(cls, request: Request) -> Self:
        weighting, frame = least_squares_frame(request)
        fit = request.fit(request.residuals, weighting, frame.conj().T)
        if fit.modes.shape[1] < frame.shape[1]:
            raise ValueError(
                f"GNAT has {fit.modes.shape[1]} residual modes for {frame.shape[1]} unknowns, and "
                "needs at least as many. Raise rank."
            )
        return cls.on(
            request.rom.basis,
            request.restrict(fit.rows),
            fit.condition,
            weighting=fit.coefficients * weighting[fit.rows],
        )
