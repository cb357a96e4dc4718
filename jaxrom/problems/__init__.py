"""Ready-made test problems. They use the library as any other user does."""

from jaxrom.problems.inviscid_burgers import burgers
from jaxrom.problems.shock_tube import sod
from jaxrom.problems.wake.presets import cylinder

__all__ = ["burgers", "cylinder", "sod"]
