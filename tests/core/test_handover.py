"""What jaxrom has stored stays when the user's array changes."""

import numpy as np
import pytest
import scipy.sparse

import jaxrom
from jaxrom.core.arrays import arrays_of, own_copy


def decay(t, y, args):
    return -y


SIZE = 2**14
BASIS = jaxrom.Basis(np.ones((1, SIZE)))
HOLDERS = {
    "ys": lambda x: jaxrom.Solution([0], x[None]),
    "ys of a solve": lambda x: jaxrom.Solution([0], x[None], stats={"own": x}),
    "ts": lambda x: jaxrom.Solution(x, np.zeros(SIZE)),
    "args": lambda x: jaxrom.Solution([0], [1.0], {"field": x}),
    "sparse args": lambda x: jaxrom.Solution(
        [0], [1.0], scipy.sparse.coo_array((x, [np.arange(SIZE)] * 2))
    ),
    "basis": lambda x: jaxrom.Basis(x[None], center=x, weights=x),
    "weighting": lambda x: jaxrom.LSPG(decay, BASIS, x),
    "problem": lambda x: vars(jaxrom.Problem(decay, x, x, 1, None, x, [x], [x], x, x)),
}


@pytest.mark.parametrize("dtype", [float, np.float32, np.int32])
@pytest.mark.parametrize("name", HOLDERS)
def test_an_array_that_is_filled_again(name, dtype):
    buffer = own_copy(np.ones(SIZE, dtype))  # Aligned, so that JAX would share it.
    held = arrays_of(HOLDERS[name](buffer))
    before = [np.array(x) for x in held]
    buffer[:] = 7
    assert all(map(np.array_equal, before, held))


def test_a_memory_map_is_not_copied(tmp_path):
    np.save(tmp_path / "ys.npy", np.ones((4, SIZE)))
    mapped = np.load(tmp_path / "ys.npy", mmap_mode="r")
    for given in (mapped, np.asarray(mapped)[1:]):
        ys = jaxrom.Solution(np.arange(len(given)), given).ys
        assert (
            np.shares_memory(ys, mapped) and jaxrom.pod(jaxrom.Solution(ys[:, 0], ys), 1).rank == 1
        )
