"""Compressible flow past a cylinder, by the discontinuous Galerkin method."""
