"""Collocation: the residual on a few rows stands for all of it."""

from typing import ClassVar, Self

import numpy as np
import scipy.linalg

from jaxrom.folding import Structure
from jaxrom.hyper.request import Request
from jaxrom.hyper.sample import cost_of_rows
from jaxrom.hyper.weighing import AbstractWeighingSample, least_squares_frame


class Collocation(AbstractWeighingSample):
    """Minimise ‖PᵀA r‖, on rows that tell apart the modes of V and of the rates, as r has both."""

    method: ClassVar[str] = "collocation"
    patchwise: ClassVar[bool] = True

    @classmethod
    def predict_cost(cls, structure: Structure, rank: int) -> float | None:
        return cost_of_rows(structure, rank)

    @classmethod
    def build(cls, request: Request) -> Self:
        weighting, frame = least_squares_frame(request)
        rows = request.rows
        if rows is None:
            fit = request.fit(request.rates, weighting, frame.conj().T)
            rows = request.select(scipy.linalg.orth(np.hstack([frame, fit.modes])))
        condition = np.linalg.cond(frame[rows])
        return cls.on(
            request.rom.basis, request.restrict(rows), condition, weighting=weighting[rows]
        )
