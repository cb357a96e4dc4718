"""The three reduced models."""

from jaxrom.projection.apg import APG
from jaxrom.projection.galerkin import Galerkin
from jaxrom.projection.lspg import LSPG

__all__ = ["APG", "LSPG", "Galerkin"]
