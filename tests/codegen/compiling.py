"""Generated C, built by the real compiler and called through ctypes."""

import ctypes
import subprocess

import numpy as np

STRICT = ["gcc", "-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]


def build(*sources, flags=("-O0",)):
    library = sources[0].with_suffix(".so")
    words = [*STRICT, *flags, "-shared", "-fPIC", *sources, "-o", library, "-lm"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[:3000]
    return ctypes.CDLL(str(library))


def pointer(array):
    return None if array is None else array.ctypes.data_as(ctypes.c_void_p)


def doubles(values):
    return None if values is None else np.array(values, float, ndmin=1)


class Twin:
    """One instance of an exported model, as a C program would hold it."""

    def __init__(self, exported, flags=("-O0",)):
        (source, header), name = exported.files, exported.name
        sizes = source.with_name(f"{name}_sizes.c")
        sizes.write_text(
            f'#include "{header.name}"\n'
            f"const long bytes = sizeof({name}_model), states = {name.upper()}_STATES;\n"
        )
        self.library, self.exported = build(source, sizes, flags=flags), exported
        size, self.states = (
            ctypes.c_long.in_dll(self.library, x).value for x in ("bytes", "states")
        )
        # It must not matter what the memory held before.
        self.memory = np.full(size // 8 + 1, np.nan)

    @property
    def t(self):
        return self.memory[0]

    @property
    def a(self):
        return self.memory[1 : 1 + self.states].copy()

    def call(self, function, *arguments):
        given = [ctypes.c_double(x) if isinstance(x, float) else pointer(x) for x in arguments]
        return getattr(self.library, f"{self.exported.name}_{function}")(
            pointer(self.memory), *given
        )

    def init(self, p=None, t=0.0, a=None):
        return self.call("init", doubles(p), float(t), doubles(a))

    def step(self, u=None):
        return self.call("step", doubles(u))

    def advance(self, t, u=None):
        return self.call("advance", float(t), doubles(u))

    def outputs(self, u=None):
        y = np.zeros(len(self.exported.output_names))
        assert self.call("outputs", self.t, self.a, doubles(u), y) == 0
        return y

    def rate(self, t, a, u=None):
        rate = np.zeros(self.states)
        assert self.call("rate", float(t), doubles(a), doubles(u), rate) == 0
        return rate
