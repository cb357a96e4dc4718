"""Models written as a user would write them.

`brusselator`, `plume` and `wall` are files that `jaxrom run` takes. The standard problems in `ZOO`
are functions of the mesh size, which return a `Model`, as are those in `outside`.
"""

from benchmarks.models.cavity import cavity as cavity
from benchmarks.models.fem_heat import fem_heat
from benchmarks.models.fitzhugh import fitzhugh
from benchmarks.models.flame import flame
from benchmarks.models.rewienski import rewienski
from benchmarks.models.shock2d import shock2d
from benchmarks.models.sod import sod
from benchmarks.models.vortex import vortex
from benchmarks.models.wave import wave

ZOO = {
    build.__name__: build
    for build in (vortex, fem_heat, flame, fitzhugh, wave, shock2d, sod, rewienski)
}
