"""The spaces that a reduced model can move in. A `Basis` is the plainest."""

from jaxrom.basis.space import AbstractSpace
from jaxrom.spaces.local_bases import LocalBases, local
from jaxrom.spaces.manifold import CurvedSpace, curved

__all__ = ["AbstractSpace", "CurvedSpace", "LocalBases", "curved", "local"]
