"""The spaces that a reduced model can move in. A `Basis` is the plainest."""

from jaxrom.basis.space import AbstractSpace
from jaxrom.spaces.local_bases import LocalBases, local

__all__ = ["AbstractSpace", "LocalBases", "local"]
