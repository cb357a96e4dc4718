"""Ready-made test problems. They use the library as any other user does."""

from jaxrom.problems.shock_tube import sod

__all__ = ["sod"]
