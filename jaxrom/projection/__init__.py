"""The reduced models, and what it takes to write another."""

from jaxrom.projection.apg import APG
from jaxrom.projection.galerkin import Galerkin
from jaxrom.projection.lspg import LSPG
from jaxrom.projection.mesh import AbstractMesh, Service
from jaxrom.projection.model import AbstractReducedModel

__all__ = ["APG", "LSPG", "AbstractMesh", "AbstractReducedModel", "Galerkin", "Service"]
