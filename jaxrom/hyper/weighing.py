"""What the samples for least-squares models share: a weighted residual on a few rows."""

from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Float, Inexact

from jaxrom.basis.weights import weigh_twice
from jaxrom.hyper.request import Request
from jaxrom.hyper.sample import OnRows, OnStencil, Sample
from jaxrom.hyper.selection import Columns, Rows
from jaxrom.projection import Service
from jaxrom.restriction import Restriction
from jaxrom.restriction.entries import take_known
from jaxrom.restriction.restrict import Indices


class AbstractWeighingSample(Sample):
    """A sample that minimises ‖A r‖ on its rows. `weighting` is A: a diagonal or a matrix."""

    weighting: Inexact[Array, "*r rows"]

    provides: ClassVar[Service] = Service.RESIDUAL

    @classmethod
    def _decoded(cls, part: Restriction) -> Rows:
        return stencil_and_rows(part)

    @property
    def places(self) -> Indices:
        """Where each row stands in the decoded state."""
        return row_places(self.part)

    def on_rows(self, state: OnStencil) -> OnRows:
        return take_known(state, self.places.values)

    def weigh(self, residual: OnRows) -> OnRows:
        return weigh_twice(self.weighting, residual)


def stencil_and_rows(part: Restriction) -> Rows:
    """A residual holds the state on the rows, even where the rate does not read it."""
    return np.append(part.stencil, np.setdiff1d(part.rows, part.stencil))


def row_places(part: Restriction) -> Indices:
    """Where each row stands in `stencil_and_rows`."""
    entries = stencil_and_rows(part)
    order = np.argsort(entries)
    return Indices(order[np.searchsorted(entries[order], part.rows)])


def least_squares_frame(request: Request) -> tuple[Float[np.ndarray, " n"], Columns]:
    """The model's diagonal A, and orthonormal columns that span A V."""
    own: Any = request.rom.saved().get("weighting")
    given = [block.weights for block in request.rom.basis.blocks] if own is None else [own]
    if any(weights is not None and weights.ndim == 2 for weights in given):
        raise ValueError(
            "Hyper-reduced LSPG weighs each row by itself, but this model's weighting is a matrix. "
            "Give LSPG a diagonal one, such as the square root of the lumped mass."
        )
    weighting = request.root_weights if own is None else np.asarray(own)
    return weighting, np.linalg.qr((weighting * request.modes).T)[0]
