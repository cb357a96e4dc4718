"""The spaces that a reduced model can move in. A `Basis` is the plainest."""

from jaxrom.basis.space import AbstractSpace

__all__ = ["AbstractSpace"]
